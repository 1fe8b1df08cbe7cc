// `run -r` and `run -i`: the flags that tcpdump's users type, as a configuration.
#pragma once

#include "config/model.hpp"
#include "pipeline/cli/commands.hpp"

namespace ringpipe::cli {

struct FlagRun {
  config::Config config;
  std::uint64_t count = 0;  // of packets after which it ends, or 0
  double duration = 0;
};

// Throws config::Error.
FlagRun run_from_flags(Options options);

}  // namespace ringpipe::cli
