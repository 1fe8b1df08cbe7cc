// A stage's end of a ring that it reads. On the way out it does the checksum offload and the
// segmentation (GSO) that the stage cannot leave undone, which makes many packets of one.
#pragma once

#include <optional>

#include "stages/packet/segmenter.hpp"
#include "stages/rings/ledger.hpp"
#include "stages/rings/packet_ring.hpp"

namespace ringpipe {

// The offloaded packets that may stay as they are. All others are finished: nothing but a NIC's
// own driver can be told of an offload inside a tunnel, of SCTP's CRC, or of a frame past 64 KB.
struct OffloadSupport {
  // Untunnelled TCP or UDP with a pending checksum, and TCP super-frames.
  bool plain = false;
  std::size_t mtu = max_frame_size;  // which the segments of a super-frame must fit
  bool resegments = false;  // TCP that is too long for `mtu` is cut to fit, whatever its input
};

class RingReader {
 public:
  // Without `offloads`, no input of the run delivers any, and none are looked for. TCP from one of
  // `files` that is too long for the MTU is taken for segments that the capturing host had merged.
  RingReader(PacketRing& ring, bool offloads, config::PortSet files = 0)
      : ring_(ring), reader_(ring.add_reader()), offloads_(offloads), files_(files) {}

  // Fills a prefix of `room`, which holds at most a burst, and returns its length.
  std::size_t take(Packets room, OffloadSupport support, Ledger& ledger);
  // True once the ring is closed and everything in it has been taken.
  [[nodiscard]] bool ended() const { return ended_; }
  [[nodiscard]] bool has_backlog() const { return super_frame_ != nullptr || !backlog_.empty(); }
  [[nodiscard]] std::uint64_t dequeued() const { return reader_.dequeued.get(); }
  // Drops what is here and in the ring.
  void abandon(Ledger& ledger, const DropSite& site = {});

 private:
  bool may_stay(Packet* packet, OffloadSupport support);
  [[nodiscard]] bool may_be_merged(const Packet* packet, OffloadSupport support) const;
  Packet* start_finishing(Packet* packet, Ledger& ledger);
  Packet* start_cutting(Packet* packet, Ledger& ledger);
  Packet* next_segment(Ledger& ledger);

  PacketRing& ring_;
  PacketRing::Reader& reader_;
  bool offloads_;
  config::PortSet files_;
  bool ended_ = false;
  std::array<Packet*, burst_size> unfinished_{};
  Packets backlog_;
  Packet* super_frame_ = nullptr;
  std::optional<Segmenter> segmenter_;
  Linearizer linearizer_;
};

}  // namespace ringpipe
