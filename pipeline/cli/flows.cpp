// `flows`, `shunt` and `keep`.
#include <fmt/format.h>

#include "config/loader.hpp"
#include "config/match_reader.hpp"
#include "config/text.hpp"
#include "pipeline/cli/client.hpp"
#include "pipeline/cli/commands.hpp"
#include "pipeline/status/status.hpp"
#include "stages/packet/community_id.hpp"
#include "stages/packet/protocols.hpp"

namespace ringpipe::cli {
namespace {

config::Endpoint read_end(const std::string& word, bool has_port) {
  const std::optional<config::Prefix> address = config::parse_address(word);
  if (!has_port && address) return {*address, 0};
  const std::optional<config::Endpoint> end = config::parse_endpoint(word);
  if (end && end->host.family != Family::none) return *end;
  throw config::Error(
      config::quote(word) +
      (has_port ? " is not an address and a port, like 192.0.2.1:443 or [2001:db8::1]:443"
                : " is not an address"));
}

// Of PROTO SRC:PORT DST:PORT. For ICMP it is that of a ping.
std::string id_of_five_tuple(const std::vector<std::string>& words) {
  const std::optional<std::uint8_t> protocol = config::parse_protocol(words[0]);
  if (!protocol)
    throw config::Error(config::quote(words[0]) + " is not a protocol, like tcp, udp or 47");
  const bool has_ports = *protocol == ip_protocol::tcp || *protocol == ip_protocol::udp ||
                         *protocol == ip_protocol::sctp;
  const config::Endpoint src = read_end(words[1], has_ports);
  const config::Endpoint dst = read_end(words[2], has_ports);
  if (src.host.family != dst.host.family)
    throw config::Error("one address is IPv4 and the other IPv6");
  const FlowKey flow{src.host.address, dst.host.address, Be16{src.port}, Be16{dst.port},
                     *protocol,        src.host.family,  has_ports};
  const IcmpKind echo{static_cast<std::uint8_t>(protocol == ip_protocol::icmp ? 8 : 128), 0};
  return to_text(community_id(flow, echo).value_or(CommunityId{}));
}

std::string id_of(const std::vector<std::string>& words) {
  if (words.size() != 1 && words.size() != 3)
    throw config::Error("a flow is named by a Community ID, or by PROTO SRC:PORT DST:PORT");
  return words.size() == 1 ? words.front() : id_of_five_tuple(words);
}

int list_shunts(const Options& options, bool kept) {
  const Answer answer = ask(options.socket, {{"command", kept ? "kept" : "shunts"}});
  for (const Json& shunt : answer.json.at("shunts")) {
    fmt::print("{}\n", options.json ? shunt.dump()
                                    : fmt::format("{}  {:.0f} s left",
                                                  shunt["community_id"].get<std::string>(),
                                                  shunt["seconds_left"].get<double>()));
  }
  return 0;
}

int shunt_or_keep(const Options& options, bool keeps) {
  const std::string command = keeps ? "keep" : "shunt", &time = options.shunt_time;
  if (options.lists) return list_shunts(options, keeps);
  if (options.flow_words.empty())
    throw config::Error(command + " needs a Community ID, or PROTO SRC:PORT DST:PORT, or --list");
  const std::string id = id_of(options.flow_words);
  const std::chrono::duration<double> duration =
      read_word(config::parse_integer(time) ? time + "s" : time, "--for", &config::Value::duration);
  const Answer answer = ask(options.socket, {{"command", command},
                                             {"id", id},
                                             {"remove", options.removes},
                                             {"seconds", duration.count()}});
  fmt::print("{} {}\n", options.removes ? "removed" : (keeps ? "keeping" : "shunted"), id);
  if (!answer.json.contains("live")) return 0;
  if (answer.json["live"].get<bool>()) {
    fmt::print("the flow is live, and is {} from now on\n", keeps ? "whole" : "cut off");
  } else {
    fmt::print("the flow is not live; {}\n", keeps ? "no cutoff will apply if it comes"
                                                   : "it will be cut off if it comes to a cutoff");
  }
  return 0;
}

}  // namespace

std::string end_text(const Json& flow, const std::string& side) {
  std::string text = flow[side];
  if (const Json& port = flow[side + "_port"]; !port.is_null())
    text = fmt::format("{}:{}", text.find(':') == std::string::npos ? text : "[" + text + "]",
                       port.get<int>());
  if (const auto label = flow.find(side + "_name"); label != flow.end() && label->is_string())
    text += fmt::format(" ({})", config::printable(label->get<std::string>()));
  return text;
}

int flows(const Options& options) {
  const std::vector<std::string>& words = options.flow_words;
  Json request{{"command", "flows"}, {"top", options.top}};
  if (!words.empty()) request["id"] = id_of(words);
  const Answer answer = ask(options.socket, request);
  if (!words.empty() && answer.json.at("flows").empty())
    throw std::runtime_error("no live flow has the Community ID " + id_of(words));
  constexpr const char* row = "{:>15} {:>11} {:>5}  {:<22} {:<22} {:<30} {}\n";
  if (!options.json)
    fmt::print(row, "BYTES", "PACKETS", "PROTO", "SOURCE", "DESTINATION", "COMMUNITY ID",
               "SERVER NAME");
  for (const Json& flow : answer.json.at("flows")) {
    const auto both = [&](const std::string& unit) {
      return grouped(flow["src_" + unit].get<std::uint64_t>() +
                     flow["dst_" + unit].get<std::uint64_t>());
    };
    const auto text = [&](const char* key) {
      return flow[key].is_null() ? "-" : config::printable(flow[key].get<std::string>());
    };
    if (options.json) {
      fmt::print("{}\n", flow.dump(-1, ' ', true));
    } else {
      fmt::print(row, both("bytes"), both("packets"), flow["proto"].get<int>(),
                 end_text(flow, "src"), end_text(flow, "dst"), text("community_id"),
                 text("server_name"));
    }
  }
  return 0;
}

int shunt(const Options& options) { return shunt_or_keep(options, false); }
int keep(const Options& options) { return shunt_or_keep(options, true); }

}  // namespace ringpipe::cli
