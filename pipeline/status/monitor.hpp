// The daemon's memory of its last minutes: samples for rates and graphs, and events. The control
// thread feeds it, and any thread may ask for `recent`.
#pragma once

#include <deque>
#include <mutex>

#include "pipeline/status/event_log.hpp"
#include "pipeline/status/snapshot.hpp"

namespace ringpipe {

struct Recent {
  // Packets a second, from the sample before to this one.
  struct Point {
    double seconds = 0;  // since the start
    double received = 0, copied = 0, sent = 0, on_purpose = 0, lost = 0, missed = 0;
  };

  // What rates are measured from: a sample two or three seconds old, or at first the start.
  std::shared_ptr<const Snapshot> baseline = std::make_shared<Snapshot>();
  std::deque<Point> history;
  std::vector<Event> events;
  std::optional<std::string> reload_error;  // from a failed reload until one succeeds
};

class Monitor {
 public:
  static constexpr std::size_t history_points = 120;

  struct PortCondition {
    std::string name{};  // empty for the condition of a port before it was there
    PortState state = PortState::up;
    std::string cause{};
    bool is_draining = false;

    bool operator==(const PortCondition&) const = default;
  };

  // Once a second. `seconds` are those of a snapshot.
  [[nodiscard]] bool is_sample_due(double seconds) const {
    return seconds >= samples_.back()->seconds + 1;
  }
  void sample(Snapshot now);
  // With all the ports, as often as their states may change.
  void note_ports(const std::vector<PortCondition>& ports);
  void note_reload(const std::optional<std::string>& error, std::size_t rules);

  [[nodiscard]] std::shared_ptr<const Recent> recent() const;

 private:
  void note_change(const PortCondition& before, const PortCondition& now);
  void publish();

  std::deque<std::shared_ptr<const Snapshot>> samples_{std::make_shared<Snapshot>()};
  std::deque<Recent::Point> history_;
  std::vector<PortCondition> ports_;
  EventLog events_;
  std::optional<std::string> reload_error_;
  mutable std::mutex mutex_;  // for `published_`
  std::shared_ptr<const Recent> published_ = std::make_shared<Recent>();
};

}  // namespace ringpipe
