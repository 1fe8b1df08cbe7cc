#include "stages/base/log.hpp"

#include <array>
#include <atomic>
#include <map>
#include <mutex>

#include <poll.h>
#include <unistd.h>

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include "config/text.hpp"
#include "stages/base/clock.hpp"

namespace ringpipe::log {
namespace {

constexpr std::array levels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                            spdlog::level::err};
constexpr Time quiet_period = 10 * second;

struct State {
  struct Repeats {
    Time shown = 0;
    std::uint64_t hidden = 0;
  };

  State() { logger.set_pattern("%Y-%m-%d %H:%M:%S.%e %l: %v"); }

  spdlog::logger logger{"ringpipe", std::make_shared<spdlog::sinks::stderr_sink_mt>()};
  bool json = false;
  std::mutex mutex;
  std::map<std::string, Repeats> recent;
};

State& state() {
  static State instance;
  return instance;
}

// False if the message is to be hidden.
bool note_repeats(std::string& message) {
  const std::scoped_lock lock{state().mutex};
  if (state().recent.size() > 1000) state().recent.clear();
  State::Repeats& repeats = state().recent[message];
  const Time now = steady_time();
  if (repeats.shown != 0 && now - repeats.shown < quiet_period) {
    ++repeats.hidden;
    return false;
  }
  if (repeats.hidden != 0) message += fmt::format(" (and {} times before)", repeats.hidden);
  repeats = {now, 0};
  return true;
}

// The text has no control characters left by now.
std::string json_escaped(std::string_view text) {
  std::string escaped;
  for (const char letter : text) {
    if (letter == '"' || letter == '\\') escaped += '\\';
    escaped += letter;
  }
  return escaped;
}

}  // namespace

void configure(Level least, bool json) {
  state().logger.set_level(levels.at(static_cast<std::size_t>(least)));
  state().json = json;
  if (!json) return;
  state().logger.set_pattern(R"({"time":"%Y-%m-%dT%H:%M:%S.%eZ","level":"%l","message":"%v"})",
                             spdlog::pattern_time_type::utc);
}

bool enabled(Level level) {
  return state().logger.should_log(levels.at(static_cast<std::size_t>(level)));
}

bool is_json() { return state().json; }

bool is_writable() {
  static std::atomic<bool> was_writable{true};
  pollfd output{STDERR_FILENO, POLLOUT, 0};
  return was_writable = poll(&output, 1, was_writable ? 1000 : 0) != 0;
}

void write(Level level, std::string_view message) {
  if (!enabled(level)) return;
  std::string line = config::printable(message);
  if (level >= Level::warning && !note_repeats(line)) return;
  if (!is_writable()) return;
  if (state().json) line = json_escaped(line);
  state().logger.log(levels.at(static_cast<std::size_t>(level)), line);
}

void write_lines(Level level, std::string_view lines) {
  for (std::size_t start = 0, end = 0; start < lines.size(); start = end + 1) {
    end = std::min(lines.find('\n', start), lines.size());
    write(level, lines.substr(start, end - start));
  }
}

}  // namespace ringpipe::log
