// Reads each packet's headers, applies the rules, and hands it to its outputs' rings.
#pragma once

#include <memory>

#include "stages/packet/fragment_table.hpp"
#include "stages/packet/reassembler.hpp"
#include "stages/packet/survey.hpp"
#include "stages/rings/ring_merger.hpp"
#include "stages/rings/stage.hpp"
#include "stages/rules/router.hpp"

namespace ringpipe {

class ParseStage final : public Stage {
 public:
  struct Setting {      // NOLINT(*-member-init): its reference makes it need an initialiser
    std::size_t index;  // among the parse stages
    bool live;          // packet times are arrival times
    bool offloads;      // an input may deliver GSO super-frames or pending checksums
    bool holds_fragments;
    bool fed_by_other_lcores;
    const OutputStates& output_states;
    bool reassembles = false;
    bool shares_lcore_with_tx = false;
    config::PortSet merged_ports = 0;
    config::Separation separate{};
  };

  ParseStage(CapturePoints& captures, const Setting& setting);

  void add_input(PacketRing& ring, Horizon* horizon = nullptr);
  void track_flows(FlowTable::Setting setting);

  // A writer that is added needs `swap_rules` before the next burst.
  Outputs& outputs() { return router_.outputs; }
  // Takes effect from the next burst. Returns the table that it replaces.
  std::shared_ptr<const RuleTable> swap_rules(std::shared_ptr<const RuleTable> rules);

  std::size_t poll() override;
  void prepare(Wait& wait) override;
  void abandon() override;

  [[nodiscard]] bool has_backlog() const {
    return (input_.has_backlog() || (reassembler_ && reassembler_->has_output())) &&
           !router_.outputs.blocked();
  }
  // Null unless it tracks them.
  [[nodiscard]] FlowTable* flows() const { return flows_.get(); }
  [[nodiscard]] const Survey& survey() const { return survey_; }
  // Null unless it reassembles.
  [[nodiscard]] const Reassembler* reassembler() const { return reassembler_.get(); }
  [[nodiscard]] std::uint64_t parsed(std::size_t content) const { return parsed_[content].get(); }

 private:
  struct Found {
    bool fragments;
    bool chains;
  };

  std::size_t route_burst();
  void finish();
  std::size_t take_reassembled(Packets room, OffloadSupport support);
  Found parse_headers();
  [[nodiscard]] bool holds_fragments() const;

  RingMerger input_;
  Setting setting_;
  std::size_t burst_limit_ = burst_size;
  bool closed_ = false;
  std::unique_ptr<FlowTable> flows_;
  std::shared_ptr<const RuleTable> rules_;
  Router router_;
  std::unique_ptr<Reassembler> reassembler_;
  FragmentTable fragments_;
  Survey survey_;
  InputPause pause_;
  Linearizer linearizer_;
  std::array<Counter, content_names.size()> parsed_;
  Burst burst_;
};

}  // namespace ringpipe
