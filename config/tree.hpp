// A YAML document with its aliases and merges resolved, and every value's place kept.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "config/problem.hpp"

namespace ringpipe::config {

struct Node;
using Tree = std::shared_ptr<const Node>;

struct Node {
  enum class Kind { empty, scalar, list, map };
  struct Entry {
    Tree key;
    Tree value;
  };

  Kind kind = Kind::empty;
  int line = 0;  // 0 in a tree built by the program, whose text is never expanded
  int column = 0;
  std::string text{};
  std::vector<Tree> items{};
  std::vector<Entry> entries{};
};

// Throws Error for what ends the parse, and adds to `problems` what does not.
Tree parse_yaml(const std::string& text, const std::string& file, Problems& problems);

// A message for the first no-break space, curly quote or Markdown fence outside a comment. They are
// valid in a name, so this is for a file that has turned out to have errors.
std::optional<std::string> sign_of_pasting(std::string_view text, const std::string& file);

// For configurations that come from the command line.
Tree scalar(std::string text);
Tree list(std::vector<Tree> items);
Tree map(const std::vector<std::pair<std::string, Tree>>& entries);

}  // namespace ringpipe::config
