// The tickets of the last packets that went into a stream of bytes, by where each ends in it. When
// the stream's reader goes away, this says whose packets it had not got.
#pragma once

#include "stages/base/huge_memory.hpp"
#include "stages/packet/ticket.hpp"

namespace ringpipe {

class TicketTrail {
 public:
  static constexpr std::size_t memory = HugeMemory::page_size;

  void add(Ticket ticket, std::uint64_t end) {
    if (!ticket) return;
    Step& step = steps_[count_++ % capacity];
    forgotten_ = step.end;
    step = {ticket, end};
  }

  [[nodiscard]] bool is_empty() const { return count_ == 0; }

  // Visits the packets that end after `from`, up to `to`. False if some of them are forgotten.
  template <typename Visit>
  bool each_between(std::uint64_t from, std::uint64_t to, Visit visit) const {
    for (std::size_t back = 1; back <= std::min(count_, capacity); ++back) {
      const Step& step = steps_[(count_ - back) % capacity];
      if (step.end <= from) break;
      if (step.end <= to) visit(step.ticket);
    }
    return from >= to || forgotten_ <= from;
  }

 private:
  struct Step {
    Ticket ticket;
    std::uint64_t end;
  };
  static constexpr std::size_t capacity = memory / sizeof(Step);

  ZeroedArray<Step> steps_{capacity};
  std::size_t count_ = 0;
  std::uint64_t forgotten_ = 0;  // where the last packet that was overwritten ends
};

}  // namespace ringpipe
