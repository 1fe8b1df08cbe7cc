// Carries out the rules: copies, edits and drops a burst's packets, and gathers the rest at their
// outputs in the order that they came.
#pragma once

#include <optional>

#include "stages/link.hpp"
#include "stages/rules/rule_table.hpp"

namespace ringpipe {

class Router {
 public:
  Router(Ledger& ledger, std::size_t stage, const std::atomic<config::PortSet>& links_down)
      : ledger_(ledger), stage_(stage), links_down_(links_down) {}

  void add_outlet(config::PortId port, Outlet outlet) { outlets_[port].emplace(std::move(outlet)); }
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
  void count_hits();
  void share_packets();
  void apply_actions(const Burst& burst);
  void apply_rule(std::size_t first_hit, const Burst& burst);
  std::span<Subject> without_dropped(std::span<Subject> subjects);
  void deliver(const Rule& rule, std::size_t first_hit, Packets packets, const Burst& burst);
  void forward(const Rule& rule, Packets packets);

  Ledger& ledger_;
  std::size_t stage_;
  const std::atomic<config::PortSet>& links_down_;
  std::array<std::optional<Outlet>, 64> outlets_;
  config::PortSet unflushed_ = 0;
  Hits hits_;
  std::vector<std::uint8_t> applied_;
  RuleTable::Scratch scratch_;
  std::array<Subject, Burst::capacity> subjects_{};
  std::array<Headers, Burst::capacity> edited_{};
};

}  // namespace ringpipe
