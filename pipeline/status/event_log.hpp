// The last things that happened to the daemon, for an operator who looks later.
#pragma once

#include <array>
#include <string>
#include <string_view>
#include <vector>

#include "stages/base/clock.hpp"

namespace ringpipe {

enum class Level { ok, warning, critical };

constexpr std::string_view name_of(Level level) {
  return std::array<std::string_view, 3>{"ok", "warning",
                                         "critical"}[static_cast<std::size_t>(level)];
}

struct Event {
  Time began = 0, ended = 0;  // dates; they differ for something that went on
  Level level = Level::ok;
  std::string topic{};  // the same for all events of one kind about one thing
  std::string text{};
  std::uint64_t count = 0;
  std::string_view unit{};  // of the count
};

class EventLog {
 public:
  static constexpr std::size_t most_events = 100;
  // So that one flapping sensor cannot push out everything else.
  static constexpr std::size_t most_of_a_topic = 10;

  // These two give the event its dates.
  void add(Event event);
  // Adds its count to the last event of its topic if that is only seconds old, or else adds it.
  void count(Event event);

  // In the order in which they began.
  [[nodiscard]] const std::vector<Event>& all() const { return events_; }

 private:
  std::vector<Event> events_;
};

}  // namespace ringpipe
