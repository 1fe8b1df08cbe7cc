#pragma once

#include <string>

#include "pipeline/status/snapshot.hpp"

namespace ringpipe {

// In Prometheus's text format.
std::string metrics_text(const Snapshot& snapshot);

}  // namespace ringpipe
