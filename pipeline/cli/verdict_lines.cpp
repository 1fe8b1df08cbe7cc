#include "pipeline/cli/verdict_lines.hpp"

#include <cmath>
#include <sstream>

#include <fmt/format.h>

#include "pipeline/status/status.hpp"

namespace ringpipe::cli {
namespace {

using Lines = std::vector<std::string>;

// `top` cuts a line at the screen's edge, so a long one is broken between words.
void add_wrapped(Lines& lines, const std::string& lead, const std::string& text) {
  constexpr std::size_t width = 80;
  std::string line = lead;
  std::istringstream words{text};
  for (std::string word; words >> word; line += " " + word) {
    if (line.size() > lead.size() && line.size() + 1 + word.size() > width)
      lines.push_back(std::exchange(line, std::string(lead.size(), ' ')));
  }
  lines.push_back(line);
}

std::string with_figures(const Json& problem) {
  std::string text = problem["text"];
  const std::string unit = problem["unit"];
  const double rate = problem["rate"];
  if (problem["total"] == 0) return text;
  if (rate == 0) return fmt::format("{} {} {}.", text, grouped(problem["total"]), unit);
  return fmt::format("{} {} {} a second, {} in all.", text,
                     rate < 1 ? fmt::format("{:.1f}", rate) : grouped(std::llround(rate)), unit,
                     grouped(problem["total"]));
}

void add_problems(Lines& lines, const Json& problems, std::size_t most) {
  const std::size_t shown = std::min(problems.size(), most);
  for (std::size_t i = 0; i < shown; ++i) {
    const Json& problem = problems[i];
    add_wrapped(lines, "  *", with_figures(problem));
    std::istringstream error{problem["error"].is_null() ? "" : problem["error"].get<std::string>()};
    for (std::string line; std::getline(error, line);) add_wrapped(lines, "     ", line);
    // Sensors that fail alike share one remedy, after the last of them.
    if (i + 1 == shown || problems[i + 1]["remedy"] != problem["remedy"])
      add_wrapped(lines, "    To do:", problem["remedy"]);
    if (!problem["command"].is_null())
      lines.push_back("    $ " + problem["command"].get<std::string>());
  }
  if (shown < problems.size())
    lines.push_back(
        fmt::format("  and {} more, which \"ringpipe status\" shows", problems.size() - shown));
}

}  // namespace

Lines verdict_lines(const Json& verdict, Detail detail) {
  const std::string level = verdict["level"];
  const char* const label = level == "ok" ? "OK:" : (level == "warning" ? "WARNING:" : "CRITICAL:");
  const bool is_brief = detail == Detail::brief;
  const Json& problems = verdict["problems"];
  const Json& earlier = verdict["earlier"];
  Lines lines;
  add_wrapped(lines, label, verdict["summary"]);
  add_problems(lines, problems, is_brief ? 3 : problems.size());
  const std::size_t most_earlier = is_brief ? (problems.empty() ? 1 : 0) : earlier.size();
  for (std::size_t i = 0; i < std::min(earlier.size(), most_earlier); ++i)
    add_wrapped(lines, "  Earlier:", with_figures(earlier[i]));
  lines.emplace_back();
  return lines;
}

Lines event_lines(const Json& events, Detail detail) {
  if (events.empty()) return {};
  const std::size_t shown = std::min<std::size_t>(events.size(), detail == Detail::brief ? 5 : 20);
  Lines lines{"", "RECENT EVENTS"};
  for (std::size_t i = events.size() - shown; i < events.size(); ++i) {
    const Json& event = events[i];
    std::string text = event["text"];
    if (event["count"] != 0)
      text += fmt::format(" {} {}.", grouped(event["count"]), event["unit"].get<std::string>());
    const std::string began = event["began"];
    add_wrapped(lines, began.substr(0, began.find('.')) + "Z ", text);
  }
  return lines;
}

}  // namespace ringpipe::cli
