// What is kept of the API's pods and EndpointSlices. The watch's thread trims each object, and
// throws if it is malformed, so what it keeps always converts to the types here.
#pragma once

#include <nlohmann/json.hpp>

#include "stages/base/clock.hpp"

namespace ringpipe::kubernetes {

struct Pod {
  std::string uid, name, node;  // the name has its namespace in front
  std::vector<std::string> addresses;
  bool has_host_network = false, is_ready = false;
  bool has_finished = false, is_terminating = false;
  Time started = 0, addressed = 0;  // by its node's clock, in whole seconds
  unsigned restarts = 0;
};

struct ServiceEndpoint {
  std::string uid, name, address;  // without a pod, its name is its address
  unsigned port = 0;
  bool is_serving = false, is_terminating = false;
};

// NOLINTBEGIN(*-identifier-naming, *-identifier-length): the library's own functions
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Pod, uid, name, node, addresses, has_host_network, is_ready,
                                   has_finished, is_terminating, started, addressed, restarts)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(ServiceEndpoint, uid, name, address, port, is_serving,
                                   is_terminating)
// NOLINTEND(*-identifier-naming, *-identifier-length)

// Returns a Pod.
nlohmann::json trim_pod(const nlohmann::json& object);
// Returns a list of ServiceEndpoint.
nlohmann::json trim_slice(const nlohmann::json& slice);

}  // namespace ringpipe::kubernetes
