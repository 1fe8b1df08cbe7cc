// A TX stage's end of an output's ring. It finishes the offloads that the output cannot take.
#pragma once

#include "stages/rings/offload_finisher.hpp"
#include "stages/rings/packet_ring.hpp"

namespace ringpipe {

// What an output takes as it is. Intake has finished every offload but the plain ones.
struct OffloadSupport {
  // Untunnelled TCP or UDP with a pending checksum, and TCP super-frames.
  bool plain = false;
  std::size_t mtu = max_frame_size;  // which the segments of a super-frame must fit
  bool resegments = false;  // TCP that is too long for `mtu` is cut to fit, whatever its input
};

class RingReader {
 public:
  explicit RingReader(PacketRing& ring, DropSite site = {})
      : ring_(ring), reader_(ring.add_reader()), site_(site), finisher_(site) {}

  // Fills a prefix of `room`, which holds at most a burst, and returns its length. It calls
  // `support` only if there are packets.
  template <typename Support>
  std::size_t take(Packets room, Ledger& ledger, Support support) {
    if (has_backlog()) return finish_backlog(room, support(), ledger);
    const bool was_closed = ring_.closed();
    const std::size_t count = ring_.pop(room, reader_);
    ended_ = was_closed && count == 0;
    return count != 0 ? finish(room, count, support(), ledger) : 0;
  }
  // True once the ring is closed and everything in it has been taken.
  [[nodiscard]] bool ended() const { return ended_; }
  [[nodiscard]] bool has_backlog() const { return finisher_.has_segments() || !backlog_.empty(); }
  // True also if a burst has ended early, because its chains had many buffers.
  [[nodiscard]] bool has_more() const { return has_backlog() || ring_.holds_chains(); }
  [[nodiscard]] std::uint64_t dequeued() const { return reader_.dequeued.get(); }
  [[nodiscard]] std::uint64_t enqueued() const { return ring_.enqueued(); }
  // Drops what is here and in the ring.
  void abandon(Ledger& ledger);

 private:
  std::size_t finish(Packets room, std::size_t count, OffloadSupport support, Ledger& ledger);
  std::size_t finish_backlog(Packets room, OffloadSupport support, Ledger& ledger);

  PacketRing& ring_;
  PacketRing::Reader& reader_;
  DropSite site_;
  bool ended_ = false;
  std::array<Packet*, burst_size> unfinished_{};
  Packets backlog_;
  OffloadFinisher finisher_;
};

}  // namespace ringpipe
