// What a reload may change: rules and address lists.
#pragma once

#include "config/model.hpp"

namespace ringpipe {

// Returns `fresh` with its ports numbered as `running` has them. Throws config::Error, naming each
// change that needs a restart.
config::Config reconcile(const config::Config& running, config::Config fresh);

}  // namespace ringpipe
