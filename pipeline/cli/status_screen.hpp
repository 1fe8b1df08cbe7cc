// A daemon's status as the tables that `top` and `status` show.
#pragma once

#include "pipeline/cli/client.hpp"

namespace ringpipe::cli {

// Rates are since `before`, or since the start if it is empty.
std::vector<std::string> status_lines(const Json& now, const Json& before);

}  // namespace ringpipe::cli
