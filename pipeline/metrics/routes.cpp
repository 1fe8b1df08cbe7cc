#include "pipeline/metrics/routes.hpp"

#include "pipeline/metrics/page_data.hpp"
#include "pipeline/metrics/prometheus.hpp"
#include "pipeline/runtime/pipeline.hpp"
#include "pipeline/status/status.hpp"
#include "status_page.hpp"

namespace ringpipe {

HttpResponse route(std::string_view path, const Pipeline& pipeline, bool forwarding) {
  const char* const plain = "text/plain; charset=utf-8";
  const char* const json = "application/json";
  if (path == "/metrics")
    return {200, "text/plain; version=0.0.4; charset=utf-8", metrics_text(pipeline.snapshot())};
  if (path == "/status") return {200, json, status_json(pipeline.snapshot()) + "\n"};
  if (path == "/rules") return {200, json, rules_json(pipeline.snapshot())};
  if (path == "/reasons") return {200, json, reasons_json()};
  if (path == "/flows") {
    const std::optional<ShownFlows> shown = pipeline.shown_flows();
    return shown ? HttpResponse{200, json, flows_json(*shown)}
                 : HttpResponse{403, plain,
                                "flows are shown only with \"metrics.show_flows: true\"; "
                                "try \"ringpipe flows\"\n"};
  }
  if (path == "/readyz")
    return forwarding ? HttpResponse{200, plain, "ok\n"}
                      : HttpResponse{503, plain, "not forwarding\n"};
  if (path == "/healthz") {
    const std::optional<std::string> health_problem = pipeline.health_problem();
    return health_problem ? HttpResponse{503, plain, *health_problem + "\n"}
                          : HttpResponse{200, plain, "ok\n"};
  }
  if (path == "/") return {200, "text/html; charset=utf-8", status_page::html};
  if (path == "/page.css") return {200, "text/css; charset=utf-8", status_page::css};
  if (path == "/page.js") return {200, "text/javascript; charset=utf-8", status_page::js};
  return {404, plain, "not found; try /, /metrics, /status, /healthz or /readyz\n"};
}

}  // namespace ringpipe
