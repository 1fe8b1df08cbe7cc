// A stage's end of a ring that it reads. On the way out it can finish the work that the sending
// kernel left for a NIC, which makes up to 64 KB of packets out of one.
#pragma once

#include <optional>

#include "stages/packet/segmenter.hpp"
#include "stages/rings/ledger.hpp"
#include "stages/rings/packet_ring.hpp"

namespace ringpipe {

enum class Finish {
  nothing,
  for_kernel,  // only what a packet socket cannot hand back to the kernel
  everything,
};

class RingReader {
 public:
  explicit RingReader(PacketRing& ring) : ring_(ring), reader_(ring.add_reader()) {}

  // Fills a prefix of `room`, which holds at most a burst, and returns its length.
  std::size_t take(Packets room, Finish finish, Ledger& ledger);
  // True once the ring is closed and everything in it has been taken.
  [[nodiscard]] bool ended() const { return ended_; }
  [[nodiscard]] bool has_backlog() const { return super_frame_ != nullptr || !backlog_.empty(); }
  // Drops what is here and in the ring.
  void abandon(Ledger& ledger, const DropSite& site = {});

 private:
  bool kernel_can_finish(Packet* packet);
  Packet* start_finishing(Packet* packet, Ledger& ledger);
  Packet* next_segment(Ledger& ledger);

  PacketRing& ring_;
  PacketRing::Reader& reader_;
  bool ended_ = false;
  std::array<Packet*, burst_size> unfinished_{};
  Packets backlog_;
  Packet* super_frame_ = nullptr;
  std::optional<Segmenter> segmenter_;
  Linearizer linearizer_;
};

}  // namespace ringpipe
