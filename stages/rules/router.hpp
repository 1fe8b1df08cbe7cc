// Carries out the rules: copies, edits and drops a burst's packets, and gathers the rest at their
// outputs in the order that they came.
#pragma once

#include <optional>

#include "stages/rings/ring_writer.hpp"
#include "stages/rules/rule_table.hpp"

namespace ringpipe {

class Router {
 public:
  Router(Ledger& ledger, std::size_t stage, const std::atomic<config::PortSet>& links_down)
      : ledger_(ledger), stage_(stage), links_down_(links_down) {}

  void add_writer(config::PortId port, RingWriter writer) {
    writers_[port].emplace(std::move(writer));
  }
  // Which is then told what becomes of each packet.
  void report_to(FlowTable& flows) { flows_ = &flows; }
  // Before a table is first used; routing itself allocates nothing.
  void make_room_for(const RuleTable& table);

  // Not while blocked.
  void route(const RuleTable& table, const Burst& burst);
  // Returns how many packets left.
  std::size_t flush(bool may_chain = true);
  [[nodiscard]] bool blocked() const { return unflushed_ != 0; }
  void close();
  void abandon();

 private:
  void count_matches();
  void share_packets();
  void apply_actions(const Burst& burst);
  void apply_rule(std::size_t first_match, const Burst& burst);
  std::span<ActionPacket> without_dropped(std::span<ActionPacket> batch);
  void deliver(const Rule& rule, std::size_t first_match, Packets packets, const Burst& burst);
  void forward(const Rule& rule, Packets packets);
  void note_fates(const Rule& rule, std::span<const std::uint16_t> origins, const Burst& burst);

  Ledger& ledger_;
  std::size_t stage_;
  FlowTable* flows_ = nullptr;
  const std::atomic<config::PortSet>& links_down_;
  std::array<std::optional<RingWriter>, 64> writers_;
  config::PortSet unflushed_ = 0;
  RuleMatches matches_;
  std::vector<std::uint8_t> applied_;
  RuleTable::Scratch scratch_;
  std::array<ActionPacket, Burst::capacity> batch_{};
  std::array<Headers, Burst::capacity> edited_{};
};

}  // namespace ringpipe
