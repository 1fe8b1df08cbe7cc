#include "config/address_list.hpp"

#include <algorithm>
#include <stdexcept>

#include <fmt/core.h>

#include "config/limits.hpp"
#include "config/list_text.hpp"
#include "config/problem.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

// Even a mistyped one. Dates, times and names are not.
bool looks_like_address(std::string_view cell) {
  return cell.find_first_not_of("0123456789abcdefABCDEF.:/- ") == std::string_view::npos &&
         (std::ranges::count(cell, '.') >= 3 || std::ranges::count(cell, ':') >= 6 ||
          cell.find("::") != std::string_view::npos);
}

// "192.0.2.0 255.255.255.0", "192.0.2.7 some words" and the like have only spaces between columns.
void split_at_spaces(Cells& cells) {
  std::string_view rest = cells.front();
  const std::string_view first = rest.substr(0, rest.find(' '));
  const std::string_view after = trim(rest.substr(first.size()));
  if (after.empty() || !looks_like_address(first) || after.starts_with('-') ||
      after.starts_with('/') || first.ends_with('-') || first.ends_with('/')) {
    return;
  }
  Cells words;
  for (; !rest.empty(); rest = trim(rest.substr(words.back().size())))
    words.push_back(rest.substr(0, rest.find(' ')));
  cells.insert(cells.erase(cells.begin()), words.begin(), words.end());
}

// Suricata's "[a, [b, c]]", perhaps as a variable's value; a JSON array; or Zeek's
// "[2001:db8::]/48". Returns the addresses without their brackets and quotes, or nothing if the
// line has another form.
std::vector<std::string> bracketed_entries(std::string_view line) {
  line = line.substr(0, line.find('#'));
  const std::size_t open = line.find('['), close = line.rfind(']');
  if (close == std::string_view::npos || open > close ||
      line.substr(0, open).find_first_of(".,;\t") != std::string_view::npos ||
      line.substr(0, open).find("::") != std::string_view::npos)
    return {};
  const std::size_t end = line.find_first_not_of("/0123456789", close + 1);
  std::vector<std::string> entries{1};
  for (const char letter : line.substr(open, end - open)) {
    if (letter == ',') {
      entries.emplace_back();
    } else if (std::string_view{"[]\"' \t"}.find(letter) == std::string_view::npos) {
      entries.back() += letter;
    }
  }
  const bool has_address = std::ranges::any_of(entries, [](std::string_view entry) {
    return looks_like_address(entry.substr(entry.starts_with('!') ? 1 : 0));
  });
  if (has_address && line.substr(0, open).ends_with('!')) entries.front().insert(0, 1, '!');
  return has_address ? entries : std::vector<std::string>{};
}

void refuse_exception(std::string_view entry) {
  if (!entry.starts_with('!')) return;
  const std::string_view rest = trim(entry.substr(1));
  if (!looks_like_address(rest.substr(0, rest.find(' ')))) return;
  throw std::invalid_argument(
      quote(entry) + " is an exception, which a list cannot hold; match it in an earlier rule");
}

class ListReader {
 public:
  explicit ListReader(const std::string& file) : file_(file) {}

  void read(std::string_view line, int number) {
    place_ = {"", number, 1};
    try {
      read_line(line);
    } catch (const std::invalid_argument& error) {
      problems_.add({file_, place_.line, place_.column}, error.what());
    }
    if (prefixes_.size() > limits::addresses)
      throw Error({file_, number, 1},
                  fmt::format("more addresses than the limit of {}", limits::addresses));
  }

  [[nodiscard]] bool has_given_up() const { return problems_.count() >= 10; }

  std::vector<Prefix> finish() {
    // An error page that was saved in place of the list must not pass for a header.
    if (header_lines_ != 0 && !has_rows_) {
      const auto& [place, text] = first_header_;
      problems_.add({file_, place.line, place.column},
                    quote(text) + " is not an IPv4 or IPv6 address");
    }
    problems_.throw_if_any();
    return std::move(prefixes_);
  }

