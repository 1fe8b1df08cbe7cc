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
  Packet* pop() { return packets_[begin_++]; }

  void abandon(Ledger& ledger) {
    while (!empty()) ledger.drop(pop(), DropReason{"shutdown"});
  }

 private:
  std::array<Packet*, burst_size> packets_{};
  std::size_t begin_ = 0, end_ = 0;
};

}  // namespace ringpipe
