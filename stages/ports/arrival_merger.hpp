// Reads several of one lcore's queues as one, in the order in which their packets arrived.
//
// A packet may go once each other queue has a later one, or has been found empty since this one was
// read. So it waits for no clock, and a quiet queue costs one look a burst.
#pragma once

#include "stages/ports/port.hpp"
#include "stages/rings/staged_burst.hpp"

namespace ringpipe {

class ArrivalMerger final : public Source {
 public:
  void add(std::unique_ptr<Source> source) { lanes_.push_back({std::move(source)}); }

  std::size_t receive(Packets room, Ledger& ledger) override;
  void prepare(Wait& wait) override;
  void drain() override;
  [[nodiscard]] bool is_coalescing() const override;
  // Brings the horizon of quiet queues up to now.
  void look_closely() override { must_look_ = true; }
  void abandon(Ledger& ledger) override;

  // Every packet that arrived before this has been given out.
  [[nodiscard]] Time horizon() const;

 private:
  struct Lane {
    std::unique_ptr<Source> source;
    StagedBurst staged{};
    std::uint64_t empty_since_fill = 0;
    Time read_until = 0;
  };

  bool refill(Ledger& ledger, bool all);
  Lane* earliest();

  std::vector<Lane> lanes_;
  std::uint64_t fills_ = 0;
  bool must_look_ = false;
  MergePatience patience_;
};

}  // namespace ringpipe
