#include "pipeline/metrics/page_data.hpp"

#include "pipeline/runtime/pipeline.hpp"
#include "pipeline/status/json_line.hpp"
#include "pipeline/status/reason_help.hpp"
#include "pipeline/status/shell_word.hpp"

namespace ringpipe {
namespace {

using Json = nlohmann::json;

Json commands_for(const std::string& community_id, const ShownFlows& shown) {
  const std::string folder = shown.recording.empty() ? "DIR" : path_word(shown.recording);
  const std::string socket =
      shown.control_socket.empty() ? "" : "--socket " + path_word(shown.control_socket) + " ";
  return {
      {"recall", "ringpipe recall " + folder + " " + shell_word(community_id) + " -w flow.pcapng"},
      {"shunt", "ringpipe shunt " + socket + shell_word(community_id)}};
}

}  // namespace

std::string rules_json(const Snapshot& snapshot) {
  Json rules = Json::array();
  for (const Snapshot::Rule& rule : snapshot.rules) {
    Json outputs = Json::array();
    for (const Snapshot::Port& port : snapshot.ports) {
      if ((rule.outputs & config::port_bit(port.id)) != 0) outputs.push_back(port.name);
    }
    rules.push_back({{"name", rule.name},
                     {"verdict", rule.verdict.empty() ? Json{} : Json(rule.verdict)},
                     {"outputs", outputs},
                     {"continue", rule.continues}});
  }
  return line_of(rules);
}

std::string reasons_json() {
  Json reasons;
  for (const ReasonHelp& help : reason_help)
    reasons[std::string{help.name}] = {{"meaning", help.meaning}, {"remedy", help.remedy}};
  return line_of(reasons);
}

std::string flows_json(const ShownFlows& shown) {
  Json flows = shown.records ? Json::array() : Json{};
  for (const std::string& record : shown.records.value_or(std::vector<std::string>{})) {
    Json flow = Json::parse(record, nullptr, false);
    if (!flow.is_object()) continue;  // a name in it is not UTF-8
    if (const Json id = flow.value("community_id", Json{}); id.is_string())
      flow["commands"] = commands_for(id, shown);
    flows.push_back(std::move(flow));
  }
  return line_of({{"flows", flows},
                  {"can_recall", !shown.recording.empty()},
                  {"can_shunt", shown.can_shunt && !shown.control_socket.empty()}});
}

}  // namespace ringpipe
