// Text as people save it, and as it is safe to show.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace ringpipe::config {

// A file's bytes. Throws std::runtime_error with the cause alone.
std::string read_file(const std::string& path, std::size_t most_bytes);

// Converts UTF-16 to UTF-8, drops a byte-order mark, and ends every line with a line feed alone.
// Other bytes pass, so that a comment may be in any code page.
std::string normalise_text(std::string bytes);

bool is_utf8(std::string_view text);
// Escapes control characters and bytes that are not UTF-8.
std::string printable(std::string_view text);
std::string lower_case(std::string_view text);
// Also removes no-break spaces, which come with text copied from a page.
std::string_view trim(std::string_view text);
// Decimal, whatever zeros lead, or hexadecimal after "0x".
std::optional<std::uint64_t> parse_integer(std::string_view text);

}  // namespace ringpipe::config
