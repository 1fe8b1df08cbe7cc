// A flow's record as a line of JSON.
#include <utility>

#include <fmt/compile.h>

#include "config/text.hpp"
#include "stages/flows/address_labels.hpp"
#include "stages/flows/record_fields.hpp"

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

// Appends each kind of value as JSON.
struct JsonValue {
  const FlowRecord& record;
  std::string& text;

  void operator()(field::Absent /*nothing*/) const {}
  void operator()(field::Null /*nothing*/) const { text += "null"; }
  void operator()(std::uint64_t number) const {
    const fmt::format_int digits{number};
    text.append(digits.data(), digits.size());
  }
  void operator()(field::Date date) const { append_time(date.time, text); }
  void operator()(field::Address address) const { quote(to_text(*address.bytes, address.family)); }
  void operator()(field::Text raw) const { append_string(raw.bytes, false, text); }
  void operator()(field::Choice choice) const {
    choice.name.empty() ? (*this)(field::Null{}) : quote(choice.name);
  }
  void operator()(const CommunityId& id) const { quote(to_text(id)); }
  void operator()(bool flag) const { text += flag ? "true" : "false"; }
  void operator()(field::Port port) const { append_port(port.id); }
  void operator()(field::Interface interface) const {
    text_or_null(interface.number != 0 ? interface_names.text_of(interface.number).data() : "");
  }
  void operator()(field::Label label) const {
    text_or_null(address_labels.at(*label.address, record.key.family, record.began));
  }
  void operator()(field::Outputs /*all*/) const {
    text += '[';
    each_output([&](config::PortId output) {
      if (!text.ends_with('[')) text += ',';
      append_port(output);
    });
    text += ']';
  }
  void operator()(field::Dropped /*all*/) const {
    const bool has_any = record.has_tallies(tally_tag::repeated_duplicates, tally_tag::first_sent);
    by_reason([&](std::size_t reason) { return has_any ? record.dropped(reason) : 0; });
  }
  void operator()(field::Sent /*all*/) const {
    text += '{';
    each_output([&](config::PortId output) {
      begin_port_member(output);
      (*this)(record.sent(output));
    });
    text += '}';
  }
  void operator()(field::Lost /*all*/) const {
    text += '{';
    each_output([&](config::PortId output) {
      if (!record.has_lost(output)) return;
      begin_port_member(output);
      by_reason([&](std::size_t reason) { return record.lost(output, reason); });
    });
    text += '}';
  }

  void text_or_null(std::string_view name) const {
    name.empty() ? (*this)(field::Null{}) : append_string(name, config::is_utf8(name), text);
  }
  template <typename Visit>
  void each_output(Visit visit) const {
    for (config::PortSet rest = record.outputs; rest != 0; rest &= rest - 1)
      visit(std::countr_zero(rest));
  }
  template <typename Count>
  void by_reason(Count count_of) const {
    text += '{';
    for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
      if (const std::uint64_t count = count_of(reason); count != 0)
        member(drop_reasons[reason].name, count);
    }
    text += '}';
  }
  void append_port(config::PortId id) const {
    append_string(record.port_names->at(id), true, text);
  }
  void begin_port_member(config::PortId id) const {
    if (!text.ends_with('{')) text += ',';
    append_port(id);
    text += ':';
  }
  // Appends a member to the object that is being written.
  void member(std::string_view name, const field::Value& value) const {
    if (!text.ends_with('{')) text += ',';
    quote(name);
    text += ':';
    std::visit(*this, value);
  }
  // For text that needs no escaping.
  void quote(std::string_view plain) const { (text += '"').append(plain) += '"'; }
};

}  // namespace

void append_json(const FlowRecord& record, std::string& text) {
  text += '{';
  for (const RecordField& field : record_fields) {
    const field::Value value = field.name.empty() ? field::Absent{} : field.value(record);
    if (!std::holds_alternative<field::Absent>(value))
      JsonValue{record, text}.member(field.name, value);
  }
  text += '}';
}

}  // namespace ringpipe
