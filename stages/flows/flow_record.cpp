#include "stages/flows/flow_record.hpp"

#include <utility>

#include <fmt/compile.h>

namespace ringpipe {
namespace {

// Unless the text `is_utf8`, each byte past ASCII becomes the character of that number.
void append_string(std::string_view raw, bool is_utf8, std::string& text) {
  text += '"';
  for (const char letter : raw) {
    const auto byte = static_cast<std::uint8_t>(letter);
    if (byte < ' ' || byte == '"' || byte == '\\' || (byte > '~' && !is_utf8)) {
      fmt::format_to(std::back_inserter(text), "\\u{:04x}", byte);
    } else {
      text += letter;
    }
  }
  text += '"';
}

void append_time(Time time, std::string& text) {
  const auto seconds = static_cast<std::time_t>(time / second);
  std::tm date{};
  gmtime_r(&seconds, &date);
  std::array<char, 96> digits{};
  text.append(
      digits.data(),
      fmt::format_to(digits.data(), FMT_COMPILE("\"{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:09}Z\""),
                     date.tm_year + 1900, date.tm_mon + 1, date.tm_mday, date.tm_hour, date.tm_min,
                     date.tm_sec, time % second));
}

void append_number(std::string_view key, std::uint64_t number, std::string& text) {
  const fmt::format_int digits{number};
  text.append(key).append(digits.data(), digits.size());
}

void append_end(std::string_view address_key, std::string_view port_key, const Flow& flow,
                bool is_src, std::string& text) {
  text.append(address_key).append(to_text(is_src ? flow.src : flow.dst, flow.family));
  if (flow.has_ports)
    return append_number(port_key, (is_src ? flow.src_port : flow.dst_port).value(), text);
  text.append(port_key).append("null");
}

}  // namespace

void FlowJson::append(const FlowRecord& record, std::string& text) const {
  const auto string_or_null = [&](std::string_view key, std::string_view value) {
    text += key;
    value.empty() ? void(text += "null") : append_string(value, false, text);
  };
  append_time(record.first, text += R"({"start":)");
  append_time(record.last, text += R"(,"end":)");
  const std::optional<CommunityId> id = community_id(record.key, record.icmp);
  string_or_null(R"(,"community_id":)", id ? to_text(*id) : "");
  append_number(R"(,"proto":)", record.key.proto, text);
  append_end(R"(,"src":")", R"(","src_port":)", record.key, true, text);
  append_end(R"(,"dst":")", R"(","dst_port":)", record.key, false, text);
  const auto number_or_null = [&](std::string_view key, bool is_known, std::uint64_t number) {
    is_known ? append_number(key, number, text) : void(text.append(key).append("null"));
  };
  const NetworkId network = record.network;
  if (record.separate.vlan) number_or_null(R"(,"vlan":)", network.vlan != 0, network.vlan);
  if (record.separate.vni) number_or_null(R"(,"vni":)", network.has_vni != 0, network.vni);
  append_number(R"(,"src_packets":)", record.packets[0], text);
  append_number(R"(,"src_bytes":)", record.bytes[0], text);
  append_number(R"(,"dst_packets":)", record.packets[1], text);
  append_number(R"(,"dst_bytes":)", record.bytes[1], text);
  string_or_null(R"(,"server_name":)", record.name.view());

  text += R"(,"outputs":[)";
  const char* separator = "";
  for (config::PortSet rest = record.outputs; rest != 0; rest &= rest - 1)
    append_string(ports_[std::countr_zero(rest)], true, text += std::exchange(separator, ","));
  text += R"(],"dropped":{)";
  separator = "\"";
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
    if (record.dropped[reason] == 0) continue;
    text.append(std::exchange(separator, ",\"")).append(drop_reasons[reason].name);
    append_number("\":", record.dropped[reason], text);
  }
  string_or_null(R"(},"end_reason":)", record.end == FlowEnd::not_yet
                                           ? ""
                                           : flow_end_names[static_cast<std::size_t>(record.end)]);
  text += '}';
}

}  // namespace ringpipe
