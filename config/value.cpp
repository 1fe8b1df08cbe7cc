#include "config/value.hpp"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdlib>

#include <fmt/format.h>

#include "config/limits.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

struct Fault {
  Place place;
  std::string message;
};

}  // namespace

void Value::fail(std::string_view message) const { throw Fault{place(), std::string{message}}; }

void Value::expected(std::string_view what) const {
  std::string found = "nothing";
  if (node_.kind == Node::Kind::scalar) found = quote(text());
  if (node_.kind == Node::Kind::list) found = node_.items.empty() ? "an empty list" : "a list";
  if (is_map()) found = "a map";
  fail(fmt::format("{} must be {}, not {}", quote(key_), what, found));
}

void Value::attempt(const ValueReader& read) const {
  try {
    read(*this);
  } catch (const Fault& fault) {
    document_.problems.add(fault.place, fault.message);
  }
}

bool Value::has(std::string_view key) const {
  return std::any_of(node_.entries.begin(), node_.entries.end(),
                     [&](const Node::Entry& entry) { return entry.key->text == key; });
}

std::string Value::text() const {
  if (node_.kind != Node::Kind::scalar) expected("a single value");
  if (node_.text.find('\0') != std::string::npos) fail("a value cannot hold a NUL character");
  if (node_.line == 0) return node_.text;
  std::string expanded;
  std::string_view rest = node_.text;
  for (std::size_t start = 0; (start = rest.find("${")) != std::string_view::npos;) {
    expanded += rest.substr(0, start);
    if (start > 0 && rest[start - 1] == '$') {
      expanded += '{';
      rest.remove_prefix(start + 2);
      continue;
    }
    const std::size_t end = rest.find('}', start);
    if (end == std::string_view::npos)
      fail("\"${\" has no \"}\"; write \"$${\" for the text itself");
    const std::string_view reference = rest.substr(start + 2, end - start - 2);
    const std::size_t fallback = reference.find(":-");
    const std::string variable{reference.substr(0, fallback)};
    const char* const setting = std::getenv(variable.c_str());
    if (fallback != std::string_view::npos && (setting == nullptr || *setting == '\0')) {
      expanded += reference.substr(fallback + 2);
    } else if (setting != nullptr) {
      expanded += setting;
    } else {
      fail(fmt::format("variable {} is not set; set it, or give a default as in ${{NAME:-default}}",
                       quote(variable)));
    }
    if (expanded.size() > limits::file_bytes) fail("variables make this value too long");
    rest.remove_prefix(end + 1);
  }
  return expanded += rest;
}

std::string Value::name() const {
  std::string given = text();
  if (given.empty() || given.size() > limits::name_bytes || !is_utf8(given)) {
    fail(fmt::format("a name must be 1 to {} bytes of UTF-8", limits::name_bytes));
  }
  return given;
}

std::string Value::path() const {
  std::string given = text();
  if (given.empty()) expected("a file name");
  return given == "-" || given.starts_with('/') ? given : document_.directory + given;
}

bool Value::boolean() const {
  const std::string word = node_.kind == Node::Kind::scalar ? lower_case(trim(text())) : "";
  if (word == "true" || word == "yes" || word == "on") return true;
  if (word == "false" || word == "no" || word == "off") return false;
  expected("true or false");
}

std::uint64_t Value::integer(std::uint64_t least, std::uint64_t most) const {
  std::string digits = node_.kind == Node::Kind::scalar ? text() : "";
  std::erase(digits, '_');
  const std::optional<std::uint64_t> number = parse_integer(digits);
  if (number && *number >= least && *number <= most) return *number;
  expected(fmt::format("a whole number from {} to {}", least, most));
}

std::pair<double, std::size_t> Value::quantity(const std::vector<Unit>& units,
                                               std::string_view example) const {
  const std::string word = node_.kind == Node::Kind::scalar ? lower_case(trim(text())) : "";
  double number = 0;
  const auto result = std::from_chars(word.data(), word.data() + word.size(), number);
  const std::string_view suffix = trim(result.ptr);
  for (std::size_t i = 0; i < units.size(); ++i) {
    const double amount = number * units[i].factor;
    if (suffix == units[i].suffix && amount > 0 && amount < 1e18) return {amount, i};
  }
  expected(example);
}

