#include "config/name_list.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include "config/address.hpp"
#include "config/limits.hpp"
#include "config/list_text.hpp"
#include "config/problem.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

constexpr std::string_view delimiters = ",;\t|";

// Numbers, addresses, times and URLs have dots too.
bool looks_like_name(std::string_view cell) {
  if (cell.ends_with('.')) cell.remove_suffix(1);
  const std::size_t dot = cell.rfind('.');
  return dot != std::string_view::npos && dot + 1 != cell.size() &&
         std::isdigit(static_cast<unsigned char>(cell[dot + 1])) == 0 &&
         cell.find_first_of(":/@ ") == std::string_view::npos;
}

bool is_address(std::string_view cell) {
  return parse_address(cell.substr(0, cell.find('%'))).has_value();
}

// Finds the header's cell that announces the names, if one does.
std::optional<std::size_t> column_of_names(const Cells& header) {
  for (const std::string_view title :
       {"servername", "sni", "domain", "domainname", "domains", "fqdn", "hostname", "host"}) {
    const auto cell = std::ranges::find_if(header, [&](std::string_view text) {
      std::string letters = lower_case(text);
      std::erase_if(letters,
                    [](char letter) { return letter == '_' || letter == '-' || letter == ' '; });
      return letters == title;
    });
    if (cell != header.end()) return cell - header.begin();
  }
  return std::nullopt;
}

class NameReader {
 public:
  // Throws std::invalid_argument.
  void read(std::string_view line, int number) {
    // Some feeds write their header as a comment.
    if (!has_rows_ && !column_ && line.starts_with('#') &&
        line.find_first_of(".:") == std::string_view::npos) {
      split_cells(line.substr(1), ",", cells_);
      if (cells_.size() > 1) column_ = column_of_names(cells_);
    }
    if (column_ && line.substr(0, line.find('#')).find(delimiter_) != std::string_view::npos &&
        read_named_column(line))
      return;
    split_cells(line, delimiters, cells_);
    if (std::ranges::all_of(cells_, &std::string_view::empty)) return;
    if (const std::optional<Indicator> indicator = zeek_indicator(cells_)) {
      has_rows_ = true;
      if (indicator->type == "DOMAIN") add(indicator->value);
    } else if (has_rows_ || !read_header(line, number)) {
      has_rows_ = true;
      if (cells_.size() == 1 && cells_.front().find('.') == std::string_view::npos)
        refuse_row_behind_comment(line);
      read_words();
    }
  }

  // An error page that was saved in place of the list must not pass for a title. 0 if none did.
  [[nodiscard]] int line_of_title_without_rows() const {
    return has_rows_ || column_ ? 0 : title_line_;
  }

  std::vector<std::string> names;

 private:
  void add(std::string_view name) { names.push_back(parse_server_name(name)); }

  // A title, a spreadsheet's "sep=;" and the columns' names.
  bool read_header(std::string_view line, int number) {
    constexpr int most_header_lines = 3;
    const std::optional<std::size_t> column = column_of_names(cells_);
    const bool has_dot = std::ranges::any_of(cells_, [](std::string_view cell) {
      return cell.find_first_of(".:") != std::string_view::npos;
    });
    const std::size_t delimiter = line.substr(0, line.find('#')).find_first_of(delimiters);
    const bool is_one_word =
        cells_.size() == 1 && cells_.front().find(' ') == std::string_view::npos;
    // "a.example,host" is a row, but "host,meta.source" is a header.
    const bool is_header =
        column ? *column == 0 || !looks_like_name(cells_.front()) : !has_dot && !is_one_word;
    if (!is_header || (column_ && has_dot) || ++header_lines_ > most_header_lines) return false;
    refuse_row_behind_comment(line);
    if (cells_.size() == 1 && !column && title_line_ == 0) title_line_ = number;
    if (cells_.size() > 1 && delimiter != std::string_view::npos) {
      column_ = column;
      delimiter_ = line[delimiter];
    }
    return true;
  }

  // False if the cell holds something that the rest of the line has to explain.
  bool read_named_column(std::string_view line) {
    split_cells(line, {&delimiter_, 1}, cells_, delimiter_ == ';' && column_ != 0U);
    const std::size_t column = column_.value_or(0);
    if (column >= cells_.size()) return false;
    has_rows_ = true;
    if (!cells_[column].empty() && !is_address(cells_[column])) add(cells_[column]);
    return true;
  }

  // With no header to go by, the line's names are known by their look.
  void read_words() {
    words_.clear();
    for (std::string_view cell : cells_) {
      while (!cell.empty()) {
        const std::string_view word = cell.substr(0, cell.find_first_of(" \"[]"));
        if (!word.empty()) words_.push_back(word);
        cell.remove_prefix(std::min(word.size() + 1, cell.size()));
      }
    }
    if (words_.empty()) return;
    if (words_.size() == 1) return add(words_.front());
    found_.clear();
    std::ranges::copy_if(words_, std::back_inserter(found_), looks_like_name);
    // A hosts file has any number of names after an address, and starts with such as localhost.
    const bool is_hosts_line =
        is_address(words_.front()) &&
        (found_.empty() || words_.size() == found_.size() + 1 || cells_.size() == 1);
    if (found_.size() > 1 && found_.size() != words_.size() && !is_hosts_line) {
      throw std::invalid_argument(
          fmt::format("this line has two names among other columns, {} and {}; keep one column, or "
                      "call the right one \"domain\" in a header",
                      quote(found_[0]), quote(found_[1])));
    }
    if (found_.empty() && !is_hosts_line)
      throw std::invalid_argument("this line has no server name like example.com or *.example.com");
    for (const std::string_view name : found_) add(name);
  }

  Cells cells_, words_, found_;
  std::optional<std::size_t> column_;
  char delimiter_ = ',';
  int header_lines_ = 0, title_line_ = 0;
  bool has_rows_ = false;
};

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
  NameReader reader;
  Problems problems;
  for (int number = 1; !text.empty() && problems.count() < most_problems; ++number) {
    try {
      reader.read(take_line(text), number);
    } catch (const std::invalid_argument& error) {
      problems.add({file, number, 1}, error.what());
    }
    if (reader.names.size() > limits::server_names)
      throw Error({file, number, 1},
                  "more names than the limit of " + std::to_string(limits::server_names));
  }
  if (const int line = reader.line_of_title_without_rows(); line != 0)
    problems.add({file, line, 1}, "this line has no server name, and none follows");
  problems.throw_if_any();
  return std::move(reader.names);
}

}  // namespace ringpipe::config
