// The one way to drop a packet, or to make two of one, so that each is counted.
#pragma once

#include <array>
#include <string_view>

#include "stages/base/counter.hpp"
#include "stages/base/drop_reason.hpp"
#include "stages/packet/deliveries.hpp"
#include "stages/rings/capture_points.hpp"

namespace ringpipe {

// Each stage has its own.
class Ledger {
 public:
  explicit Ledger(CapturePoints& captures) : captures_(captures) {}

  void report_to(Deliveries& deliveries) { deliveries_ = &deliveries; }

  void drop(Packets packets, DropReason reason, const DropSite& site = {}) {
    if (packets.empty()) return;
    captures_.dropped(packets, reason, site);
    count_lost(packets.size(), reason);
    free_packets(packets);
  }
  void drop(Packet* packet, DropReason reason, const DropSite& site = {}) {
    drop({&packet, 1}, reason, site);
  }
  // For packets that the rules had sent to an output, whose flows' records must hear of it. With no
  // output in `site` it only drops them.
  void lose(Packets packets, DropReason reason, const DropSite& site) {
    for (std::size_t i = 0; reports(site) && i < packets.size(); ++i)
      report_lost(packets[i], segments_of(packets[i]), reason, site);
    drop(packets, reason, site);
  }
  // For segments of `whole` that were never made.
  void lose_segments(const Packet* whole, std::size_t count, DropReason reason,
                     const DropSite& site) {
    if (reports(site)) report_lost(whole, count, reason, site);
    count_lost(count, reason);
  }
  void split(const Packet* whole, std::size_t segments, const DropSite& site) {
    for (std::size_t i = segments_of(whole); reports(site) && i < segments; ++i)
      deliveries_->split(ticket_of(whole), site.output);
    count_copies(segments - 1);
  }
  // For packets that have no buffer of their own.
  void count_lost(std::size_t count, DropReason reason) { dropped_[reason.index()].add(count); }
  void count_copies(std::size_t count) { copied_.add(count); }

  [[nodiscard]] std::uint64_t dropped(std::size_t reason) const { return dropped_[reason].get(); }
  [[nodiscard]] std::uint64_t copied() const { return copied_.get(); }

 private:
  void report_lost(const Packet* packet, std::size_t count, DropReason reason,
                   const DropSite& site) {
    for (; count != 0; --count) deliveries_->lose(ticket_of(packet), site.output, reason);
  }
  [[nodiscard]] bool reports(const DropSite& site) const {
    return deliveries_ != nullptr && site.output != DropSite::no_port;
  }

  CapturePoints& captures_;
  Deliveries* deliveries_ = nullptr;
  std::array<Counter, drop_reasons.size()> dropped_;
  Counter copied_;
};

}  // namespace ringpipe
