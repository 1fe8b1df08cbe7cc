// How much each counter has grown between two snapshots.
#pragma once

#include "pipeline/status/snapshot.hpp"

namespace ringpipe {

// Gives `now` with each count of events, and `seconds`, replaced by its growth. Ports, rings and
// rules are paired by what they are, not by position, since a reload may have come between. A
// ring's occupancy is the lower of the two, so it is high only if the ring stays full.
Snapshot growth(const Snapshot& before, Snapshot now);

// Over the last two or three seconds.
Snapshot recent_growth(const Snapshot& now);

inline double per_second(std::uint64_t count, const Snapshot& grown) {
  return grown.seconds > 0 ? static_cast<double>(count) / grown.seconds : 0;
}

}  // namespace ringpipe
