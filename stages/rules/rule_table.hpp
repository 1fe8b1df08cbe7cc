// A configuration's rules, compiled. It is immutable, and every parse stage shares it.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "stages/actions/action.hpp"
#include "stages/base/shared_state.hpp"
#include "stages/packet/balancer.hpp"
#include "stages/pcap/filter.hpp"
#include "stages/rules/matcher.hpp"
#include "stages/rules/name_index.hpp"
#include "stages/rules/own_mirrors.hpp"
#include "stages/rules/rule_index.hpp"

namespace ringpipe {

struct alignas(64) StageTraffic : Traffic {};
using RuleCounters = std::vector<StageTraffic>;  // one for each parse stage

// What every packet needs comes first, in one cache line.
struct alignas(64) Rule {
  enum class Verdict : std::uint8_t { forward, balance, drop, no_sensor, no_rule, none };

  Verdict verdict = Verdict::no_rule;
  bool continues = false;
  bool by_addresses = false;
  bool has_actions = false;
  std::uint32_t position = 0;
  std::uint32_t delivery = ~0U;  // the same for rules that send packets the same way
  config::PortSet outputs = 0;
  StageTraffic* counters = nullptr;
  std::shared_ptr<const Balancer> balancer{};
  std::vector<std::unique_ptr<const Action>> actions{};
  std::vector<std::shared_ptr<CutNotices>> recordings{};  // of its outputs
  std::string name{};
  Matcher matcher{};
  std::shared_ptr<const Filter> filter{};
  std::vector<std::shared_ptr<const NameSet>> server_names{};
  std::shared_ptr<RuleCounters> shared_counters{};
  // These are set for a `balance` in a run with flows.
  config::PortSet other_pools = 0;  // the ports that only other rules balance over
  std::shared_ptr<const TagLease> pin_tag{};
  // The first is set if what it drops can be cut early. The second is a `dedup` before it.
  const Action* early_cutoff = nullptr;
  const Action* early_dedup = nullptr;
};

// The rules that a burst's packets match, in the order of packets and then of rules.
struct RuleMatches {
  std::size_t size = 0;
  bool all_one_rule = false;  // known without looking
  std::vector<const Rule*> rules;
  std::vector<Packet*> packets;
  std::vector<std::uint16_t> origins;  // positions in the burst

  void reserve(std::size_t count) {
    count = std::max(count, rules.size());
    rules.resize(count);
    packets.resize(count);
    origins.resize(count);
  }
};

class RuleTable {
 public:
  struct Scratch {
    RuleIndex::Scratch index;
    std::array<std::uint32_t, Burst::capacity> final{}, checked{};
    Linearizer linearizer;
  };

  RuleTable(const config::Config& config, ParseStages stages, SharedState& state);
  RuleTable(const RuleTable&) = delete;
  RuleTable& operator=(const RuleTable&) = delete;

  // Every packet's last match is a rule that does not continue, or the one that stands for none.
  void classify(const Burst& burst, Scratch& scratch, RuleMatches& matches) const;

  [[nodiscard]] std::span<const Rule> rules() const { return {rules_.data(), rules_.size() - 1}; }
  [[nodiscard]] std::size_t most_matches() const { return most_matches_; }
  [[nodiscard]] std::size_t most_copies_to(config::PortId port) const { return most_copies_[port]; }
  [[nodiscard]] bool has_actions() const { return has_actions_; }
  // The most packets that one match of a rule can become.
  [[nodiscard]] std::size_t most_packets_per_match() const {
    return invents_packets_ ? PacketEditor::most_inventions : 1;
  }
  [[nodiscard]] bool cuts_flows() const { return cuts_flows_; }
  [[nodiscard]] FlowTable::RuleTraits flow_traits() const { return flow_traits_; }
  [[nodiscard]] bool reads_payloads() const { return reads_payloads_; }
  // Whether a fragment's fate can depend on its first fragment.
  [[nodiscard]] bool needs_whole_flows() const { return needs_whole_flows_; }
  [[nodiscard]] bool needs_finished_packets() const { return needs_finished_packets_; }
  // Whether a filter may judge a super-frame otherwise than its segments.
  [[nodiscard]] bool tells_segments_apart() const { return tells_segments_apart_; }
  [[nodiscard]] bool cuts_early() const { return cuts_early_; }
  // Whether some port is both read and sent to.
  [[nodiscard]] bool is_inline() const { return is_inline_; }
  [[nodiscard]] bool needs_flow_entropy() const { return needs_flow_entropy_; }
  // Null if no input can read any.
  [[nodiscard]] const OwnMirrors* own_mirrors() const { return own_mirrors_.get(); }

 private:
  class Compiler;

  void number_rules();
  void index(const config::Config& config);
  [[nodiscard]] const Rule* final_rule(std::uint32_t position, const Headers& headers,
                                       const Packet* packet) const;

  bool classify_by_filters(const Burst& burst, Scratch& scratch, const Rule** rules) const;

  std::vector<Rule> rules_;
  // Most rules are final: if the index says that one matches, it does, and that is the end. The
  // others continue, or have a filter or a long list, and are checked in turn from the first that
  // their own index allows. Both lists end with the rule that stands for none.
  std::vector<const Rule*> final_, checked_;
  RuleIndex final_index_, checked_index_;
  NameIndex checked_names_;
  std::size_t most_matches_ = 1;
  std::array<std::size_t, 64> most_copies_{};
  bool checks_only_filters_ = false;  // a few, with no other condition, that do not continue
  FlowTable::RuleTraits flow_traits_;
  bool has_actions_ = false;
  bool invents_packets_ = false;
  bool cuts_flows_ = false;
  bool reads_payloads_ = false;
  bool needs_whole_flows_ = false;
  bool needs_finished_packets_ = false;
  bool tells_segments_apart_ = false;
  bool cuts_early_ = false;
  bool is_inline_ = false;
  bool needs_flow_entropy_ = false;
  std::unique_ptr<const OwnMirrors> own_mirrors_;
};

}  // namespace ringpipe
