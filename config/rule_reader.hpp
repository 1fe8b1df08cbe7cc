// Reads `rules`, once the ports and the dispatch mode are known.
#pragma once

#include "config/loader.hpp"

namespace ringpipe::config {

void read_rules(const Value& list, const Vocabulary& vocabulary, Config& config);

}  // namespace ringpipe::config
