// The client's side of the control socket.
#pragma once

#include <nlohmann/json.hpp>

#include "stages/base/descriptor.hpp"

namespace ringpipe::cli {

// Not ordered_json, which takes quadratic time over thousands of rules.
using Json = nlohmann::json;

struct Answer {
  std::string line;
  Json json;
  Descriptor socket;  // at the first byte after the line
};

// With no path: $RINGPIPE_SOCKET, ./ringpipe.sock if it exists, or the packaged daemon's.
// Throws what the daemon reports, as the kind of exception that gives its exit status.
Answer ask(std::string socket_path, const Json& request);

}  // namespace ringpipe::cli
