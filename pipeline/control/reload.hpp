#pragma once

#include "config/model.hpp"

namespace ringpipe {

// Returns `fresh` with its ports numbered as the running ones are, and with each unnamed rule given
// the identity of the one that it continues. Throws config::Error for a change that needs a
// restart.
config::Config reconcile(const config::Config& running, config::Config fresh);

}  // namespace ringpipe
