#include "config/label_list.hpp"

#include <algorithm>
#include <utility>

#include "config/date.hpp"
#include "config/list_file.hpp"

namespace ringpipe::config {
namespace {

constexpr std::size_t longest_label = 400;
constexpr std::string_view column_separators = ",;\t|";

// A spreadsheet may save its text in a Western code page.
std::string as_utf8(std::string_view text) {
  if (is_utf8(text)) return std::string{text};
  std::string converted;
  for (const char letter : text) {
    const auto byte = static_cast<unsigned char>(letter);
    if (byte >= 0x80) converted += static_cast<char>(0xc0 | byte >> 6);
    converted += static_cast<char>(byte >= 0x80 ? 0x80 | (byte & 0x3f) : byte);
  }
  return converted;
}

// Takes a last word such as "since=2026-01-05T10:00:00Z" off the line.
std::optional<std::uint64_t> take_time(std::string_view& line, std::string_view key) {
  const std::size_t space = line.find_last_of(" \t");
  if (space == std::string_view::npos || !line.substr(space + 1).starts_with(key))
    return std::nullopt;
  const std::string_view text = line.substr(space + 1 + key.size());
  const bool has_date = text.find('-') != std::string_view::npos;
  const std::optional<std::uint64_t> time = has_date ? parse_date(text, 0) : std::nullopt;
  if (!time) throw std::invalid_argument(quote(text) + " is not a time like 2026-01-05T10:00:00Z");
  line = trim(line.substr(0, space));
  return time;
}

// Returns the address and the label. After a space, the label is all the rest of the line.
std::pair<std::string, std::string_view> split_line(std::string_view line) {
  const std::string_view first = line.substr(0, line.find_first_of(" ,;\t|"));
  std::string_view rest = line.substr(first.size());
  Cells cells;
  const std::size_t next = rest.find_first_not_of(' ');
  if (next != std::string_view::npos && column_separators.find(rest[next]) != std::string::npos) {
    split_cells(line, rest.substr(next, 1), cells);
    const auto label = std::find_if_not(cells.begin() + 1, cells.end(),
                                        [](std::string_view cell) { return cell.empty(); });
    return {std::string{cells.front()}, label != cells.end() ? *label : ""};
  }
  std::string address{first};
  rest = trim(rest);
  if (const std::string_view mask = rest.substr(0, rest.find(' ')); netmask_length(mask) >= 8U) {
    address += fmt::format("/{}", mask);
    rest.remove_prefix(mask.size());
  }
  split_cells(rest, "", cells);
  return {address, cells.front()};
}

void add_labels(std::string_view line, std::vector<Label>& labels) {
  std::optional<std::uint64_t> until = take_time(line, "until=");
  const std::optional<std::uint64_t> since = take_time(line, "since=");
  if (!until) until = take_time(line, "until=");
  const auto [address, label] = split_line(line);
  std::vector<Prefix> prefixes;
  parse_prefixes(address, prefixes);
  if (label.empty() || label.size() > longest_label)
    throw std::invalid_argument(
        fmt::format("{} needs a label of 1 to {} bytes after it", quote(address), longest_label));
  for (const Prefix& prefix : prefixes) labels.push_back({prefix, as_utf8(label), since, until});
}

bool may_name_columns(std::string_view line) {
  const std::string_view start = line.substr(0, line.find_first_of(" ,;\t|"));
  return start.find_first_of(".:") == std::string_view::npos &&
         line.find_first_of("<0123456789") == std::string_view::npos;
}

std::vector<Label> parse_labels(std::string_view text, const std::string& file) {
  bool is_first = true;
  return parse_lines<Label>(text, file, "labels", [&](std::string_view line, auto& labels) {
    line = trim(line);
    if (line.find_first_not_of(column_separators) == std::string::npos || line[0] == '#') return;
    if (!std::exchange(is_first, false) || !may_name_columns(line)) add_labels(line, labels);
  });
}

}  // namespace

void read_names(const Value& map, Config& config) {
  const auto read_file = [&](const Value& path) {
    config.names =
        std::make_shared<std::vector<Label>>(read_list_file(path, "list of labels", parse_labels));
    config.list_files.push_back({path.path(), config.names->size()});
  };
  map.fields("\"names\"", {{"file", read_file, true}});
}

}  // namespace ringpipe::config
