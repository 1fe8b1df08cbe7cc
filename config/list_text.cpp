#include "config/list_text.hpp"

#include <algorithm>
#include <array>

#include <fmt/core.h>

#include "config/problem.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

using namespace std::string_view_literals;

void refuse_archive(std::string_view bytes, const std::string& file) {
  struct Archive {
    std::string_view magic, name, tool;
  };
  constexpr auto archives = std::to_array<Archive>({{"PK\3\4", "zip, or is a spreadsheet", "unzip"},
                                                    {"\x1f\x8b", "gzip", "gunzip"},
                                                    {"\x28\xb5\x2f\xfd", "zstd", "unzstd"},
                                                    {"\xfd\x37zXZ\0"sv, "xz", "unxz"},
                                                    {"BZh91AY", "bzip2", "bunzip2"}});
  for (const Archive& archive : archives) {
    if (!bytes.starts_with(archive.magic)) continue;
    throw Error({file, 1, 1},
                fmt::format("this file is compressed with {}; unpack it with {}, and name the text "
                            "or CSV file",
                            archive.name, archive.tool));
  }
}

void refuse_other_syntax(std::string_view text, const std::string& file) {
  for (int number = 1; !text.empty(); ++number) {
    const std::string_view line = trim(take_line(text));
    if (line.starts_with('{') || line == "[" || line.starts_with("[{") ||
        (line.starts_with("[\"") && !line.ends_with(']'))) {
      throw Error({file, number, 1},
                  "this file is JSON; write its entries one on each line, as with "
                  "jq -r '.prefixes[].ip_prefix'");
    }
    if (line.starts_with("||") && line.find('^') != std::string_view::npos) {
      throw Error({file, number, 1},
                  "this file has adblock syntax; get the list in its hosts or domains format, or "
                  "write ||example.com^ as two lines, example.com and *.example.com");
    }
  }
}

}  // namespace

std::string list_text(std::string bytes, const std::string& file) {
  constexpr std::size_t head = 64 << 10;
  refuse_archive(bytes, file);
  std::string text = normalise_text(std::move(bytes));
  refuse_other_syntax(std::string_view{text}.substr(0, head), file);
  return text;
}

std::string_view take_line(std::string_view& text) {
  const std::string_view line = text.substr(0, text.find('\n'));
  text.remove_prefix(std::min(line.size() + 1, text.size()));
  for (std::size_t at = 0; (at = line.find("//", at)) != std::string_view::npos; at += 2) {
    const bool is_quoted = std::ranges::count(line.substr(0, at), '"') % 2 != 0;
    if (!is_quoted && (at == 0 || line[at - 1] == ' ' || line[at - 1] == '\t'))
      return line.substr(0, at);
  }
  return line;
}

void split_cells(std::string_view line, std::string_view separators, Cells& cells,
                 bool may_start_empty) {
  cells.clear();
  std::size_t start = 0;
  bool quoted = false;
  for (std::size_t at = 0; at <= line.size(); ++at) {
    const char letter = at == line.size() ? '#' : line[at];
    quoted = at != line.size() && quoted != (letter == '"');
    // Between cells a semicolon has no space before it.
    const bool starts_comment =
        letter == '#' || (letter == ';' && (at == 0 ? !may_start_empty
                                                    : line[at - 1] == ' ' || line[at - 1] == '\t'));
    if (quoted || (!starts_comment && std::ranges::count(separators, letter) == 0)) continue;
    std::string_view cell = trim(line.substr(start, at - start));
    if (cell.size() > 1 && cell.starts_with('"') && cell.ends_with('"'))
      cell = trim(cell.substr(1, cell.size() - 2));
    cells.push_back(cell);
    start = at + 1;
    if (starts_comment) break;
  }
}

void refuse_row_behind_comment(std::string_view line) {
  const std::string_view comment = line.substr(std::min(line.find('#'), line.size()));
  if (comment.find('.', comment.find_first_of(",;\t")) != std::string_view::npos)
    throw std::invalid_argument(
        "a # begins a comment, which hides the rest of this row; put its cell in double quotes");
}

std::optional<Indicator> zeek_indicator(const Cells& cells) {
  constexpr std::string_view prefix = "Intel::";
  for (std::size_t i = 1; i < cells.size(); ++i) {
    if (cells[i].starts_with(prefix))
      return Indicator{cells[i - 1], cells[i].substr(prefix.size())};
  }
  return std::nullopt;
}

}  // namespace ringpipe::config