 private:
  void read_line(std::string_view line) {
    split_cells(line, ",\t;|", cells_);
    if (std::ranges::all_of(cells_, &std::string_view::empty)) return;
    if (const std::optional<Indicator> indicator = zeek_indicator(cells_)) {
      has_rows_ = true;
      if (indicator->type == "ADDR" || indicator->type == "SUBNET")
        parse_prefixes(indicator->value, prefixes_);
      return;
    }
    const std::vector<std::string> entries = bracketed_entries(line);
    for (const std::string& entry : entries) {
      has_rows_ = true;
      refuse_exception(entry);
      parse_prefixes(entry, prefixes_);
    }
    if (!entries.empty()) return;
    std::ranges::for_each(cells_, refuse_exception);
    split_at_spaces(cells_);
    const auto found = std::ranges::find_if(cells_, looks_like_address);
    const std::string_view entry = found != cells_.end() ? *found : cells_.front();
    place_.column = static_cast<int>(entry.data() - line.data()) + 1;
    if (found == cells_.end() && may_be_header()) {
      refuse_row_behind_comment(line);
      if (header_lines_++ == 0) first_header_ = {place_, std::string{entry}};
      header_.clear();
      std::ranges::transform(cells_, std::back_inserter(header_), lower_case);
      return;
    }
    has_rows_ = true;
    found == cells_.end() || cells_.size() == 1 ? parse_prefixes(entry, prefixes_)
                                                : read_row(found - cells_.begin(), line);
  }

  // A title, a spreadsheet's "sep=;" and the columns' names.
  [[nodiscard]] bool may_be_header() const {
    constexpr int most_header_lines = 3;
    const std::string_view first = cells_.front();
    const bool like_a_typo =
        !first.empty() && (std::isdigit(static_cast<unsigned char>(first[0])) != 0 ||
                           first.find("::") != std::string_view::npos ||
                           (cells_.size() == 1 && std::ranges::count(first, '.') == 3 &&
                            first.find(' ') == std::string_view::npos));
    return !has_rows_ && header_lines_ < most_header_lines && !like_a_typo;
  }

  [[nodiscard]] bool is_called(std::size_t column,
                               std::initializer_list<std::string_view> words) const {
    return column < header_.size() && std::ranges::any_of(words, [&](std::string_view word) {
             return header_[column].find(word) != std::string::npos;
           });
  }

  void read_row(std::size_t column, std::string_view line) {
    std::string entry{cells_[column]};
    for (std::size_t other = column + 1; other < cells_.size(); ++other) {
      const std::string_view cell = cells_[other];
      const bool is_bare = entry.find_first_of("/-") == std::string::npos;
      const bool is_length =
          is_called(other, {"mask", "prefix", "cidr", "len", "bits"}) && parse_integer(cell);
      // Without a header, what follows a semicolon has always been a comment.
      const bool in_comment =
          header_.empty() &&
          line.substr(0, cell.data() - line.data()).find(';') != std::string_view::npos;
      if (is_bare && (is_length || netmask_length(cell) >= 8U)) {
        entry += fmt::format("/{}", cell);
      } else if (is_bare && looks_like_address(cell) &&
                 is_called(column, {"start", "first", "from", "begin"})) {
        entry += fmt::format("-{}", cell);
      } else if (looks_like_address(cell) && (!in_comment || cell.data()[-1] == ';')) {
        throw std::invalid_argument(
            fmt::format("this line has two addresses, {} and {}; keep one column, or call them "
                        "\"start\" and \"end\" in a header",
                        quote(cells_[column]), quote(cell)));
      } else if (is_bare && header_.empty() && !in_comment && other == column + 1 &&
                 may_be_length_of(entry, cell)) {
        throw std::invalid_argument(fmt::format(
            "{} may be the prefix length of {}; write {}/{}, or name the columns in a header",
            quote(cell), quote(entry), entry, cell));
      }
    }
    parse_prefixes(entry, prefixes_);
  }

  static bool may_be_length_of(std::string_view entry, std::string_view cell) {
    const std::optional<Prefix> address = parse_address(entry);
    const std::uint64_t length = parse_integer(cell).value_or(0);
    return address && length >= 8 && length + 8 <= address->length &&
           (to_number(address->address) & host_bits(length)) == 0;
  }

  const std::string& file_;
  Problems problems_;
  std::vector<Prefix> prefixes_;
  Cells cells_;
  std::vector<std::string> header_;
  int header_lines_ = 0;
  std::pair<Place, std::string> first_header_;
  Place place_;
  bool has_rows_ = false;
};

}  // namespace

std::vector<Prefix> parse_address_list(std::string_view text, const std::string& file) {
  ListReader reader{file};
  for (int number = 1; !text.empty() && !reader.has_given_up(); ++number)
    reader.read(take_line(text), number);
  return reader.finish();
}

}  // namespace ringpipe::config
