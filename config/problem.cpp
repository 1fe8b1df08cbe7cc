#include "config/problem.hpp"

#include <algorithm>
#include <numeric>

#include <fmt/format.h>

#include "config/text.hpp"

namespace ringpipe::config {
namespace {

constexpr std::size_t most_problems = 200;

std::size_t edit_distance(std::string_view left, std::string_view right) {
  std::vector<std::size_t> row(right.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : left) {
    std::size_t diagonal = row[0]++;
    for (std::size_t i = 0; i < right.size(); ++i) {
      const std::size_t replaced = diagonal + (letter == right[i] ? 0 : 1);
      diagonal = row[i + 1];
      row[i + 1] = std::min({replaced, row[i] + 1, diagonal + 1});
    }
  }
  return row.back();
}

}  // namespace

std::string located(const Place& place, std::string_view message) {
  if (place.file.empty()) return std::string{message};
  if (place.line == 0) return fmt::format("{}: {}", printable(place.file), message);
  return fmt::format("{}:{}:{}: {}", printable(place.file), place.line, place.column, message);
}

void Problems::add(const Place& place, std::string_view message) {
  found_.emplace_back(std::pair{place.line, place.column}, located(place, message));
  if (found_.size() >= most_problems) throw_if_any();
}

void Problems::throw_if_any() {
  if (found_.empty()) return;
  std::stable_sort(found_.begin(), found_.end(),
                   [](const auto& left, const auto& right) { return left.first < right.first; });
  std::string report;
  const bool stopped_early = found_.size() >= most_problems;
  found_.erase(std::unique(found_.begin(), found_.end()), found_.end());
  for (const auto& problem : found_) report += (report.empty() ? "" : "\n") + problem.second;
  if (stopped_early) report += fmt::format("\nstopped after {} errors", most_problems);
  throw Error(report);
}

std::string quote(std::string_view text) {
  constexpr std::size_t longest = 240;
  return fmt::format("\"{}{}\"", printable(text.substr(0, longest)),
                     text.size() > longest ? "..." : "");
}

std::string suggestion(std::string_view word, const std::vector<std::string_view>& choices) {
  if (choices.empty()) return {};
  const std::string typed = lower_case(word.substr(0, 64));
  std::string_view nearest;
  std::size_t least = typed.size() < 4 ? 2 : 3;
  for (const std::string_view choice : choices) {
    const std::size_t distance = edit_distance(typed, lower_case(choice));
    if (distance >= least) continue;
    least = distance;
    nearest = choice;
  }
  if (!nearest.empty()) return fmt::format("; did you mean {}?", quote(nearest));
  return "; the choices are " + printable(fmt::format("{}", fmt::join(choices, ", ")));
}

}  // namespace ringpipe::config
