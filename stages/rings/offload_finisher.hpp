// Does in software what a sending kernel left for its NIC: checksum offload, and segmentation
// (GSO, TSO), which makes many packets of one.
#pragma once

#include <optional>

#include "stages/packet/segmenter.hpp"
#include "stages/rings/ledger.hpp"

namespace ringpipe {

class OffloadFinisher {
 public:
  // `site` names the output, if the packets are on their way to one.
  explicit OffloadFinisher(DropSite site = {}) : site_(site) {}

  // Each returns the packet, or null if it was lost or its segments follow from `next_segment`.
  Packet* finish(Packet* packet, Ledger& ledger);
  // For TCP that is too long for the MTU, as when a capturing host has merged segments.
  Packet* cut_to_fit(Packet* packet, std::size_t mtu, Ledger& ledger);

  [[nodiscard]] bool has_segments() const { return super_frame_ != nullptr; }
  // Null if it was lost for lack of a buffer.
  Packet* next_segment(Ledger& ledger);
  void abandon(Ledger& ledger);

 private:
  Packet* start_cutting(Packet* packet, Ledger& ledger);

  DropSite site_;
  Packet* super_frame_ = nullptr;
  std::optional<Segmenter> segmenter_;
  Linearizer linearizer_;
};

}  // namespace ringpipe
