// Packets that have been read from one of several inputs, and wait for their turn in a merge.
#pragma once

#include "stages/rings/ledger.hpp"

namespace ringpipe {

class StagedBurst {
 public:
  // When it is empty. `read` fills a prefix of its argument, and returns that one's length.
  template <typename Read>
  bool refill(Read read) {
    begin_ = 0;
    end_ = read(Packets{packets_});
    return end_ != 0;
  }

  [[nodiscard]] bool empty() const { return begin_ == end_; }
  [[nodiscard]] const Packet* front() const { return packets_[begin_]; }
  [[nodiscard]] const Packet* back() const { return packets_[end_ - 1]; }
  Packet* pop() { return packets_[begin_++]; }

  void abandon(Ledger& ledger) {
    while (!empty()) ledger.drop(pop(), DropReason{"shutdown"});
  }

 private:
  std::array<Packet*, burst_size> packets_{};
  std::size_t begin_ = 0, end_ = 0;
};

// How long a merge waits for an input that cannot say whether it has an earlier packet. Each look
// counts for a few milliseconds at most, so a pause of the whole process does not use it up.
class MergePatience {
 public:
  static constexpr Time longest_wait = 200 * millisecond;

  bool is_spent() {
    constexpr Time longest_step = 5 * millisecond;
    const Time now = steady_time();
    if (last_look_ != 0) waited_ += std::min(now - last_look_, longest_step);
    last_look_ = now;
    return waited_ > longest_wait;
  }
  void renew() { waited_ = last_look_ = 0; }

 private:
  Time waited_ = 0, last_look_ = 0;
};

}  // namespace ringpipe
