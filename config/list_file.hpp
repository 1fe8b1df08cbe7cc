// Reads a list from the file that a setting names.
#pragma once

#include <fmt/format.h>

#include "config/limits.hpp"
#include "config/list_text.hpp"
#include "config/text.hpp"
#include "config/value.hpp"

namespace ringpipe::config {

// `parse` takes the file's text and its name. `kind` is for messages, as in "address list".
template <typename Parse>
auto read_list_file(const Value& path, std::string_view kind, Parse parse) {
  const std::string file = path.path();
  try {
    return parse(list_text(read_file(file, limits::list_file_bytes), file), file);
  } catch (const Error& error) {
    path.fail(fmt::format("in this {}:\n{}", kind, error.what()));
  } catch (const std::runtime_error& error) {
    path.fail(fmt::format("cannot read the {} {}: {}", kind, quote(file), error.what()));
  }
}

// Calls `parse_line(line, items)` for each line, which adds what it holds or throws
// std::invalid_argument. Throws Error with the first few problems, or past the limit of `what`.
template <typename Item, typename ParseLine>
std::vector<Item> parse_lines(std::string_view text, const std::string& file, std::string_view what,
                              ParseLine parse_line) {
  constexpr std::size_t most_items = 250'000, most_problems = 10;
  std::vector<Item> items;
  Problems problems;
  for (int number = 1; !text.empty() && problems.count() < most_problems; ++number) {
    try {
      parse_line(take_line(text), items);
    } catch (const std::invalid_argument& error) {
      problems.add({file, number, 1}, error.what());
    }
    if (items.size() > most_items)
      throw Error({file, number, 1}, fmt::format("more {} than the limit of {}", what, most_items));
  }
  problems.throw_if_any();
  return items;
}

}  // namespace ringpipe::config
