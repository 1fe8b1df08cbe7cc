// Carries out the rules: copies, edits and drops a burst's packets, and hands the rest to Outputs.
#pragma once

#include <optional>

#include "stages/rules/outputs.hpp"

namespace ringpipe {

class Router {
 public:
  // A packet that an action has made, once it has been through the rest of its rule.
  struct Invented {
    Packet* packet;
    const Rule* rule;
    std::uint16_t origin;  // the place in the burst of the packet that it replaces
  };

  // The memory that routing by a table needs. It is made beforehand, since no lcore allocates.
  struct Room {
    explicit Room(const RuleTable& table);

    RuleMatches matches;
    std::vector<std::uint8_t> applied;
    std::vector<Invented> invented;
    Outputs::Room outputs;
  };

  Router(Ledger& ledger, std::size_t stage, const OutputStates& states)
      : outputs(ledger, states),
        ledger_(ledger),
        stage_(stage),
        editor_(ledger, scratch_.linearizer, stage) {}

  // Makes the router record each packet's outputs and drop reason in its flow.
  void report_to(FlowTable& flows) {
    editor_.flows = flows_ = &flows;
    outputs.report_to(flows);
  }
  // Before a table is first used. Exchanges its memory for `room`.
  void follow(const RuleTable& table, Room& room);
  // Null unless frames are cut early.
  void hint_to(CutHints* hints) { hints_ = hints; }
  // For a burst of one packet, which it leaves alone. Null if several rules match.
  const Rule* only_rule_for(const RuleTable& table, const Burst& burst) {
    table.classify(burst, scratch_, matches_);
    return matches_.size == 1 ? matches_.rules[0] : nullptr;
  }
  [[nodiscard]] std::size_t stage() const { return stage_; }

  // Not while the outputs are blocked. True if an edit has made a chain of buffers.
  bool route(const RuleTable& table, const Burst& burst);

  Outputs outputs;

 private:
  void count_matches();
  void share_packets();
  void apply_actions(const Burst& burst);
  void apply_to_all(const Rule& rule, const Burst& burst);
  void apply_rule(std::size_t first_match, const Burst& burst);
  std::span<ActionPacket> run_actions(const Rule& rule, std::span<ActionPacket> batch,
                                      const Burst& burst);
  void finish_inventions(const Rule& rule, std::size_t next_action, const Burst& burst);
  void insert_invented();
  void close_gaps();
  void deliver(const Outputs::Delivery& delivery);
  void drop(const Outputs::Delivery& delivery, DropReason reason, const DropSite& site);

  Ledger& ledger_;
  std::size_t stage_;
  FlowTable* flows_ = nullptr;
  CutHints* hints_ = nullptr;
  RuleMatches matches_;
  std::vector<std::uint8_t> applied_;
  std::vector<Invented> invented_;
  RuleTable::Scratch scratch_;
  std::array<ActionPacket, Burst::capacity> batch_{};
  PacketEditor editor_;
};

}  // namespace ringpipe
