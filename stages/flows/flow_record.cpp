#include "stages/flows/flow_record.hpp"

#include <utility>

#include <fmt/compile.h>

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
  const PortNames& ports;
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
  void operator()(field::Ports outputs) const {
    text += '[';
    for (config::PortSet rest = outputs.set; rest != 0; rest &= rest - 1)
      append_string(ports[std::countr_zero(rest)], true, rest == outputs.set ? text : text += ',');
    text += ']';
  }
  void operator()(field::Drops drops) const {
    text += '{';
    for (std::size_t reason = 0; reason < drops->size(); ++reason) {
      if ((*drops)[reason] != 0) member(drop_reasons[reason].name, (*drops)[reason]);
    }
    text += '}';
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

void FlowJson::append(const FlowRecord& record, std::string& text) const {
  text += '{';
  for (const RecordField& field : record_fields) {
    const field::Value value = field.name.empty() ? field::Absent{} : field.value(record);
    if (!std::holds_alternative<field::Absent>(value))
      JsonValue{ports_, text}.member(field.name, value);
  }
  text += '}';
}

}  // namespace ringpipe
