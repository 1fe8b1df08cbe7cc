#include "pipeline/metrics/status.hpp"

#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include "config/date.hpp"
#include "config/text.hpp"

namespace ringpipe {

namespace {

using Json = nlohmann::ordered_json;

Json flows_json(const Snapshot::Flows& flows) {
  Json json{{"capacity", flows.capacity},
            {"active", flows.active},
            {"created", flows.created},
            {"shunts", flows.shunts}};
  for (std::size_t reason = 0; reason < flows.ended.size(); ++reason)
    json["ended"][std::string{flow_end_names[reason]}] = flows.ended[reason];
  for (std::size_t kind = 0; kind < flows.refused.size(); ++kind)
    json["refused"][std::string{FlowCounters::refusal_names[kind]}] = flows.refused[kind];
  for (const Snapshot::Flows::Records& records : flows.records)
    json["records"][std::string{records.to}] = {{"written", records.written},
                                                {"lost", records.lost}};
  return json;
}

void add_contents(const Snapshot& snapshot, Json& status) {
  for (std::size_t kind = 0; kind < content_names.size(); ++kind) {
    status["parsed"][std::string{content_names[kind]}] = snapshot.parsed[kind];
  }
  for (const char* const key : {"wrappers", "opaque", "reassembly"}) status[key] = Json::object();
  const auto add_unless_zero = [&](const char* key, std::string_view name, std::uint64_t count) {
    if (count != 0) status[key][std::string{name}] = count;
  };
  for (std::size_t wrapper = 0; wrapper < wrapper_count; ++wrapper)
    add_unless_zero("wrappers", layer_table[wrapper].name, snapshot.wrapped[wrapper]);
  for (const auto& [ethertype, count] : snapshot.opaque)
    add_unless_zero("opaque", ethertype, count);
  for (std::size_t result = 0; result < snapshot.reassembly.size(); ++result)
    add_unless_zero("reassembly", Reassembler::result_names[result], snapshot.reassembly[result]);
}

Json port_json(const Snapshot::Port& port) {
  Json json{{"received", port.received},
            {"sent", port.sent},
            {"missed", port.missed},
            {"received_bytes", port.received_bytes},
            {"sent_bytes", port.sent_bytes},
            {"kind", port.kind},
            {"input", port.is_read},
            {"up", port.up},
            {"receive_errors", port.receive_errors},
            {"reopens", port.reopened},
            {"deaf", port.deaf},
            {"state", port.state_name()},
            {"cause", port.cause.empty() ? Json{} : Json(port.cause)},
            {"draining", port.draining},
            {"flows", port.flows},
            {"peers", port.peers},
            {"shed", port.shed}};
  if (const auto& kept = port.recording) {
    json["recording"] = {
        {"since", kept->oldest != 0 ? Json(config::date_text(kept->oldest)) : Json{}},
        {"seconds", port.recorded_seconds()},
        {"bytes", kept->bytes},
        {"files", kept->files},
        {"deleted_for_room", kept->deleted_for_room}};
  }
  return json;
}

}  // namespace

std::string status_json(const Snapshot& snapshot) {
  Json status{{"seconds", snapshot.seconds},
              {"received", snapshot.received},
              {"copied", snapshot.copied},
              {"sent", snapshot.sent},
              {"sent_to_removed_ports", snapshot.sent_to_removed_ports},
              {"received_by_removed_ports", snapshot.received_by_removed_ports},
              {"in_flight", snapshot.in_flight},
              {"buffers_in_use", snapshot.buffers_in_use},
              {"buffers_capacity", snapshot.buffers_capacity},
              {"dropped", Json::object()},
              {"dropped_by_stage", Json::object()}};
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
    const std::string name{drop_reasons[reason].name};
    if (drop_reasons[reason].on_purpose()) status["reasons_on_purpose"].push_back(name);
    if (snapshot.dropped_for(reason) != 0) status["dropped"][name] = snapshot.dropped_for(reason);
    for (std::size_t stage = 0; stage < Snapshot::stage_names.size(); ++stage) {
      if (snapshot.dropped[stage][reason] == 0) continue;
      status["dropped_by_stage"][std::string{Snapshot::stage_names[stage]}][name] =
          snapshot.dropped[stage][reason];
    }
  }
  for (const Snapshot::Port& port : snapshot.ports) status["ports"][port.name] = port_json(port);
  // Appended, since an ordered object searches all its keys at each insertion.
  auto& rules = (status["rules"] = Json::object()).get_ref<Json::object_t&>();
  for (const Snapshot::Rule& rule : snapshot.rules) rules.emplace_back(rule.name, rule.packets);
  for (const Snapshot::Ring& ring : snapshot.rings) {
    status["rings"].push_back({{"name", ring.name},
                               {"kind", ring.kind},
                               {"capacity", ring.capacity},
                               {"occupancy", ring.occupancy},
                               {"dropped", ring.dropped},
                               {"high_watermark", ring.high_watermark},
                               {"enqueued", ring.enqueued},
                               {"dequeued", ring.dequeued},
                               {"writers", ring.writers},
                               {"readers", ring.readers},
                               {"port", ring.port.empty() ? Json{} : Json(ring.port)}});
  }
  for (const Snapshot::Lcore& lcore : snapshot.lcores) {
    status["lcores"].push_back({{"cpu", lcore.cpu},
                                {"stages", lcore.stages},
                                {"inputs", lcore.inputs},
                                {"busy_seconds", lcore.busy_seconds}});
  }
  add_contents(snapshot, status);
  status["flows"] = flows_json(snapshot.flows);
  status["reloads"] = {{"success", snapshot.reloads_succeeded},
                       {"failure", snapshot.reloads_failed}};
  status["version"] = RINGPIPE_VERSION;
  return status.dump(-1, ' ', false, Json::error_handler_t::replace);
}

