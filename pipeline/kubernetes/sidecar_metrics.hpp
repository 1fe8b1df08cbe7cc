// What `ringpipe kubernetes` serves over HTTP.
#pragma once

#include "pipeline/kubernetes/roster.hpp"
#include "pipeline/metrics/http_server.hpp"

namespace ringpipe::kubernetes {

struct SidecarState {
  bool is_api_up = false;
  bool is_applied = false;  // the daemon runs the files as they should be
  bool is_ready = false;    // it has done so at least once
  std::vector<std::pair<std::string, Roster::State>> pods{};
  std::map<std::string, Sensor> sensors{};
};

HttpResponse route(std::string_view path, const SidecarState& state);

}  // namespace ringpipe::kubernetes
