// Saves a capture for each flow that has raised an alert. Alerts are taken a batch at a time, so a
// storm of them costs bounded memory, and one search serves many.
#pragma once

#include "pipeline/recall/alert_log.hpp"
#include "pipeline/recall/search.hpp"
#include "stages/anonymize/anonymizer.hpp"

namespace ringpipe::recall {

class Evidence {
 public:
  struct Setting {
    std::string recording, folder;
    std::uint64_t most_bytes = 0;  // of the whole folder
    bool follows = false;
    // With one, the captures have no comments, since alerts and caveats name real addresses.
    anonymize::Anonymizer* anonymizer = nullptr;
  };
  struct Totals {
    std::uint64_t saved = 0, there_already = 0, missing = 0, without_room = 0, cut_short = 0;
    std::uint64_t incomplete = 0;
  };

  static constexpr std::size_t batch_size = 512;
  // How long a saved flow is followed, and so how long it is worth keeping from `cutoff`.
  static constexpr Time following_time = 600 * second;

  // Makes the folder. This and `save` throw std::runtime_error.
  explicit Evidence(Setting setting);

  // True if its flow is new here.
  bool add(Alert alert);
  [[nodiscard]] bool has_full_batch() const { return wanted_count_ >= batch_size; }
  // Saves the alerts that have been added, and what has come of their flows since. Unless it is the
  // `last` time, an alert whose packets are not recorded yet is tried again.
  void save(bool last);
  [[nodiscard]] const Totals& totals() const { return totals_; }

 private:
  struct Wanted {
    Alert alert;
    Time added = 0;
    bool is_placed_by_packet = false;
  };
  struct Case {
    std::string path;
    Time first = 0, last = 0;  // of its flow
    Time follow_until = 0;
    // The earlier flow without which a sensor cannot make sense of this one.
    std::optional<IndexedFlow> companion{};
    std::set<std::string> signatures{};
    std::vector<Alert> unwritten{};
    // Of the last packet that it has, now and when this round began.
    std::pair<std::string, std::uint64_t> position{}, was_copied_to{};
    Time copied_until = 0;
    std::vector<std::string> caveats{};  // that are not written yet
    bool exists = false, is_whole = true, has_truncated = false;
    bool has_own_name = false;  // which it gets once its packets so far are in it
    std::uint64_t size = 0;
    std::vector<std::uint8_t> pending{};
    bool is_open = true;   // it takes further packets
    bool is_stale = true;  // its flow has packets that it lacks
  };
  class Copier;

  void find_flows(bool last);
  Query wanted_flows() const;
  void extend_cases(const IndexedFlow& flow);
  void give_up_or_place(Wanted wanted, const Shortfall& shortfall);
  void open_case(const Alert& alert, const IndexedFlow& flow, const Shortfall& shortfall);
  void add_caveat(Case& saved, const std::string& caveat);
  void report_missing(const Alert& alert, const Shortfall& shortfall);
  void copy_packets();
  void add_packet(Case& saved, const FoundPacket& packet);
  void begin_section(Case& saved);
  void write_pending(Case& saved);

  Setting setting_;
  std::uint64_t bytes_ = 0;
  Totals totals_;
  std::map<CommunityId, std::vector<Wanted>> wanted_;
  std::size_t wanted_count_ = 0;
  std::size_t vain_searches_ = 0;  // in a row, for an alert's own packet
  std::multimap<CommunityId, Case> cases_;
  std::deque<std::multimap<CommunityId, Case>::iterator> oldest_first_;
};

}  // namespace ringpipe::recall
