// Server names, as people write them and as lists of them come.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace ringpipe::config {

// In the form of a NameList. Throws std::invalid_argument.
std::string parse_server_name(std::string_view text);

// Names that are bare, in a hosts file, in a column of CSV, or in Zeek's intelligence format.
// Throws Error.
std::vector<std::string> parse_name_list(std::string_view text, const std::string& file);

}  // namespace ringpipe::config
