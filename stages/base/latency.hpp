// The time from RX to TX of sampled packets.
#pragma once

#include <algorithm>
#include <array>

#include "stages/base/clock.hpp"
#include "stages/base/counter.hpp"

namespace ringpipe {

struct LatencyHistogram {
  static constexpr std::array<Time, 18> bounds{
      500,       1'000,     2'000,      3'000,      5'000,       10'000,
      20'000,    50'000,    100'000,    200'000,    500'000,     1'000'000,
      2'000'000, 5'000'000, 10'000'000, 50'000'000, 100'000'000, second};

  std::array<Counter, bounds.size() + 1> counts;  // the last is for anything longer
  Counter sum;

  void add(Time latency) {
    counts[std::lower_bound(bounds.begin(), bounds.end(), latency) - bounds.begin()].add(1);
    sum.add(latency);
  }
};

}  // namespace ringpipe
