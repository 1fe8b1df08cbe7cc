// `names`: a file whose lines have an address or a prefix, and then a label.
#pragma once

#include "config/model.hpp"
#include "config/value.hpp"

namespace ringpipe::config {

void read_names(const Value& map, Config& config);

}  // namespace ringpipe::config
