#include "config/flows_reader.hpp"

#include <fmt/core.h>

#include "config/limits.hpp"
#include "config/loader.hpp"

namespace ringpipe::config {
namespace {

void read_timeouts(const Value& map, Flows::Timeouts& timeouts) {
  const auto into = [](std::uint64_t& timeout) {
    return [&timeout](const Value& value) {
      using namespace std::chrono_literals;
      if (value.duration() < 1ms || value.duration() > 24h * 365)
        value.expected("a time from 1ms to 365d");
      timeout = value.duration().count();
    };
  };
  map.fields("\"timeouts\"", {{"opening", into(timeouts.opening)},
                              {"tcp", into(timeouts.tcp)},
                              {"other", into(timeouts.other)},
                              {"active", into(timeouts.active)}});
}

Separation read_separation(const Value& list) {
  Separation separate;
  if (list.is_empty_list()) return separate;
  list.each([&](const Value& item) {
    (item.choice({"vlan", "vni"}) == 0 ? separate.vlan : separate.vni) = true;
  });
  return separate;
}

Ipfix read_ipfix(const Value& setting) {
  Ipfix ipfix;
  const auto read_collector = [&](const Value& value) {
    const std::optional<Endpoint> collector = parse_endpoint(value.text());
    if (!collector || collector->host.family == Family::none || collector->port == 0)
      value.expected("a collector's address and UDP port, like 192.0.2.9:4739");
    ipfix.collector = *collector;
  };
  const auto read_records = [&](const Value& value) {
    ipfix.is_biflow = value.choice({"biflow", "per_direction"}) == 0;
  };
  setting.is_map() ? void(setting.fields("\"ipfix\"", {{"collector", read_collector, true},
                                                       {"records", read_records}}))
                   : read_collector(setting);
  return ipfix;
}

}  // namespace

void require_flows(const Value& user, std::string_view name, Config& config) {
  if (config.dispatch == Dispatch::shared) {
    user.fail(fmt::format(
        "{} needs each flow on one lcore and in order, but \"dispatch: shared\" gives a packet to "
        "whichever lcore is free; use \"hash\"",
        name));
  }
  if (!config.flows) config.flows.emplace();
}

void read_flows(const Value& map, Config& config) {
  if (!map.is_map() && !map.is_empty() && !map.boolean()) return;
  require_flows(map, "\"flows\"", config);
  if (!map.is_map()) return;
  Flows flows;
  const bool keys_known = map.fields(
      "\"flows\"",
      {{"capacity", [&](const Value& value) { value.read_into(flows.capacity, 1, limits::flows); }},
       {"timeouts", [&](const Value& value) { read_timeouts(value, flows.timeouts); }},
       {"separate", [&](const Value& value) { flows.separate = read_separation(value); }},
       {"log", [&](const Value& value) { flows.log = value.path(); }},
       {"rotate", [&](const Value& value) { flows.rotation = read_rotation(value); }},
       {"ipfix", [&](const Value& value) { flows.ipfix = read_ipfix(value); }}});
  if (keys_known && map.has("rotate") && !map.has("log")) map.fail(R"("rotate" needs "log")");
  config.flows = flows;
}

Rotation read_rotation(const Value& map) {
  constexpr std::uint64_t second = 1'000'000'000;
  Rotation rotation;
  const bool keys_known = map.fields(
      "\"rotate\"",
      {{"size", [&](const Value& size) { rotation.size = size.byte_count(); }},
       {"seconds",
        [&](const Value& age) { rotation.age = age.integer(1, 1'000'000'000) * second; }},
       {"strftime", [&](const Value& flag) { rotation.by_time = flag.boolean(); }},
       {"keep", [&](const Value& keep) { keep.read_into(rotation.keep, 1, 1'000'000); }}});
  if (keys_known && !map.has("size") && !map.has("seconds")) {
    map.fail(R"("rotate" needs "size" or "seconds")");
  }
  if (rotation.by_time && rotation.keep != 0)
    map.fail(R"("keep" counts numbered files, so it cannot go with "strftime")");
  return rotation;
}

}  // namespace ringpipe::config
