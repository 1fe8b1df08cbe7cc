// Reads several sources as one, in the order of their packets' times. It is the one place where
// order is restored: between a tap's legs and queues, and between capture files.
//
// A packet may go once each other source has a later one, or has been found empty since this one
// was read. So it waits for no clock, and a quiet source costs one look a burst.
#pragma once

#include "stages/ports/port.hpp"

namespace ringpipe {

class ArrivalMerger final : public Source {
 public:
  // How long the others wait for a source that cannot say whether it has an earlier packet.
  static constexpr Time patience = 200 * millisecond;

  // The sources must outlive it. With `by_clock`, their packets' times are the system clock's.
  ArrivalMerger(const std::vector<Source*>& sources, bool by_clock);

  std::size_t receive(Packets room, Ledger& ledger) override;
  void prepare(Wait& wait) override;
  [[nodiscard]] bool is_coalescing() const override;

 private:
  struct Lane {
    Source* source = nullptr;
    std::uint64_t empty_since_fill = 0;
  };

  bool refill(Ledger& ledger, bool all);
  bool has_waited_too_long();
  [[nodiscard]] Source* earliest() const;

  std::vector<Lane> lanes_;
  bool by_clock_;
  Time now_ = never;
  std::uint64_t fills_ = 1;  // so that no lane counts as found empty before it has been looked at
  Time waited_ = 0, last_look_ = 0;
};

}  // namespace ringpipe