std::chrono::nanoseconds Value::duration() const {
  const std::vector<Unit> units{{"ns", 1},   {"us", 1e3},   {"ms", 1e6},  {"s", 1e9},
                                {"m", 6e10}, {"min", 6e10}, {"h", 36e11}, {"d", 864e11}};
  const double length = quantity(units, "a time with its unit, like 50ms, 10s or 1h").first;
  return std::chrono::nanoseconds{std::max(1LL, std::llround(length))};
}

std::uint64_t Value::byte_count() const {
  const std::vector<Unit> units{
      {"", 1},      {"b", 1},        {"kb", 1e3},      {"mb", 1e6},      {"gb", 1e9},
      {"tb", 1e12}, {"tib", 0x1p40}, {"kib", 1 << 10}, {"mib", 1 << 20}, {"gib", 1 << 30}};
  const double bytes = quantity(units, "a size, like 100MB or 1GiB").first;
  return std::max<std::uint64_t>(1, static_cast<std::uint64_t>(bytes));
}

std::size_t Value::choice(const std::vector<std::string_view>& words) const {
  const std::string word = text();
  const auto found = std::find(words.begin(), words.end(), lower_case(trim(word)));
  if (found != words.end()) return found - words.begin();
  fail(fmt::format("unknown value {} for {}{}", quote(word), quote(key_), suggestion(word, words)));
}

std::string Value::canonical(std::initializer_list<std::string_view> except_keys) const {
  if (node_.kind == Node::Kind::scalar) {
    const std::optional<std::uint64_t> number = parse_integer(text());
    return number ? std::to_string(*number) : fmt::format("{}'{}", text().size(), text());
  }
  std::vector<std::string> parts;
  for (const Tree& item : node_.items) parts.push_back(Value{*item, document_, key_}.canonical());
  for (const Node::Entry& entry : node_.entries) {
    if (std::ranges::count(except_keys, entry.key->text) != 0) continue;
    parts.push_back(entry.key->text + ":" + Value{*entry.value, document_, key_}.canonical());
  }
  if (is_map()) std::sort(parts.begin(), parts.end());
  return fmt::format("({})", fmt::join(parts, ","));
}

void Value::each(const ValueReader& read) const {
  if (node_.kind != Node::Kind::list && !is_empty()) return attempt(read);
  if (node_.items.empty()) expected("a value or a list of values");
  for (const Tree& item : node_.items) {
    // A list within a list is how an alias adds its items to others.
    Value{*item, document_, key_}.attempt([&](const Value& value) { value.each(read); });
  }
}

void Value::entries(const std::function<void(const Value&, const Value&)>& read) const {
  if (!is_map()) expected("a map of keys and values");
  for (const Node::Entry& entry : node_.entries) {
    // yaml-cpp places a missing value at whatever follows it.
    const Node blank{Node::Kind::empty, entry.key->line, entry.key->column};
    const Node& value = entry.value->kind == Node::Kind::empty ? blank : *entry.value;
    Value{*entry.key, document_, key_}.attempt([&](const Value& key) {
      read(key, {value, document_, entry.key->text});
    });
  }
}

void Value::as_key(const ValueReader& read) const {
  const Node blank{Node::Kind::empty, node_.line, node_.column};
  read({blank, document_, node_.text});
}

bool Value::fields(std::string_view where, const std::vector<Field>& known) const {
  if (extra_ != nullptr) {
    std::vector<Field> all = known;
    all.insert(all.end(), extra_->begin(), extra_->end());
    return Value{node_, document_, key_}.fields(where, all);
  }
  std::vector<std::string_view> keys;
  keys.reserve(known.size());
  for (const Field& field : known) keys.push_back(field.key);
  bool misspelt = false;
  entries([&](const Value& key, const Value& /*value*/) {
    const std::string& word = key.node_.text;
    if (word.starts_with("x-") || std::find(keys.begin(), keys.end(), word) != keys.end()) return;
    misspelt = true;
    key.fail(fmt::format("unknown key {} in {}{}", quote(word), where, suggestion(word, keys)));
  });
  for (const Field& field : known) {
    if (has(field.key)) {
      entries([&](const Value& key, const Value& value) {
        if (key.node_.text == field.key) field.read(value);
      });
    } else if (field.required && !misspelt) {
      document_.problems.add(place(), fmt::format("{} needs {}", where, quote(field.key)));
    }
  }
  return !misspelt;
}

}  // namespace ringpipe::config
