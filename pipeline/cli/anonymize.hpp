// What `--anonymize KEY_FILE` gives to the commands that write packets themselves.
#pragma once

#include <memory>

#include "pipeline/cli/commands.hpp"
#include "stages/anonymize/anonymizer.hpp"

namespace ringpipe::cli {

// Null without that flag. Throws config::Error for a key that is refused, or that -w names.
std::unique_ptr<anonymize::Anonymizer> anonymizer_for(const Options& options);

}  // namespace ringpipe::cli
