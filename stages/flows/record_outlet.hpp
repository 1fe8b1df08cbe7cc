// Takes flow records off the packet path: a ring from each lcore, and a thread that writes them.
// The log and IPFIX each have their own, so that neither holds up the other.
#pragma once

#include <deque>
#include <memory>

#include <lfq/spsc_ring.hpp>

#include "stages/base/counter.hpp"
#include "stages/base/interruptible_thread.hpp"
#include "stages/base/waker.hpp"
#include "stages/flows/flow_record.hpp"

namespace ringpipe {

// Counts each final record that it is given as written or lost. Its calls may block.
class RecordWriter {
 public:
  virtual ~RecordWriter() = default;

  virtual void begin() {}
  virtual void write(std::span<const FlowRecord> records) = 0;
  // Called when no more records are waiting.
  virtual void flush() {}

  bool wants_progress = false;  // records of flows that go on
  Counter written, lost;
  std::atomic<bool> has_failed{false};
  std::atomic<bool> must_stop{false};  // a signal interrupts its calls meanwhile
};

// Each throws std::runtime_error, and changes no file.
std::unique_ptr<RecordWriter> open_flow_log(const config::Config& config,
                                            const config::Flows& flows);
std::unique_ptr<RecordWriter> open_ipfix(const config::Ipfix& ipfix, bool live);

// One lcore's way into an outlet.
class RecordFeed {
 public:
  static constexpr std::size_t capacity = 8192;
  static constexpr Time patience = second;

  RecordFeed(Waker& writer, bool wants_progress)
      : writer_(writer), wants_progress_(wants_progress) {}

  // Counts it as lost if the ring is full.
  void push(const FlowRecord& record);
  [[nodiscard]] bool has_room(std::size_t count);
  // True once it has had no room for a while, and is not worth waiting for.
  [[nodiscard]] bool is_stalled() const {
    return full_since_ != 0 && steady_time() - full_since_ > patience;
  }
  [[nodiscard]] bool is_drained();

 private:
  friend class RecordOutlet;

  lfq::SpscRing<FlowRecord> ring_{capacity};
  Waker& writer_;
  bool wants_progress_;
  Time full_since_ = 0;
  Counter pushed_, lost_;
  alignas(128) Counter handled_;
};

class RecordOutlet {
 public:
  RecordOutlet(std::string_view name, std::unique_ptr<RecordWriter> writer, std::size_t lcores);
  RecordOutlet(const RecordOutlet&) = delete;
  RecordOutlet& operator=(const RecordOutlet&) = delete;
  ~RecordOutlet() { stop(); }

  RecordFeed& feed(std::size_t lcore) { return feeds_[lcore]; }
  void start() noexcept { thread_.start(); }
  // Writes what is waiting, for as long as that makes progress, and until shortly past
  // `soft_deadline`.
  void stop(Time soft_deadline = 0);

  // The rest is for any thread.
  [[nodiscard]] std::string_view name() const { return name_; }
  [[nodiscard]] std::uint64_t written() const { return writer_->written.get(); }
  [[nodiscard]] std::uint64_t lost() const { return writer_->lost.get() + overflowed(); }
  // Of the lost, those for which a ring had no room.
  [[nodiscard]] std::uint64_t overflowed() const;
  [[nodiscard]] bool has_failed() const { return writer_->has_failed; }

 private:
  void run();
  std::size_t write_some();

  std::string_view name_;
  std::unique_ptr<RecordWriter> writer_;
  Waker waker_;
  std::deque<RecordFeed> feeds_;
  std::vector<FlowRecord> batch_{256};
  std::atomic<bool> closed_{false};
  InterruptibleThread thread_;
};

}  // namespace ringpipe
