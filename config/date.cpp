#include "config/date.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <ctime>

#include <fmt/core.h>

#include "config/text.hpp"

namespace ringpipe::config {
namespace {

constexpr std::int64_t second = 1'000'000'000, day = 86'400;
constexpr const char* digits = "0123456789";

// Takes ".5" or ",5" off the front.
std::int64_t take_fraction(std::string_view& rest) {
  if (rest.size() < 2 || (rest[0] != '.' && rest[0] != ',')) return 0;
  const std::size_t end = std::min(rest.find_first_not_of(digits, 1), rest.size());
  std::string nine{rest.substr(1, end - 1)};
  nine.resize(9, '0');
  rest.remove_prefix(end);
  return std::stoll(nine);
}

std::optional<std::uint64_t> in_nanoseconds(std::int64_t seconds, std::int64_t fraction) {
  if (seconds < 0 || seconds > 9'000'000'000) return std::nullopt;
  return seconds * second + fraction;
}

// Seconds since 1970, or a span such as 45m or 1h30m.
std::optional<std::uint64_t> parse_number(std::string_view text, std::uint64_t now) {
  constexpr std::size_t digits_of_a_date = 10;
  constexpr auto units = std::to_array<std::pair<std::string_view, double>>(
      {{"ms", 1e-3}, {"min", 60}, {"s", 1}, {"m", 60}, {"h", 3600}, {"d", day}, {"w", 7 * day}});
  if (text.ends_with(" ago")) text.remove_suffix(4);
  if (text.starts_with('@') || text.starts_with('-')) text.remove_prefix(1);
  double span = 0;
  for (bool is_first = true; is_first || !text.empty(); is_first = false) {
    const std::size_t length = std::min(text.find_first_not_of(digits), text.size());
    if (length == 0 || length > digits_of_a_date) return std::nullopt;
    const std::int64_t whole = std::stoll(std::string{text.substr(0, length)});
    text.remove_prefix(length);
    const std::int64_t fraction = take_fraction(text);
    if (is_first && text.empty() && length >= digits_of_a_date - 1)
      return in_nanoseconds(whole, fraction);
    text = trim(text);
    const auto* const unit =
        std::ranges::find_if(units, [&](const auto& it) { return text.starts_with(it.first); });
    if (unit == units.end()) return std::nullopt;
    span += static_cast<double>(whole * second + fraction) * unit->second;
    text = trim(text.substr(unit->first.size()));
  }
  return span < static_cast<double>(now) ? now - std::llround(span) : 0;
}

// `rest` is a zone, or nothing. None for a day that its month does not have.
std::optional<std::int64_t> seconds_of(std::tm date, std::string_view rest) {
  std::string zone = lower_case(trim(rest));
  for (const std::string_view name : {"utc", "gmt", "z"}) {
    if (zone.starts_with(name))
      zone = zone.size() == name.size() ? "+00" : zone.substr(name.size());
  }
  std::tm offset{};
  const char* const end = zone.empty() ? "" : strptime(zone.c_str(), "%z", &offset);
  const int wanted_day = date.tm_mday;
  date.tm_isdst = -1;
  const std::int64_t seconds = zone.empty() ? std::mktime(&date) : timegm(&date) - offset.tm_gmtoff;
  if (end == nullptr || *end != '\0' || date.tm_mday != wanted_day) return std::nullopt;
  return seconds;
}

std::string formatted(std::uint64_t time, const char* format) {
  const auto seconds = static_cast<std::time_t>(time / second);
  std::tm date{};
  std::array<char, 64> text{};
  return {text.data(), std::strftime(text.data(), text.size(), format, gmtime_r(&seconds, &date))};
}

}  // namespace

std::optional<std::uint64_t> parse_date(std::string_view text, std::uint64_t now) {
  const std::string word{trim(text)};
  if (lower_case(word) == "now") return now;
  if (const std::optional<std::uint64_t> time = parse_number(lower_case(word), now)) return time;
  const auto now_seconds = static_cast<std::time_t>(now / second);
  for (const std::string_view format :
       {"%Y-%m-%dT%T", "%Y-%m-%d %T", "%Y-%m-%d-%T", "%Y-%m-%dT%R", "%Y-%m-%d %R", "%Y-%m-%d",
        "%Y/%m/%d %T", "%m/%d/%Y-%T", "%Y%m%dT%H%M%S", "%b %d, %Y %T", "%b %d, %Y @ %T",
        "%a, %d %b %Y %T", "%b %d %T", "%T", "%R"}) {
    std::tm date{};
    localtime_r(&now_seconds, &date);
    date.tm_hour = date.tm_min = date.tm_sec = 0;
    const char* const end = strptime(word.c_str(), format.data(), &date);
    if (end == nullptr) continue;
    std::string_view rest{end};
    const std::int64_t fraction = take_fraction(rest);
    std::optional<std::int64_t> seconds = seconds_of(date, rest);
    if (!seconds) continue;
    // What names no day, or no year, means the last one that has been.
    if (*seconds > now_seconds && format.size() == 2) *seconds -= day;
    if (*seconds > now_seconds + day && format == "%b %d %T") {
      --date.tm_year;
      seconds = seconds_of(date, rest);
    }
    return in_nanoseconds(seconds.value_or(-1), fraction);
  }
  return std::nullopt;
}

std::string date_text(std::uint64_t time, int places) {
  return formatted(time, "%FT%T") +
         fmt::format(".{:09}", time % second).substr(0, places == 0 ? 0 : 1 + places) + "Z";
}

std::string compact_date_text(std::uint64_t time) { return formatted(time, "%Y%m%dT%H%M%SZ"); }

}  // namespace ringpipe::config
