// The log, on standard error. Any thread may write to it.
#pragma once

#include <string_view>

#include <fmt/core.h>

namespace ringpipe::log {

enum class Level { debug, info, warning, error };

void configure(Level least, bool json);
bool enabled(Level level);
bool is_json();

// A warning or an error that repeats within ten seconds is counted, and shown with its next turn.
void write(Level level, std::string_view message);
// Whether standard error takes a line now, or in a moment. What it does not is left out, so that a
// blocked pipe or terminal cannot hold up the daemon, or its end.
bool is_writable();
// An entry for each line.
void write_lines(Level level, std::string_view lines);

template <typename... Arguments>
void debug(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  write(Level::debug, fmt::format(format, std::forward<Arguments>(arguments)...));
}
template <typename... Arguments>
void info(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  write(Level::info, fmt::format(format, std::forward<Arguments>(arguments)...));
}
template <typename... Arguments>
void warning(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  write(Level::warning, fmt::format(format, std::forward<Arguments>(arguments)...));
}
template <typename... Arguments>
void error(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  write(Level::error, fmt::format(format, std::forward<Arguments>(arguments)...));
}

}  // namespace ringpipe::log
