// How much of the arriving traffic the rules keep from the sensors.
#pragma once

#include "pipeline/status/snapshot.hpp"

namespace ringpipe {

struct Savings {
  std::vector<std::string> ports{};  // of the pool, or the one output, that gets the most bytes
  double packets = 0, bytes = 0;     // the share of those received that it is not sent
};

// Every other sensor is spared at least as much. None while nothing arrives or reaches a sensor,
// or while packets are lost or pile up, since that is no saving.
std::optional<Savings> savings_of(const Snapshot& grown);

}  // namespace ringpipe
