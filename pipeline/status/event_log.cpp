#include "pipeline/status/event_log.hpp"

#include <algorithm>

namespace ringpipe {

void EventLog::add(Event event) {
  const auto is_alike = [&](const Event& other) { return other.topic == event.topic; };
  if (static_cast<std::size_t>(std::ranges::count_if(events_, is_alike)) == most_of_a_topic)
    events_.erase(std::ranges::find_if(events_, is_alike));
  if (events_.size() == most_events) events_.erase(events_.begin());
  event.began = event.ended = wall_time();
  events_.push_back(std::move(event));
}

void EventLog::count(Event event) {
  constexpr Time longest_gap = 15 * second;
  const Time now = wall_time();
  const auto last = std::ranges::find_if(events_, [&](const Event& other) {
    return other.topic == event.topic && distance(other.ended, now) < longest_gap;
  });
  if (last == events_.end()) return add(std::move(event));
  last->ended = now;
  last->count += event.count;
}

}  // namespace ringpipe
