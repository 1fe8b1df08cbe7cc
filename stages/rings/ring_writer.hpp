// A stage's end of a ring that it writes. Packets gather here, and go in a burst at a time.
#pragma once

#include "stages/rings/ledger.hpp"
#include "stages/rings/packet_ring.hpp"

namespace ringpipe {

class RingWriter {
 public:
  // `own` is the waker of the stage's lcore, which needs no waking.
  RingWriter(PacketRing& ring, config::WhenFull when_full, const Waker& own, DropSite site = {})
      : ring_(ring),
        writer_(ring.add_writer()),
        waits_(when_full == config::WhenFull::wait),
        own_(own),
        site_(site) {}

  // It has room for a Burst's packets between flushes. This exchanges that for `room`, if larger.
  void enlarge(std::vector<Packet*>& room) {
    if (room.size() <= gathered_.size()) return;
    std::copy_n(gathered_.begin(), end_, room.begin());
    gathered_.swap(room);
  }

  void add(Packet* packet) { gathered_[end_++] = packet; }
  void add(Packets packets) {
    std::copy(packets.begin(), packets.end(), &gathered_[end_]);
    end_ += packets.size();
  }

  // Returns how many left. With `when_full: wait` some may stay, and then none may be added.
  std::size_t flush(Ledger& ledger, bool may_chain);
  [[nodiscard]] bool empty() const { return end_ == 0; }
  [[nodiscard]] PacketRing::Load load() const { return ring_.load(); }
  void count_shed() { writer_.shed.add(1); }
  void abandon(Ledger& ledger);
  void close() { ring_.close_writer(); }

 private:
  Packets pending() { return Packets{gathered_}.subspan(begin_, end_ - begin_); }

  PacketRing& ring_;
  PacketRing::Writer& writer_;
  bool waits_;
  const Waker& own_;
  DropSite site_;
  std::vector<Packet*> gathered_ = std::vector<Packet*>(Burst::capacity);
  std::size_t begin_ = 0;
  std::size_t end_ = 0;
};

}  // namespace ringpipe
