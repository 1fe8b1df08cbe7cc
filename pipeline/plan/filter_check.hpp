#pragma once

#include "config/model.hpp"

namespace ringpipe {

// Throws config::Error for a filter, such as `inbound`, that means something only on Linux cooked
// frames, in a rule whose inputs are known to have none.
void refuse_unusable_filters(const config::Config& config);

}  // namespace ringpipe
