// Notices a receive queue for which the kernel counts packets while its reader finds none.
#pragma once

#include "stages/ports/interface/receive_ring.hpp"

namespace ringpipe {

class QueueWatchdog {
 public:
  // Call at each turn of the port's maintenance. Turns are counted rather than time, and the reader
  // must have looked, so that a paused process or an lcore held up by its output is not deaf.
  bool is_deaf(const ReceiveRing::Totals& now) {
    constexpr unsigned turns_of_patience = 20;
    constexpr unsigned turns_with_a_look = 3;
    const bool looked = now.empty_looks != std::exchange(empty_looks_, now.empty_looks);
    if (now.read + now.holes != std::exchange(entries_, now.read + now.holes)) {
      dropped_ = now.dropped;
      silent_turns_ = fruitless_turns_ = 0;
    } else if (now.stored != now.read || now.dropped != dropped_) {
      ++silent_turns_;
      fruitless_turns_ += looked ? 1 : 0;
    }
    return silent_turns_ >= turns_of_patience && fruitless_turns_ >= turns_with_a_look;
  }

 private:
  std::uint64_t entries_ = 0;
  std::uint64_t dropped_ = 0;  // when the reader last got somewhere
  std::uint64_t empty_looks_ = 0;
  unsigned silent_turns_ = 0;
  unsigned fruitless_turns_ = 0;
};

}  // namespace ringpipe
