#include "pipeline/kubernetes/api_objects.hpp"

#include "config/address.hpp"
#include "config/date.hpp"

namespace ringpipe::kubernetes {

using Json = nlohmann::json;

namespace {

// The API leaves out what is empty, or gives it as null.
const Json& member(const Json& object, const char* key) {
  static const Json nothing;
  return object.contains(key) ? object[key] : nothing;
}

std::string text_of(const Json& value) { return value.is_string() ? value.get<std::string>() : ""; }

Time time_of(const Json& value) {
  return value.is_string() ? config::parse_date(text_of(value), 0).value_or(0) : 0;
}

// In the form in which the daemon writes addresses. Empty if it is not one.
std::string address_of(const Json& value) {
  const std::optional<config::Prefix> host = config::parse_address(text_of(value));
  return host ? to_text(host->address, host->family) : "";
}

// The Service's UDP port, or else VXLAN's own.
unsigned port_of(const Json& slice) {
  for (const Json& port : member(slice, "ports")) {
    const Json& number = member(port, "port");
    if (member(port, "protocol") == "UDP" && number.is_number_unsigned()) return number;
  }
  return 4789;
}

}  // namespace

Json trim_pod(const Json& object) {
  const Json &about = object.at("metadata"), &spec = member(object, "spec");
  const Json& status = member(object, "status");
  Pod pod{about.at("uid"),
          text_of(member(about, "namespace")) + "/" + text_of(about.at("name")),
          text_of(member(spec, "nodeName")),
          {}};
  for (const Json& entry : member(status, "podIPs"))
    pod.addresses.push_back(address_of(member(entry, "ip")));
  if (pod.addresses.empty()) pod.addresses.push_back(address_of(member(status, "podIP")));
  std::erase(pod.addresses, "");
  pod.has_host_network = member(spec, "hostNetwork") == true;
  pod.has_finished = member(status, "phase") == "Succeeded" || member(status, "phase") == "Failed";
  pod.is_terminating = !member(about, "deletionTimestamp").is_null();
  pod.addressed = pod.started = time_of(member(status, "startTime"));
  for (const Json& condition : member(status, "conditions")) {
    if (member(condition, "status") != "True") continue;
    if (member(condition, "type") == "Ready") pod.is_ready = true;
    if (member(condition, "type") == "PodReadyToStartContainers")
      pod.addressed = time_of(member(condition, "lastTransitionTime"));
  }
  for (const Json& container : member(status, "containerStatuses")) {
    const Json& count = member(container, "restartCount");
    pod.restarts += count.is_number_unsigned() ? count.get<unsigned>() : 0;
  }
  return pod;
}

// A condition that is left out counts as `ready` does, and that as true.
Json trim_slice(const Json& slice) {
  Json endpoints = Json::array();
  for (const Json& endpoint : member(slice, "endpoints")) {
    const Json &conditions = member(endpoint, "conditions"), &pod = member(endpoint, "targetRef");
    const Json &serving = member(conditions, "serving"), &addresses = member(endpoint, "addresses");
    const std::string address = addresses.empty() ? "" : address_of(addresses.front());
    endpoints.push_back(ServiceEndpoint{
        .uid = text_of(member(pod, "uid")),
        .name = pod.contains("name") ? text_of(pod["name"]) : address,
        .address = address,
        .port = port_of(slice),
        .is_serving = (serving.is_null() ? member(conditions, "ready") : serving) != false,
        .is_terminating = member(conditions, "terminating") == true});
  }
  return endpoints;
}

}  // namespace ringpipe::kubernetes
