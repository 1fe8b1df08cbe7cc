// The client's side of the control socket.
#pragma once

#include <nlohmann/json.hpp>

#include "config/value.hpp"
#include "stages/base/descriptor.hpp"

namespace ringpipe::cli {

// Not ordered_json, which takes quadratic time over thousands of rules.
using Json = nlohmann::json;

struct Answer {
  std::string line;
  Json json;
  Descriptor socket;  // at the first byte after the line
};

// With no path: $RINGPIPE_SOCKET, ./ringpipe.sock if it exists, or the packaged daemon's.
// Throws what the daemon reports, as the kind of exception that gives its exit status.
Answer ask(std::string socket_path, const Json& request);

// The `side` of a flow's record, which is "src" or "dst", with its port.
std::string end_text(const Json& flow, const std::string& side);

// Reads a flag's value as the configuration would. Throws config::Error.
template <typename Result>
Result read_word(const std::string& text, std::string_view flag,
                 Result (config::Value::*read)() const) {
  config::Document document{};
  const config::Tree word = config::scalar(text);
  Result result{};
  config::Value{*word, document, flag}.attempt(
      [&](const config::Value& value) { result = (value.*read)(); });
  document.problems.throw_if_any();
  return result;
}

}  // namespace ringpipe::cli
