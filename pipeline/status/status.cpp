#include "pipeline/status/status.hpp"

#include <bit>
#include <cmath>

#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include "config/date.hpp"
#include "config/text.hpp"
#include "pipeline/status/growth.hpp"
#include "pipeline/status/monitor.hpp"
#include "pipeline/status/savings.hpp"
#include "pipeline/status/verdict.hpp"

namespace ringpipe {

namespace {

using Json = nlohmann::ordered_json;

Json text_or_null(const std::string& text) { return text.empty() ? Json{} : Json(text); }

double rounded(double number) { return std::round(number * 1000) / 1000; }

Json drops_json(const Snapshot::Drops& drops) {
  Json json = Json::object();
  for (std::size_t reason = 0; reason < drops.size(); ++reason) {
    if (drops[reason] != 0) json[std::string{drop_reasons[reason].name}] = drops[reason];
  }
  return json;
}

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
            {"cause", text_or_null(port.cause)},
            {"draining", port.draining},
            {"flows", port.flows},
            {"peers", port.peers},
            {"shed", port.shed},
            {"id", port.id},
            {"output", port.is_output},
            {"pool", std::has_single_bit(port.pool) ? Json{} : Json(std::countr_zero(port.pool))},
            {"lost", drops_json(port.lost)}};
  if (const auto& seen = port.watching)
    json["watching"] = {
        {"interfaces", seen->interfaces}, {"held", seen->held}, {"twins", seen->twins}};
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

// Replaces each number in `counts` with its rate.
void divide(Json& counts, const Snapshot& grown) {
  if (counts.is_number()) {
    counts = grown.seconds > 0 ? rounded(counts.get<double>() / grown.seconds) : 0.0;
  } else if (counts.is_structured()) {
    for (Json& count : counts) divide(count, grown);
  }
}

// It has the shape of the status, so that one path finds both a counter and its rate.
Json rates_json(const Snapshot& grown) {
  Json rates{{"received", grown.received}, {"copied", grown.copied},
             {"sent", grown.sent},         {"on_purpose", grown.dropped_on_purpose()},
             {"lost", grown.lost()},       {"missed", grown.missed()},
             {"dropped", Json::object()}};
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
    if (const std::uint64_t count = grown.dropped_for(reason))
      rates["dropped"][std::string{drop_reasons[reason].name}] = count;
  }
  for (const Snapshot::Port& port : grown.ports) {
    Json& json = rates["ports"][port.name] = {
        {"received", port.received},     {"sent", port.sent},
        {"missed", port.missed},         {"received_bytes", port.received_bytes},
        {"sent_bytes", port.sent_bytes}, {"lost", drops_json(port.lost)}};
    if (port.watching) json["watching"]["twins"] = port.watching->twins;
  }
  auto& rules = (rates["rules"] = Json::object()).get_ref<Json::object_t&>();
  for (const Snapshot::Rule& rule : grown.rules) {
    if (rule.packets != 0) rules.emplace_back(rule.name, rule.packets);
  }
  for (const Snapshot::Ring& ring : grown.rings)
    rates["rings"].push_back({{"dequeued", ring.dequeued}, {"dropped", ring.dropped}});
  for (const Snapshot::Lcore& lcore : grown.lcores)
    rates["lcores"].push_back({{"busy_seconds", lcore.busy_seconds}});
  add_contents(grown, rates);
  rates["flows"] = flows_json(grown.flows);
  for (const char* const gauge : {"capacity", "active", "shunts"}) rates["flows"].erase(gauge);
  divide(rates, grown);
  rates["seconds"] = rounded(grown.seconds);
  return rates;
}

Json problems_json(const std::vector<Problem>& problems) {
  Json list = Json::array();
  for (const Problem& problem : problems) {
    list.push_back({{"level", name_of(problem.level)},
                    {"kind", problem.kind},
                    {"port", text_or_null(problem.port)},
                    {"rule", text_or_null(problem.rule)},
                    {"text", problem.text},
                    {"error", text_or_null(problem.error)},
                    {"remedy", problem.remedy},
                    {"command", text_or_null(problem.command)},
                    {"rate", rounded(problem.rate)},
                    {"total", problem.total},
                    {"unit", problem.unit}});
  }
  return list;
}

Json history_json(const std::deque<Recent::Point>& history) {
  using Point = Recent::Point;
  Json json;
  for (const auto& [name, field] : {std::pair{"seconds", &Point::seconds},
                                    {"received", &Point::received},
                                    {"copied", &Point::copied},
                                    {"sent", &Point::sent},
                                    {"on_purpose", &Point::on_purpose},
                                    {"lost", &Point::lost},
                                    {"missed", &Point::missed}}) {
    Json& values = json[name] = Json::array();
    for (const Point& point : history) values.push_back(std::round(point.*field * 10) / 10);
  }
  return json;
}

void add_recent(const Snapshot& now, Json& status) {
  const Snapshot grown = recent_growth(now);
  const Verdict verdict = verdict_of(now, grown);
  status["verdict"] = {{"level", name_of(verdict.level)},
                       {"summary", verdict.summary},
                       {"problems", problems_json(verdict.problems)},
                       {"earlier", problems_json(verdict.earlier)}};
  status["rates"] = rates_json(grown);
  status["savings"] = nullptr;
  if (const std::optional<Savings> savings = savings_of(grown)) {
    status["savings"] = {{"ports", savings->ports},
                         {"packets", rounded(savings->packets)},
                         {"bytes", rounded(savings->bytes)}};
  }
  Json& events = status["events"] = Json::array();
  for (const Event& event : now.recent->events) {
    events.push_back({{"began", config::date_text(event.began)},
                      {"ended", config::date_text(event.ended)},
                      {"level", name_of(event.level)},
                      {"text", event.text},
                      {"count", event.count},
                      {"unit", text_or_null(std::string{event.unit})}});
  }
  status["history"] = history_json(now.recent->history);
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
                               {"port", text_or_null(ring.port)}});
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
  status["show_flows"] = snapshot.shows_flows;
  add_recent(snapshot, status);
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
