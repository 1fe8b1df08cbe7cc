#include "pipeline/cli/explanation.hpp"

#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include "config/text.hpp"
#include "stages/packet/community_id.hpp"

namespace ringpipe::cli {
namespace {

using Json = nlohmann::ordered_json;

std::vector<std::string_view> layers_of(const Explanation& packet) {
  std::vector<std::string_view> names;
  for (const Trace::Step& step : packet.trace.steps()) names.push_back(row_of(step.layer).name);
  return names;
}

std::string_view error_of(const Headers& headers) {
  return malformation_names[static_cast<std::size_t>(headers.error)];
}

Json flow_json(const FlowKey& flow) {
  if (flow.family == Family::none) return nullptr;
  const auto port = [&](Be16 number) { return flow.has_ports ? Json(number.value()) : Json{}; };
  return {{"src", config::to_text(flow.src, flow.family)},
          {"dst", config::to_text(flow.dst, flow.family)},
          {"proto", flow.proto},
          {"src_port", port(flow.src_port)},
          {"dst_port", port(flow.dst_port)}};
}

std::string flow_text(const FlowKey& flow) {
  const auto end = [&](const config::Address& address, Be16 port) {
    std::string host = config::to_text(address, flow.family);
    if (!flow.has_ports) return host;
    return fmt::format("{}:{}", flow.family == Family::ipv6 ? "[" + host + "]" : host,
                       port.value());
  };
  return fmt::format("{} > {}, protocol {}", end(flow.src, flow.src_port),
                     end(flow.dst, flow.dst_port), flow.proto);
}

}  // namespace

std::string as_json(const Explanation& packet) {
  const Headers& headers = packet.headers;
  const std::optional<std::string> id = community_id(headers);
  const Json line{{"number", packet.number},
                  {"length", packet.length},
                  {"captured", packet.captured},
                  {"layers", layers_of(packet)},
                  {"outer", flow_json(headers.outer)},
                  {"inner", flow_json(headers.inner())},
                  {"fragment", headers.fragment_count != 0},
                  {"community_id", id ? Json(*id) : Json{}},
                  {"error", error_of(headers).empty() ? Json{} : Json(error_of(headers))},
                  {"server_name", packet.server_name.empty() ? Json{} : Json(packet.server_name)},
                  {"rules", packet.rules},
                  {"outputs", packet.outputs},
                  {"dropped", packet.dropped}};
  return line.dump(-1, ' ', false, Json::error_handler_t::replace) + "\n";
}

std::string as_text(const Explanation& packet) {
  const Headers& headers = packet.headers;
  std::string text = fmt::format(
      "{}: {} bytes{}, {}{}\n", packet.number, packet.length,
      packet.captured < packet.length ? fmt::format(" ({} captured)", packet.captured) : "",
      fmt::join(layers_of(packet), " / "), headers.fragment_count != 0 ? ", a fragment" : "");
  const auto add = [&](std::string_view label, std::string_view value) {
    if (!value.empty()) text += fmt::format("  {:<14}{}\n", label, config::printable(value));
  };
  if (headers.outer.family != Family::none)
    add(headers.has_inner ? "outer" : "flow", flow_text(headers.outer));
  if (headers.has_inner) add("inner", flow_text(headers.inner()));
  add("community id", community_id(headers).value_or(""));
  add("server name", packet.server_name);
  add("malformed", error_of(headers));
  add("rules", fmt::format("{}", fmt::join(packet.rules, ", ")));
  add("outputs", fmt::format("{}", fmt::join(packet.outputs, ", ")));
  add("dropped", fmt::format("{}", fmt::join(packet.dropped, ", ")));
  return text;
}

}  // namespace ringpipe::cli
