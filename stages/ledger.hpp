// The one way to drop a packet, or to make two of one, so that each is counted.
#pragma once

#include <array>
#include <string_view>

#include "stages/capture/taps.hpp"
#include "stages/counter.hpp"
#include "stages/drop_reason.hpp"

namespace ringpipe {

// Each stage has its own.
class Ledger {
 public:
  explicit Ledger(Taps& taps) : taps_(taps) {}

  void drop(Packets packets, DropReason reason, const Blame& blame = {}) {
    if (packets.empty()) return;
    taps_.dropped(packets, reason, blame);
    count_lost(packets.size(), reason);
    free_packets(packets);
  }
  void drop(Packet* packet, DropReason reason, const Blame& blame = {}) {
    drop({&packet, 1}, reason, blame);
  }
  // For packets that have no buffer of their own.
  void count_lost(std::size_t count, DropReason reason) {
    dropped_[static_cast<std::size_t>(reason)].add(count);
  }
  void count_copies(std::size_t count) { copied_.add(count); }

  [[nodiscard]] std::uint64_t dropped(std::size_t reason) const { return dropped_[reason].get(); }
  [[nodiscard]] std::uint64_t copied() const { return copied_.get(); }

 private:
  Taps& taps_;
  std::array<Counter, drop_reason_names.size()> dropped_;
  Counter copied_;
};

}  // namespace ringpipe
