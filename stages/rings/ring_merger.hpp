// A parse stage's input: one ring, or one from each RX stage, merged by arrival time.
#pragma once

#include <deque>

#include "stages/rings/horizon.hpp"
#include "stages/rings/ring_reader.hpp"
#include "stages/rings/staged_burst.hpp"

namespace ringpipe {

class RingMerger {
 public:
  // Packets of other ports than `merged` wait for nothing.
  RingMerger(bool offloads, config::PortSet merged) : offloads_(offloads), merged_(merged) {}

  // Without a `horizon`, nothing waits for this ring.
  void add(PacketRing& ring, Horizon* horizon) {
    lanes_.emplace_back(ring, offloads_, horizon);
    only_ = lanes_.size() == 1 ? &lanes_.front().reader : nullptr;
  }

  // As RingReader's.
  std::size_t take(Packets room, OffloadSupport support, Ledger& ledger) {
    return only_ != nullptr ? only_->take(room, support, ledger) : merge(room, support, ledger);
  }
  [[nodiscard]] bool ended() const;
  [[nodiscard]] bool has_backlog() const { return only_ != nullptr && only_->has_backlog(); }
  [[nodiscard]] bool is_waiting() const;
  void abandon(Ledger& ledger);

 private:
  struct Lane {
    Lane(PacketRing& ring, bool offloads, Horizon* its_horizon)
        : reader(ring, offloads), horizon(its_horizon) {}

    RingReader reader;
    Horizon* horizon;
    StagedBurst staged;
    Time staged_at = 0;     // a later stamp is from before the clock was set back
    Time stuck_at = never;  // a horizon that has been waited for in vain
  };

  std::size_t merge(Packets room, OffloadSupport support, Ledger& ledger);
  Time refill(OffloadSupport support, Ledger& ledger);
  [[nodiscard]] Time turn_of(const Lane& lane, const Packet* packet) const;
  Lane* earliest();
  void ask_for_horizons();

  bool offloads_;
  config::PortSet merged_;
  std::deque<Lane> lanes_;
  RingReader* only_ = nullptr;
  MergePatience patience_;
};

}  // namespace ringpipe
