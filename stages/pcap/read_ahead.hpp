// Reads and decompresses captures on a thread of its own, so that no disk, pipe or run of padding
// can hold up an lcore that also has live inputs.
#pragma once

#include <lfq/spsc_ring.hpp>

#include "stages/base/counter.hpp"
#include "stages/base/interruptible_thread.hpp"
#include "stages/base/waker.hpp"
#include "stages/pcap/reader.hpp"

namespace ringpipe::pcap {

class ReadAhead {
 public:
  static constexpr std::size_t buffer_size = std::size_t{2} << 20;

  // The thread calls these. `next` does not throw; `descriptor` is readable when it has more.
  struct Input {
    std::function<Reader::Status(Record&)> next;
    std::function<int()> descriptor;
  };

  explicit ReadAhead(Input input);
  ReadAhead(const ReadAhead&) = delete;
  ReadAhead& operator=(const ReadAhead&) = delete;
  ~ReadAhead() { is_stopping_ = true; }

  void start() noexcept { thread_.start(); }

  // For the lcore. The record lasts until the next call.
  Reader::Status next(Record& record);
  // After `next` has said `waiting`: makes the next record end the lcore's sleep.
  void prepare(Wait& wait);

 private:
  // A record whose bytes lie in the buffer, in front of `end`. That counts all bytes ever used.
  struct Entry {
    Record record;
    std::uint64_t end;
  };

  void run();
  bool try_push(Record record);
  void ring_bell();

  Input input_;
  std::vector<std::uint8_t> buffer_ = std::vector<std::uint8_t>(buffer_size);
  lfq::SpscRing<Entry> entries_{4096};
  std::uint64_t written_ = 0;      // by the thread
  std::uint64_t lent_ = 0;         // the end of the record that the lcore has
  alignas(128) Counter released_;  // by the lcore
  std::atomic<bool> has_ended_{false}, is_stopping_{false}, is_bell_wanted_{false};
  Descriptor bell_{eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};
  InterruptibleThread thread_;
};

}  // namespace ringpipe::pcap
