#include "pipeline/kubernetes/cluster_view.hpp"

#include "config/address.hpp"
#include "config/date.hpp"
#include "config/problem.hpp"

namespace ringpipe::kubernetes {

// NOLINTNEXTLINE(*-identifier-naming, *-identifier-length): the library's own functions
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Pod, uid, name, node, addresses, has_host_network, is_ready,
                                   has_finished, is_terminating, started, addressed, restarts)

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
    if (condition["type"] == "Ready") pod.is_ready = true;
    if (condition["type"] == "PodReadyToStartContainers")
      pod.addressed = time_of(member(condition, "lastTransitionTime"));
  }
  for (const Json& container : member(status, "containerStatuses"))
    pod.restarts += container.value("restartCount", 0U);
  return pod;
}

Json trim_slice(const Json& slice) {
  return {{"endpoints", member(slice, "endpoints")}, {"ports", member(slice, "ports")}};
}

// The Service's UDP port, or else VXLAN's own.
unsigned port_of(const Json& slice) {
  for (const Json& port : slice["ports"]) {
    if (member(port, "protocol") == "UDP" && member(port, "port").is_number()) return port["port"];
  }
  return 4789;
}

std::pair<std::string, std::string> split_at_slash(const std::string& text, const char* usage) {
  const std::size_t slash = text.find('/');
  if (slash == std::string::npos || slash == 0 || slash + 1 == text.size())
    throw config::Error(usage);
  return {text.substr(0, slash), text.substr(slash + 1)};
}

std::string in_namespace(const std::string& name) {
  return name.empty() ? "" : "/namespaces/" + ApiClient::escape(name);
}

}  // namespace

ClusterView::ClusterView(const Setting& setting, const std::function<void()>& on_change) {
  const auto add = [&](std::string what, std::string path, std::string selector, auto trim) {
    return &watches_.emplace_back(
        setting.server,
        Watch::Setting{std::move(what), std::move(path), std::move(selector), trim, on_change});
  };
  if (!setting.sensors.empty()) {
    const auto [space, service] =
        split_at_slash(setting.sensors, "--sensors takes NAMESPACE/SERVICE");
    sensor_watch_ =
        add("the sensors", "/apis/discovery.k8s.io/v1" + in_namespace(space) + "/endpointslices",
            "kubernetes.io/service-name=" + service, trim_slice);
  }
  if (!setting.brokers.empty()) {
    const auto [space, selector] =
        split_at_slash(setting.brokers, "--brokers takes NAMESPACE/SELECTOR");
    broker_watch_ =
        add("the brokers", "/api/v1" + in_namespace(space) + "/pods", selector, trim_pod);
  }
  const std::vector<std::string> all{""};
  for (const std::string& space : setting.namespaces.empty() ? all : setting.namespaces) {
    for (const std::string& selector : setting.selectors.empty() ? all : setting.selectors) {
      const std::string what = "the pods" + (space.empty() ? "" : " in " + config::quote(space)) +
                               (selector.empty() ? "" : " with " + config::quote(selector));
      pod_watches_[add(what, "/api/v1" + in_namespace(space) + "/pods", selector, trim_pod)];
    }
  }
}

// Each takes up to a second to end, so they do that side by side.
ClusterView::~ClusterView() { std::ranges::for_each(watches_, &Watch::cancel); }

// A namespace that is deleted takes its Role along, which must not stop the others' mirroring.
bool ClusterView::holds_for_all_allowed(bool (Watch::*holds)() const) const {
  const auto is_of_pods = [this](const Watch& watch) { return pod_watches_.contains(&watch); };
  return std::ranges::any_of(watches_,
                             [&](const Watch& it) { return is_of_pods(it) && (it.*holds)(); }) &&
         std::ranges::all_of(watches_, [&](const Watch& it) {
           return (it.*holds)() || (is_of_pods(it) && it.is_forbidden());
         });
}

bool ClusterView::has_listed() const { return holds_for_all_allowed(&Watch::has_listed); }
bool ClusterView::knows_new_pods() const { return holds_for_all_allowed(&Watch::is_current); }
bool ClusterView::is_current() const { return std::ranges::all_of(watches_, &Watch::is_current); }

void ClusterView::refresh() {
  bool have_pods_changed = false;
  departed.clear();
  for (auto& [watch, known] : pod_watches_) {
    const std::optional<Watch::Changes> changes = watch->take_changes();
    if (!changes) continue;
    have_pods_changed = true;
    known.clear();
    for (const auto& [uid, pod] : changes->objects) known.push_back(pod);
    departed.insert(departed.end(), changes->deleted.begin(), changes->deleted.end());
  }
  if (have_pods_changed) pods.clear();
  for (const auto& [watch, known] : pod_watches_) {
    for (std::size_t i = 0; have_pods_changed && i < known.size(); ++i)
      pods[known[i].uid] = known[i];
  }
  if (const auto slices = sensor_watch_ != nullptr ? sensor_watch_->take_changes() : std::nullopt)
    read_slices(slices->objects);
  if (const auto brokers =
          broker_watch_ != nullptr ? broker_watch_->take_changes() : std::nullopt) {
    nodes_with_brokers.clear();
    for (const auto& [uid, object] : brokers->objects) {
      const Pod broker = object;
      if (broker.is_ready && !broker.is_terminating) nodes_with_brokers.insert(broker.node);
    }
  }
}

// An endpoint can be in several slices: one for each family, or two while it moves between them.
// A condition that is left out counts as `ready` does, and that as true.
void ClusterView::read_slices(const Watch::Objects& slices) {
  sensors.clear();
  sensor_uids.clear();
  for (const auto& [uid, slice] : slices) {
    for (const Json& endpoint : slice["endpoints"]) {
      const Json &conditions = member(endpoint, "conditions"), &pod = member(endpoint, "targetRef");
      const Json &serving = member(conditions, "serving"),
                 &addresses = member(endpoint, "addresses");
      sensor_uids.insert(text_of(member(pod, "uid")));
      const std::string address = addresses.empty() ? "" : address_of(addresses.front());
      if ((serving.is_null() ? member(conditions, "ready") : serving) == false || address.empty())
        continue;
      Sensor& sensor = sensors[pod.contains("name") ? text_of(pod["name"]) : address];
      const bool is_draining = sensor.is_draining || member(conditions, "terminating") == true;
      if (sensor.address.empty() || address.find(':') == std::string::npos)
        sensor = {address, port_of(slice)};
      sensor.is_draining = is_draining;
    }
  }
}

}  // namespace ringpipe::kubernetes
