// Reads each packet's headers, applies the rules, and hands it to its outputs' rings.
#pragma once

#include <memory>

#include "stages/packet/survey.hpp"
#include "stages/rings/intake.hpp"
#include "stages/rings/stage.hpp"
#include "stages/rules/early_cutter.hpp"

namespace ringpipe {

class ParseStage final : public Stage {
 public:
  struct Setting {      // NOLINT(*-member-init): its reference makes it need an initialiser
    std::size_t index;  // among the parse stages
    Intake::Setting intake;
    const OutputStates& output_states;
    bool may_hold_fragments = true;
    bool sheds = false;
    bool shares_lcore_with_tx = false;
    bool shares_lcore_with_rx = false;
  };

  struct Input {
    PacketRing* ring = nullptr;
    PacketRing::Reader* reader = nullptr;
    bool is_parsed = false;  // an RX stage has steered its packets, which carry their headers
    bool is_from_other_lcores = false;
  };

  // All that a start or a reload changes, built whole by the control thread, which owns the rings,
  // writers and flow table. Applying it allocates nothing, and leaves here what is to be freed.
  struct Change {
    explicit Change(std::shared_ptr<const RuleTable> table)
        : rules(std::move(table)), room(*rules) {}

    std::shared_ptr<const RuleTable> rules;
    Router::Room room;
    config::PortSet removed_outputs = 0;
    std::vector<std::pair<config::PortId, RingWriter*>> added_outputs;
    std::optional<Input> input;  // only while the stage is at rest
    FlowTable* flows = nullptr;  // if it has had none
  };

  ParseStage(CapturePoints& captures, const Setting& setting);

  // Takes effect from the next burst.
  void apply(Change& change);
  // Before a change of input. Fragments go on waiting, unless their other pieces will now be joined
  // by an RX stage.
  void pause(const Change& next) { must_release_fragments_ = next.input && next.input->is_parsed; }
  void resume() { must_release_fragments_ = false; }
  [[nodiscard]] bool is_at_rest() const {
    return input_.ring->is_empty() && intake_.is_at_rest(must_release_fragments_);
  }
  // It finishes once its ring is closed and empty.
  void drain() { is_draining_ = true; }
  Outputs& outputs() { return router_.outputs; }

  // Before a poll: how many packets the RX stage of its own lcore has just steered to it.
  void expect_own(std::size_t packets) { own_packets_ = packets; }
  std::size_t poll() override;
  void prepare(Wait& wait) override;
  void abandon() override;

  [[nodiscard]] bool has_backlog() const {
    return (intake_.has_backlog() || input_.ring->holds_chains()) && !router_.outputs.blocked();
  }
  // For the RX stage of its lcore. Null unless the rules allow it and no packet waits for them.
  EarlyCutter* early_cutter() {
    return rules_->cuts_early() && input_.ring->is_empty() && !intake_.has_backlog() && !is_closed_
               ? &early_cutter_
               : nullptr;
  }
  // Null unless it tracks them.
  [[nodiscard]] FlowTable* flows() const { return flows_; }
  [[nodiscard]] const Survey& survey() const { return survey_; }
  [[nodiscard]] const Intake& intake() const { return intake_; }

 private:
  std::size_t route_burst();
  std::size_t read_input(Packets room);
  void finish();

  Setting setting_;
  Input input_;
  std::size_t own_packets_ = 0;
  bool has_input_ended_ = false;
  bool must_release_fragments_ = false, is_draining_ = false, is_closed_ = false;
  FlowTable* flows_ = nullptr;
  std::shared_ptr<const RuleTable> rules_;
  Router router_;
  Intake intake_;
  Survey survey_;
  EarlyCutter early_cutter_{router_, survey_, ledger_};
  Burst burst_;
};

}  // namespace ringpipe
