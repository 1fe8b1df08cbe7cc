// Reads `flows`, and the `rotate` that it shares with write ports.
#pragma once

#include "config/model.hpp"
#include "config/value.hpp"

namespace ringpipe::config {

void read_flows(const Value& map, Config& config);
// Turns the flow table on for `user`, a key or an action.
void require_flows(const Value& user, std::string_view name, Config& config);

Rotation read_rotation(const Value& map);

}  // namespace ringpipe::config