std::string grouped(std::uint64_t number) {
  std::string digits = std::to_string(number);
  for (auto at = std::ssize(digits) - 3; at > 0; at -= 3) digits.insert(at, ",");
  return digits;
}

std::string summary_text(const Snapshot& snapshot) {
  std::vector<std::string> received;
  std::vector<std::string> sent;
  std::vector<std::string> missed;
  std::vector<std::string> dropped;
  std::uint64_t all_missed = 0;
  std::uint64_t all_dropped = 0;
  const auto note = [](std::vector<std::string>& parts, std::string_view name,
                       std::uint64_t count) {
    if (count != 0) parts.push_back(config::printable(name) + " " + grouped(count));
  };
  for (const Snapshot::Port& port : snapshot.ports) {
    note(received, port.name, port.received);
    note(sent, port.name, port.sent);
    note(missed, port.name, port.missed);
    all_missed += port.missed;
  }
  note(sent, "removed ports", snapshot.sent_to_removed_ports);
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
    note(dropped, drop_reasons[reason].name, snapshot.dropped_for(reason));
    all_dropped += snapshot.dropped_for(reason);
  }
  const auto line = [](std::string_view label, std::uint64_t count,
                       const std::vector<std::string>& parts) {
    return fmt::format("{:<9}{:>15}{}{}\n", label, grouped(count), parts.empty() ? "" : "   ",
                       fmt::join(parts, ", "));
  };
  return line("received", snapshot.received, received) +
         (snapshot.copied != 0 ? line("copied", snapshot.copied, {}) : "") +
         line("sent", snapshot.sent, sent) + line("dropped", all_dropped, dropped) +
         (all_missed != 0 ? line("missed", all_missed, missed) : "") +
         (snapshot.flows.capacity != 0 ? line("flows", snapshot.flows.created, {}) : "") +
         fmt::format("{:<9}{:>15.3f}\n", "seconds", snapshot.seconds);
}

}  // namespace ringpipe
