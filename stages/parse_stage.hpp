// Reads each packet's headers, applies the rules, and hands it to its outputs' rings.
#pragma once

#include <memory>

#include "stages/packet/fragment_table.hpp"
#include "stages/rings/ring_reader.hpp"
#include "stages/rings/stage.hpp"
#include "stages/rules/router.hpp"

namespace ringpipe {

class ParseStage final : public Stage {
 public:
  struct Setting {
    std::size_t index;  // among the parse stages
    bool live;          // packet times are arrival times
    bool offloads;      // an input may deliver GSO super-frames or pending checksums
    bool holds_fragments;
    bool fed_by_other_lcores;
    const std::atomic<config::PortSet>& links_down;
  };

  ParseStage(CapturePoints& captures, PacketRing& input, const Setting& setting);

  void add_writer(config::PortId port, RingWriter writer) {
    router_.add_writer(port, std::move(writer));
  }
  // Takes effect from the next burst. Returns the table that it replaces.
  std::shared_ptr<const RuleTable> swap_rules(std::shared_ptr<const RuleTable> rules);

  std::size_t poll() override;
  void prepare(Wait& wait) override;
  void abandon() override;

  [[nodiscard]] bool has_backlog() const { return input_.has_backlog() && !router_.blocked(); }
  [[nodiscard]] std::uint64_t parsed(std::size_t content) const { return parsed_[content].get(); }

 private:
  struct Found {
    bool fragments;
    bool chains;
  };

  Found parse_headers();
  void release_overdue_fragments();

  RingReader input_;
  Setting setting_;
  std::size_t burst_limit_;
  std::shared_ptr<const RuleTable> rules_;
  Router router_;
  FragmentTable fragments_;
  Time idle_since_ = 0;
  Linearizer linearizer_;
  std::array<Counter, content_names.size()> parsed_;
  Burst burst_;
};

}  // namespace ringpipe
