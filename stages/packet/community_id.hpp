// Community ID, version 1 with seed 0: the flow name that Zeek and Suricata log.
#pragma once

#include <optional>
#include <string>

#include "stages/packet/headers.hpp"

namespace ringpipe {

// Of the innermost flow. None without IP, or when the ports that it needs are missing.
std::optional<std::string> community_id(const Headers& headers);

}  // namespace ringpipe
