// PCAP-over-IP out. Each peer has a buffer of its own, so a slow one loses only its own packets.
#pragma once

#include "stages/base/huge_memory.hpp"
#include "stages/packet/ticket_trail.hpp"
#include "stages/ports/port.hpp"
#include "stages/ports/stream/peer_watch.hpp"
#include "stages/ports/stream/stream_peer.hpp"

namespace ringpipe {

// Where a stream port counts what it has done.
struct StreamBooks {
  Traffic& sent;
  Counter& copied;
  std::span<Counter> lost;       // by reason
  std::atomic<double>& backlog;  // of the fastest peer
  Deliveries& deliveries;
  config::PortId port;
};

// A peer that is sent packets.
class Subscriber final : public StreamPeer {
 public:
  static constexpr std::size_t most_unsent = std::size_t{4} << 20;
  static constexpr std::size_t memory = 2 * most_unsent;  // so that it seldom has to move them

  // Arkime and Zeek's plug-in end the connection at a longer record.
  static constexpr std::uint32_t snap_length = 65535;

  // Sends the file header. Throws std::runtime_error.
  Subscriber(Socket its_socket, std::string its_address, const SocketDiagnostics& diagnostics);

  // These three are for the control thread. The first updates `is_stalled`, and hangs up on a host
  // that has vanished. The last gives the bytes of records that the peer has still to read.
  void check_progress(Time now);
  void note_close();
  [[nodiscard]] std::size_t kernel_bytes() const;

  // For the control thread: whether it has had no room for a packet since the last call.
  bool has_overflowed_again() {
    const std::uint64_t count = overflows_.get();
    return std::exchange(overflows_seen_, count) != count;
  }

  // `limit` is the most that may be unsent, up to `memory`.
  [[nodiscard]] bool has_room_for(const Packet* packet, std::size_t limit) const;
  void add(Packet* packet);
  void count_overflow() { overflows_.add(1); }
  // A record counts as sent once the kernel has all of it.
  void write(Traffic& sent, Time now);
  // Completes the record that is begun, if it can, and counts the others that wait as lost. Their
  // flows lose them only if no other peer is left that has them too.
  void abandon(const StreamBooks& books, bool has_other_peers);
  // At the end, its flows' records wait while it reads what the kernel still holds.
  [[nodiscard]] bool is_awaited() const {
    return !trail_.is_empty() && !is_stalled() && total_read_.get() < total_added_;
  }
  void mark() { mark_ = total_added_; }
  [[nodiscard]] bool has_read_to_mark() const { return total_read_.get() >= mark_; }

  [[nodiscard]] std::size_t unsent() const { return end_ - counted_; }
  [[nodiscard]] bool is_blocked() const { return is_blocked_; }
  [[nodiscard]] bool is_stalled() const { return is_stalled_.load(std::memory_order_relaxed); }

 private:
  bool write_up_to(std::size_t end, Traffic& sent);

  ZeroedArray<std::uint8_t> bytes_{memory};
  std::size_t counted_ = 0, written_ = 0, end_ = 0;  // the first is at the start of a record
  std::size_t packets_ = 0;
  bool is_blocked_ = false;
  Time next_try_ = 0;
  std::size_t header_size_ = 0;
  // These are places in the whole stream, with its header.
  std::uint64_t total_added_ = 0, mark_ = 0;
  Counter total_written_, total_read_;
  Counter overflows_;
  std::uint64_t overflows_seen_ = 0;
  std::atomic<bool> has_closed_in_order_{false};
  bool is_abandoned_ = false;
  TicketTrail trail_;
  PeerWatch watch_;
  std::atomic<bool> is_stalled_{false};
};

class StreamSink final : public Sink {
 public:
  StreamSink(PeerMailbox& mailbox, StreamBooks books, bool waits);

  Outcome send(Packets packets, std::uint64_t bytes) override;
  bool flush(bool last) override;
  void prepare(Wait& wait) override;
  void mark() override;
  [[nodiscard]] bool has_passed_mark() const override;
  [[nodiscard]] OffloadSupport offload_support() const override;

 private:
  void follow_peers();
  [[nodiscard]] std::size_t buffer_limit() const;
  [[nodiscard]] bool can_take(const Packet* packet, std::size_t limit) const;
  void write(std::size_t least, Time now);

  PeerMailbox& mailbox_;
  StreamBooks books_;
  bool waits_;
  Time last_flush_ = 0;
  std::vector<std::shared_ptr<Subscriber>> peers_;
};

}  // namespace ringpipe
