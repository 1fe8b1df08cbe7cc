// What `explain` says of one packet.
#pragma once

#include <string>
#include <vector>

#include "stages/packet/headers.hpp"
#include "stages/packet/trace.hpp"

namespace ringpipe::cli {

struct Explanation {
  std::uint64_t number;
  std::size_t length;  // on the wire
  std::size_t captured;
  Trace trace{};
  Headers headers{};
  std::string server_name{};
  std::vector<std::string_view> rules{}, outputs{}, dropped{};
};

std::string as_json(const Explanation& packet);
std::string as_text(const Explanation& packet);

}  // namespace ringpipe::cli
