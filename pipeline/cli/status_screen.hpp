// A daemon's status as the tables that `top` and `status` show.
#pragma once

#include "pipeline/cli/client.hpp"

namespace ringpipe::cli {

enum class Detail { brief, full };  // `top` is brief, so that its tables stay on the screen

// The rates are the daemon's own. For an older daemon, which has none, they are since `before`, or
// since the start if that is empty.
std::vector<std::string> status_lines(const Json& now, const Json& before, Detail detail);

}  // namespace ringpipe::cli
