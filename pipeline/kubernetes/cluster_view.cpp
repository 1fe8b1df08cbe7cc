#include "pipeline/kubernetes/cluster_view.hpp"

#include "config/problem.hpp"

namespace ringpipe::kubernetes {
namespace {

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
void ClusterView::read_slices(const Watch::Objects& slices) {
  sensors.clear();
  sensor_uids.clear();
  for (const auto& [uid, slice] : slices) {
    for (const Json& entry : slice) {
      const ServiceEndpoint endpoint = entry;
      sensor_uids.insert(endpoint.uid);
      if (!endpoint.is_serving || endpoint.address.empty()) continue;
      Sensor& sensor = sensors[endpoint.name];
      const bool is_draining = sensor.is_draining || endpoint.is_terminating;
      if (sensor.address.empty() || endpoint.address.find(':') == std::string::npos)
        sensor = {endpoint.address, endpoint.port};
      sensor.is_draining = is_draining;
    }
  }
}

}  // namespace ringpipe::kubernetes
