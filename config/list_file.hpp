// Reads a list from the file that a setting names.
#pragma once

#include <fmt/format.h>

#include "config/limits.hpp"
#include "config/list_text.hpp"
#include "config/text.hpp"
#include "config/value.hpp"

namespace ringpipe::config {

// `parse` takes the file's text and its name. `kind` is for messages, as in "address list".
template <typename Parse>
auto read_list_file(const Value& path, std::string_view kind, Parse parse) {
  const std::string file = path.path();
  try {
    return parse(list_text(read_file(file, limits::list_file_bytes), file), file);
  } catch (const Error& error) {
    path.fail(fmt::format("in this {}:\n{}", kind, error.what()));
  } catch (const std::runtime_error& error) {
    path.fail(fmt::format("cannot read the {} {}: {}", kind, quote(file), error.what()));
  }
}

}  // namespace ringpipe::config
