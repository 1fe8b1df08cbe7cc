#pragma once

#include "config/loader.hpp"

namespace ringpipe {

// The words that every kind of port and action adds to the configuration language.
const config::Vocabulary& vocabulary();

}  // namespace ringpipe
