// Lists of addresses as people get them: plain, or exported as CSV or with tabs.
#pragma once

#include "config/address.hpp"

namespace ringpipe::config {

// An address, prefix or range on each line, perhaps among other columns, under a header, or beside
// its netmask. Comments follow #, ; or //. Throws Error, which names `file` and each doubtful line.
std::vector<Prefix> parse_address_list(std::string_view text, const std::string& file);

}  // namespace ringpipe::config
