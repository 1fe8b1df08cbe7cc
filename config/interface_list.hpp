// The interfaces that one port reads: names and patterns, in the configuration or in a file.
#pragma once

#include "config/model.hpp"
#include "config/value.hpp"

namespace ringpipe::config {

// The first line that fits an interface decides. docs/interfaces.md explains each kind.
struct InterfaceLine {
  enum class Kind { read, hold, skip, peer };

  Kind kind = Kind::read;
  std::string pattern{};
  Address peer{};
};

bool is_pattern(std::string_view text);
bool matches_pattern(const std::string& pattern, const char* name);

// Reads a pattern, {file: PATH}, or a list of names and of those.
std::vector<InterfaceLine> read_interface_list(const Value& value, std::vector<ListFile>& files);

}  // namespace ringpipe::config
