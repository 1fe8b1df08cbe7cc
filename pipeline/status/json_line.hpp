#pragma once

#include <nlohmann/json.hpp>

namespace ringpipe {

// An answer to a client, on one line. Users' text in it need not be UTF-8.
inline std::string line_of(const nlohmann::json& json) {
  return json.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace) + "\n";
}

}  // namespace ringpipe
