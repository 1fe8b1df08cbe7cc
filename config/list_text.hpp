// What lists of addresses and of names have in common: their lines, comments and cells.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace ringpipe::config {

using Cells = std::vector<std::string_view>;

// Returns a list file's bytes as plain text. Throws Error, which says what to do, if they are an
// archive, a JSON document or adblock rules.
std::string list_text(std::string bytes, const std::string& file);

// Removes the first line from `text`, and returns it without a comment that begins with "//".
std::string_view take_line(std::string_view& text);

// Splits at the `separators` outside quotes, up to a comment: "#", or ";" after a space. At the
// start of a line ";" is a comment too, unless the line `may_start_empty`.
void split_cells(std::string_view line, std::string_view separators, Cells& cells,
                 bool may_start_empty = false);

// A row of a Zeek intelligence file.
struct Indicator {
  std::string_view value;
  std::string_view type;  // without "Intel::"
};
std::optional<Indicator> zeek_indicator(const Cells& cells);

// For a line that seems to be a header. Throws std::invalid_argument if it may be a row instead.
void refuse_row_behind_comment(std::string_view line);

}  // namespace ringpipe::config
