// The one way to drop a packet, or to make two of one, so that each is counted.
#pragma once

#include <array>
#include <string_view>

#include "stages/base/counter.hpp"
#include "stages/base/drop_reason.hpp"
#include "stages/rings/capture_points.hpp"

namespace ringpipe {

// Each stage has its own.
class Ledger {
 public:
  explicit Ledger(CapturePoints& captures) : captures_(captures) {}

  void drop(Packets packets, DropReason reason, const DropSite& site = {}) {
    if (packets.empty()) return;
    captures_.dropped(packets, reason, site);
    count_lost(packets.size(), reason);
    free_packets(packets);
  }
  void drop(Packet* packet, DropReason reason, const DropSite& site = {}) {
    drop({&packet, 1}, reason, site);
  }
  // For packets that have no buffer of their own.
  void count_lost(std::size_t count, DropReason reason) { dropped_[reason.index()].add(count); }
  void count_copies(std::size_t count) { copied_.add(count); }

  [[nodiscard]] std::uint64_t dropped(std::size_t reason) const { return dropped_[reason].get(); }
  [[nodiscard]] std::uint64_t copied() const { return copied_.get(); }

 private:
  CapturePoints& captures_;
  std::array<Counter, drop_reasons.size()> dropped_;
  Counter copied_;
};

}  // namespace ringpipe
