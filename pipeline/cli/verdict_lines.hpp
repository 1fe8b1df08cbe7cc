// The daemon's verdict and events, laid out for a terminal.
#pragma once

#include "pipeline/cli/status_screen.hpp"

namespace ringpipe::cli {

std::vector<std::string> verdict_lines(const Json& verdict, Detail detail);
std::vector<std::string> event_lines(const Json& events, Detail detail);

}  // namespace ringpipe::cli
