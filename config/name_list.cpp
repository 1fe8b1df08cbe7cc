#include "config/name_list.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "config/address.hpp"
#include "config/limits.hpp"
#include "config/problem.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

// The line's first column that has a dot and is neither an address nor a number.
std::string_view name_column(std::string_view line) {
  constexpr std::string_view separators = " \t,;\"";
  while (!line.empty()) {
    const std::string_view cell = line.substr(0, line.find_first_of(separators));
    if (cell.find('.') != std::string_view::npos &&
        cell.find_first_not_of("0123456789.") != std::string_view::npos)
      return cell;
    line.remove_prefix(std::min(cell.size() + 1, line.size()));
  }
  return {};
}

}  // namespace

std::string parse_server_name(std::string_view text) {
  constexpr std::size_t longest = 253;
  std::string name = lower_case(trim(text));
  if (name == "*") return ".";
  if (name.ends_with('.')) name.pop_back();
  if (name.starts_with("*.")) name.erase(0, 1);
  const bool is_plain = std::ranges::all_of(name, [](unsigned char letter) {
    return std::isalnum(letter) != 0 || letter == '.' || letter == '-' || letter == '_';
  });
  if (is_plain && !name.empty() && name.size() <= longest && !name.ends_with('.') &&
      name.find("..") == std::string::npos) {
    return name;
  }
  const bool is_ascii =
      std::ranges::all_of(name, [](unsigned char letter) { return letter < 0x80; });
  throw std::invalid_argument(quote(text) +
                              " is not a server name like example.com or *.example.com" +
                              (is_ascii ? "" : "; write an international name in its xn-- form"));
}

std::vector<std::string> parse_name_list(std::string_view text, const std::string& file) {
  constexpr std::size_t most_problems = 10;
  std::vector<std::string> names;
  Problems problems;
  bool may_be_header = true;
  for (int number = 1; !text.empty() && problems.count() < most_problems; ++number) {
    std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    line = trim(line.substr(0, line.find('#')));
    if (line.empty()) continue;
    const std::size_t separator = line.find_first_of(" \t,;\"");
    const bool has_columns = separator != std::string_view::npos;
    const std::string_view name = has_columns ? name_column(line) : line;
    const bool is_header =
        std::exchange(may_be_header, false) && line.find_first_of(",;\t") != std::string_view::npos;
    // A hosts file starts with names such as localhost.
    if (name.empty() && (is_header || parse_address(line.substr(0, separator)))) continue;
    try {
      names.push_back(parse_server_name(name.empty() ? line : name));
    } catch (const std::invalid_argument& error) {
      problems.add({file, number, 1}, error.what());
    }
    if (names.size() > limits::server_names)
      throw Error({file, number, 1},
                  "more names than the limit of " + std::to_string(limits::server_names));
  }
  problems.throw_if_any();
  return names;
}

}  // namespace ringpipe::config
