// A snapshot as the JSON of `--summary`, `status --json` and /status, and that JSON for people.
#pragma once

#include <string>

#include "pipeline/status/snapshot.hpp"

namespace ringpipe {

std::string status_json(const Snapshot& snapshot);

// A few lines of totals, as at the end of a run.
std::string summary_text(const Snapshot& snapshot);

// With thousands separators.
std::string grouped(std::uint64_t number);

}  // namespace ringpipe
