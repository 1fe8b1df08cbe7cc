// Takes chunks of records from an lcore to a thread of its own, so that no disk or pipe can stall
// that. A packet counts as sent only once all of it is written.
#pragma once

#include <functional>
#include <lfq/channel.hpp>
#include <lfq/spsc_ring.hpp>

#include "stages/base/counter.hpp"
#include "stages/base/interruptible_thread.hpp"
#include "stages/packet/deliveries.hpp"
#include "stages/packet/protocols.hpp"
#include "stages/pcap/annotations.hpp"

namespace ringpipe::pcap {

// NOLINTNEXTLINE(*-member-init): its pages stay untouched until they are needed
struct Chunk {
  static constexpr std::size_t capacity = max_frame_size + Annotations::most_bytes_of_a_packet + 64;
  static constexpr std::size_t most_packets = 4096;
  // A write past the page cache must begin and end at a multiple of this, also in memory.
  static constexpr std::size_t alignment = 4096;

  // With room to pad it to such an end.
  alignas(alignment) std::array<std::uint8_t, capacity + 2 * alignment> bytes;
  std::size_t size = 0;
  std::size_t packets = 0;
  std::size_t packet_bytes = 0;
  std::array<Ticket, most_packets> tickets;
  // For pcapng. Only the writer knows their ids, since those differ from file to file.
  std::array<InterfaceNames::Number, most_packets> interfaces;

  // The interfaces of its last `count` packets.
  [[nodiscard]] std::span<const InterfaceNames::Number> last_interfaces(std::size_t count) const {
    return std::span{interfaces}.subspan(packets - count, count);
  }
  [[nodiscard]] MutableBytes writable(Bytes part) {
    return MutableBytes{bytes}.subspan(part.data() - bytes.data(), part.size());
  }
};

class ChunkWriter {
 public:
  // A live input cannot wait for a disk, so it gets more to ride out a pause.
  static constexpr std::size_t live_chunks = 64;
  static constexpr std::size_t file_chunks = 4;

  struct Reports {
    Traffic& sent;
    std::function<void(std::span<const Ticket> packets, DropReason reason)> lost;
    Deliveries& deliveries;
    config::PortId port;
    std::function<void(const std::string& message, bool for_good)> failed;
    std::function<void()> recovered;
  };

  ChunkWriter(const ChunkWriter&) = delete;
  ChunkWriter& operator=(const ChunkWriter&) = delete;
  // A derived class must `stop` in its own destructor.
  virtual ~ChunkWriter() = default;

  void start() noexcept { thread_.start(); }

  // For one lcore. Null while every chunk is waiting to be written.
  std::unique_ptr<Chunk> empty_chunk() { return empty_.try_pop().value_or(nullptr); }
  void submit(std::unique_ptr<Chunk> chunk) {
    full_.try_send(std::move(chunk));
    waker_.wake();
  }
  // No more will come. With `even_if_empty`, a file that got no packet is still written.
  void finish(bool even_if_empty) {
    even_if_empty_ = even_if_empty;
    close();
  }
  [[nodiscard]] bool finished() const { return finished_.load(); }

  // The share of its chunks that wait, for any thread. One that fills and one that is being written
  // are no sign of delay.
  [[nodiscard]] double backlog() const {
    return 1 - static_cast<double>(empty_.size() + 2) / static_cast<double>(chunks_);
  }
  // For any thread: how many packets have been written and, from a pipe, read; or are reported.
  [[nodiscard]] std::uint64_t settled() const { return settled_.get(); }
  // Gives up on what is not written yet.
  void stop() {
    stopping_ = true;
    close();
    thread_.join();
  }

 protected:
  ChunkWriter(const char* thread_name, std::size_t chunks, Reports reports)
      : reports_(std::move(reports)), chunks_(chunks), thread_(thread_name, [this] {
          run();
          finished_ = true;
        }) {
    // Not zeroed, so a chunk costs memory only once it is used.
    for (std::size_t i = 0; i < chunks; ++i) empty_.try_push(std::unique_ptr<Chunk>{new Chunk});
  }

  virtual void run() = 0;
  // Counts its last `unsent` packets as lost, and hands it back.
  void recycle(std::unique_ptr<Chunk> chunk, std::size_t unsent) {
    reports_.lost(std::span{chunk->tickets}.subspan(chunk->packets - unsent, unsent),
                  stopping_ ? DropReason{"shutdown"} : DropReason{"tx_error"});
    chunk->size = chunk->packets = chunk->packet_bytes = 0;
    empty_.try_push(std::move(chunk));
  }

  Reports reports_;
  lfq::SpscChannel<std::unique_ptr<Chunk>> full_{live_chunks};
  Waker waker_;  // for when the thread also watches a reader, or the clock
  Counter settled_;
  std::atomic<bool> even_if_empty_{false}, closed_{false}, stopping_{false};

 private:
  void close() {
    closed_ = true;
    full_.close();
    waker_.wake();
  }

  std::size_t chunks_;
  lfq::SpscRing<std::unique_ptr<Chunk>> empty_{live_chunks};
  std::atomic<bool> finished_{false};
  InterruptibleThread thread_;
};

}  // namespace ringpipe::pcap
