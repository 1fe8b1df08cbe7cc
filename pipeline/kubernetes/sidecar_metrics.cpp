#include "pipeline/kubernetes/sidecar_metrics.hpp"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

namespace ringpipe::kubernetes {
namespace {

std::string metrics_text(const SidecarState& state) {
  using State = Roster::State;
  std::vector<prometheus::MetricFamily> families;
  const auto begin = [&](const std::string& name, const char* help) {
    families.push_back({"ringpipe_kubernetes_" + name, help, prometheus::MetricType::Gauge, {}});
  };
  const auto sample = [&](auto value, std::vector<prometheus::ClientMetric::Label> labels) {
    prometheus::ClientMetric& metric = families.back().metric.emplace_back();
    metric.label = std::move(labels);
    metric.gauge.value = static_cast<double>(value);
  };
  const auto name_of = [](State it) {
    return std::string{Roster::state_names[static_cast<std::size_t>(it)]};
  };
  begin("api_up", "0 while the API cannot be followed, and mirroring goes on as it was.");
  sample(state.is_api_up, {});
  begin("applied", "0 while the daemon does not run the newest configuration and lists.");
  sample(state.is_applied, {});
  begin("pods", "This node's selected pods, by whether they are mirrored.");
  for (std::size_t i = 0; i < Roster::state_names.size(); ++i) {
    const auto wanted = static_cast<State>(i);
    sample(std::ranges::count_if(state.pods, [&](const auto& it) { return it.second == wanted; }),
           {{"state", name_of(wanted)}});
  }
  begin("unmirrored_pod", "Always 1; a selected pod that cannot be mirrored, and why.");
  for (const auto& [name, its_state] : std::map{state.pods.begin(), state.pods.end()}) {
    if (its_state == State::host_network || its_state == State::no_veth)
      sample(1, {{"workload", name}, {"reason", name_of(its_state)}});
  }
  begin("sensors", "The Service's pods that take packets.");
  const auto draining =
      std::ranges::count_if(state.sensors, [](const auto& it) { return it.second.is_draining; });
  sample(std::ssize(state.sensors) - draining, {{"state", "ready"}});
  sample(draining, {{"state", "draining"}});
  return prometheus::TextSerializer{}.Serialize(families);
}

}  // namespace

HttpResponse route(std::string_view path, const SidecarState& state) {
  const char* const plain = "text/plain; charset=utf-8";
  if (path == "/metrics")
    return {200, "text/plain; version=0.0.4; charset=utf-8", metrics_text(state)};
  if (path == "/healthz" || (path == "/readyz" && state.is_ready)) return {200, plain, "ok\n"};
  if (path == "/readyz") return {503, plain, "the daemon does not have the cluster's pods yet\n"};
  return {404, plain, "not found; try /metrics, /healthz or /readyz\n"};
}

}  // namespace ringpipe::kubernetes
