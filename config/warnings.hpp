// What is valid in a configuration but probably not meant.
#pragma once

#include "config/model.hpp"

namespace ringpipe::config {

std::vector<std::string> find_warnings(const Config& config);

}  // namespace ringpipe::config
