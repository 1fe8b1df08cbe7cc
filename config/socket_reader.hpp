// Reads the settings that name sockets: the addresses of socket ports, and probes.
#pragma once

#include "config/model.hpp"
#include "config/value.hpp"

namespace ringpipe::config {

// An address to listen on. With no host it is every address.
Endpoint read_local_endpoint(const Value& value);
Endpoint read_remote_endpoint(const Value& value);

Probe read_probe(const Value& map);
void read_control(const Value& map, Config& config);

}  // namespace ringpipe::config
