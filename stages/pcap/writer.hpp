// Writes chunks of records on a thread of its own, so that no disk or pipe can stall an lcore.
// A packet counts as sent only once all of it is written.
#pragma once

#include <atomic>
#include <functional>
#include <memory>

#include <lfq/channel.hpp>

#include "stages/base/counter.hpp"
#include "stages/base/drop_reason.hpp"
#include "stages/base/interruptible_thread.hpp"
#include "stages/base/waker.hpp"
#include "stages/packet/deliveries.hpp"
#include "stages/packet/protocols.hpp"
#include "stages/packet/ticket_trail.hpp"
#include "stages/pcap/output_file.hpp"
#include "stages/pcap/preamble.hpp"

namespace ringpipe::pcap {

// NOLINTNEXTLINE(*-member-init): its pages stay untouched until they are needed
struct Chunk {
  static constexpr std::size_t capacity = max_frame_size + Annotations::most_bytes_of_a_packet + 64;
  static constexpr std::size_t most_packets = 4096;

  std::size_t size = 0;
  std::size_t packets = 0;
  std::size_t packet_bytes = 0;
  std::array<std::uint8_t, capacity> bytes;
  std::array<Ticket, most_packets> tickets;
};

class Writer {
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

  // A `live` writer begins its file at `start`, and tries again after a failure: space may be
  // freed, or a pipe get a new reader. A file job's leaves the file alone until there is a packet
  // for it.
  Writer(OutputFile& file, Format format, Preamble& preamble, bool live, Reports reports);
  Writer(const Writer&) = delete;
  Writer& operator=(const Writer&) = delete;
  ~Writer() { stop(); }

  void start() noexcept { thread_.start(); }

  // For one lcore. Null while every chunk is waiting to be written.
  std::unique_ptr<Chunk> empty_chunk();
  void submit(std::unique_ptr<Chunk> chunk);
  // No more will come. With `even_if_empty`, a file that got no packet is still written.
  void finish(bool even_if_empty);
  [[nodiscard]] bool finished() const { return finished_.load(); }

  // The share of its chunks that wait, for any thread. One that fills and one that is being written
  // are no sign of delay.
  [[nodiscard]] double backlog() const {
    const auto chunks = static_cast<double>(live_ ? live_chunks : file_chunks);
    return 1 - static_cast<double>(empty_.size() + 2) / chunks;
  }
  // For any thread: how many packets have been written and, from a pipe, read; or are reported.
  [[nodiscard]] std::uint64_t settled() const { return settled_.get(); }
  // Gives up on what is not written yet.
  void stop();

 private:
  void run();
  std::optional<std::unique_ptr<Chunk>> next_chunk();
  void follow_reader();
  void rotate_quiet_file();
  std::size_t write_chunk(const Chunk& chunk);
  void account_for(const Chunk& chunk, std::size_t unsent);
  void follow_pipe();
  void doubt_unread(std::size_t unread);
  std::size_t records_for_this_file(Bytes records);
  bool begin_file(bool has_packets);
  bool write_preamble(Bytes bytes);
  std::size_t write_all(Bytes bytes);
  void report_failure();

  OutputFile& file_;
  Format format_;
  Preamble& preamble_;
  bool live_;
  Reports reports_;
  lfq::SpscChannel<std::unique_ptr<Chunk>> full_;
  lfq::SpscRing<std::unique_ptr<Chunk>> empty_;
  bool begun_ = false;
  bool broken_ = false;
  bool failing_ = false;
  bool reader_left_ = false;          // and nothing has been written since
  Waker waker_;                       // for when it also watches a reader, or the clock
  std::optional<Time> first_packet_;  // of the current file
  Time rotate_at_ = never;
  struct Place {
    std::uint64_t packets = 0, bytes = 0;
  };
  Place end_, checkpoint_;  // the second is an earlier end, which a pipe's reader has yet to pass
  std::size_t unread_at_failure_ = 0;
  TicketTrail trail_;  // only for a pipe
  Counter settled_;
  std::atomic<bool> even_if_empty_{false};
  std::atomic<bool> closed_{false};
  std::atomic<bool> stopping_{false};
  std::atomic<bool> finished_{false};
  InterruptibleThread thread_;
};

}  // namespace ringpipe::pcap
