#include "config/interface_list.hpp"

#include <fnmatch.h>
#include <net/if.h>

#include "config/list_file.hpp"

namespace ringpipe::config {
namespace {

using Kind = InterfaceLine::Kind;

// `ip link` shows a veth as "veth1@if7".
std::string parse_pattern(std::string_view text) {
  if (text.ends_with(':')) text.remove_suffix(1);
  if (const std::size_t at = text.rfind("@if");
      at != std::string_view::npos && at != 0 && parse_integer(text.substr(at + 3)))
    text = text.substr(0, at);
  constexpr std::size_t longest_pattern = 200;
  if (text.empty() || text.find_first_of(" \t/,") != std::string_view::npos ||
      text.size() > (is_pattern(text) ? longest_pattern : IFNAMSIZ - 1))
    throw std::invalid_argument(
        quote(text) +
        " is neither an interface's name, of 1 to 15 bytes, nor a pattern like veth*");
  if (text.starts_with('!'))
    throw std::invalid_argument(R"(to leave an interface out, put "skip NAME" above the patterns)");
  if (printable(text) != text || (text.find('[') != text.npos && text.find(']') == text.npos))
    throw std::invalid_argument(quote(text) + " has a control character or an open bracket");
  if (text == "any") throw std::invalid_argument(R"(in a list, write "any" as "*")");
  return std::string{text};
}

InterfaceLine parse_line(std::string_view line) {
  const std::string_view word = line.substr(0, line.find_first_of(" \t"));
  const std::string_view rest = trim(line.substr(word.size()));
  if (rest.empty() && (word == "hold" || word == "skip" || word == "peer"))
    throw std::invalid_argument(quote(word) + " needs something after it");
  if (rest.empty()) return {Kind::read, parse_pattern(word)};
  if (word == "hold" || word == "skip")
    return {word == "hold" ? Kind::hold : Kind::skip, parse_pattern(rest)};
  if (word != "peer")
    throw std::invalid_argument(quote(line) +
                                R"( is not one name or pattern, alone or after "skip" or "hold")");
  const std::optional<Prefix> address = parse_address(rest);
  if (!address) throw std::invalid_argument(quote(rest) + " is not an IPv4 or IPv6 address");
  return {Kind::peer, {}, address->address};
}

std::vector<InterfaceLine> parse_file(std::string_view text, const std::string& file) {
  Cells cells;
  return parse_lines<InterfaceLine>(text, file, "lines", [&](std::string_view line, auto& lines) {
    split_cells(line, "", cells);
    if (!cells.front().empty()) lines.push_back(parse_line(cells.front()));
  });
}

}  // namespace

bool is_pattern(std::string_view text) { return text.find_first_of("*?[") != std::string::npos; }

bool matches_pattern(const std::string& pattern, const char* name) {
  return pattern == name || (is_pattern(pattern) && fnmatch(pattern.c_str(), name, 0) == 0);
}

std::vector<InterfaceLine> read_interface_list(const Value& value, std::vector<ListFile>& files) {
  std::vector<InterfaceLine> lines;
  const auto read_file = [&](const Value& path) {
    const std::vector<InterfaceLine> more = read_list_file(path, "list of interfaces", parse_file);
    files.push_back({path.path(), more.size()});
    lines.insert(lines.end(), more.begin(), more.end());
  };
  value.each([&](const Value& item) {
    if (item.is_map()) {
      item.fields("a list of interfaces", {{"file", read_file, true}});
      return;
    }
    try {
      lines.push_back(parse_line(trim(item.text())));
    } catch (const std::invalid_argument& error) {
      item.fail(error.what());
    }
  });
  return lines;
}

}  // namespace ringpipe::config
