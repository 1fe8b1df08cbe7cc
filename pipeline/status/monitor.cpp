#include "pipeline/status/monitor.hpp"

#include <fmt/format.h>

#include "config/problem.hpp"
#include "pipeline/status/growth.hpp"
#include "pipeline/status/losses.hpp"
#include "pipeline/status/status.hpp"

namespace ringpipe {
namespace {

// The oldest is two seconds before the newest. A shorter window would let a sensor that loses
// packets in bursts flicker between red and green.
constexpr std::size_t samples_kept = 3;

std::string change_text(PortState state, const std::string& cause) {
  switch (state) {
    case PortState::link_down: return "went down: " + cause;
    case PortState::failed: return "failed: " + cause;
    case PortState::probe_failed: return "failed its probe: " + cause;
    case PortState::probe_overruled: return "failed its probe, as all of its pool did: " + cause;
    case PortState::stalled: return "stalled: " + cause;
    default: return "came up";
  }
}

// Draining is followed apart from the state, which hides it while the port is down.
bool is_working(PortState state) { return state == PortState::up || state == PortState::draining; }

}  // namespace

void Monitor::sample(Snapshot now) {
  now.recent.reset();  // or each sample would keep all those before it alive
  const Snapshot grown = growth(*samples_.back(), now);
  history_.push_back({now.seconds, per_second(grown.received, grown),
                      per_second(grown.copied, grown), per_second(grown.sent, grown),
                      per_second(grown.dropped_on_purpose(), grown),
                      per_second(grown.lost(), grown), per_second(grown.missed(), grown)});
  if (history_.size() > history_points) history_.pop_front();
  for (const LossReport& loss : losses(grown, now)) {
    events_.count({.level = loss.level,
                   .topic = loss.kind + " " + loss.subject,
                   .text = loss.subject + " " + loss.past + ".",
                   .count = loss.count,
                   .unit = loss.unit});
  }
  samples_.push_back(std::make_shared<Snapshot>(std::move(now)));
  if (samples_.size() > samples_kept) samples_.pop_front();
  publish();
}

void Monitor::note_ports(const std::vector<PortCondition>& ports) {
  if (ports == ports_) return;
  const auto note = [&](const PortCondition& port, const char* what) {
    events_.add({.topic = "ports", .text = "Port " + config::quote(port.name) + what});
  };
  for (const PortCondition& old : ports_) {
    if (std::ranges::count(ports, old.name, &PortCondition::name) == 0) note(old, " was removed.");
  }
  for (const PortCondition& port : ports) {
    const auto old = std::ranges::find(ports_, port.name, &PortCondition::name);
    if (old == ports_.end() && !ports_.empty()) note(port, " was added.");
    note_change(old != ports_.end() ? *old : PortCondition{}, port);
  }
  ports_ = ports;
  publish();
}

void Monitor::note_change(const PortCondition& before, const PortCondition& now) {
  const std::string subject = "Port " + config::quote(now.name);
  const auto note = [&](Level level, const std::string& what) {
    events_.add({.level = level, .topic = subject, .text = subject + " " + what + "."});
  };
  if (now.is_draining != before.is_draining)
    note(now.is_draining ? Level::warning : Level::ok,
         now.is_draining ? "began to drain" : "is no longer draining");
  if (now.state == before.state || now.state == PortState::probe_pending) return;
  if (is_working(now.state)) {
    if (!is_working(before.state) && before.state != PortState::probe_pending)
      note(Level::ok, change_text(now.state, now.cause));
  } else if (before.name.empty() && now.state == PortState::link_down) {
    note(Level::warning, "began without a link: " + now.cause);
  } else {
    note(Level::warning, change_text(now.state, now.cause));
  }
}

void Monitor::note_reload(const std::optional<std::string>& error, std::size_t rules) {
  reload_error_ = error;
  if (error) {
    events_.add({.level = Level::warning,
                 .topic = "reload",
                 .text = "A reload failed: " + error->substr(0, error->find('\n'))});
  } else {
    events_.add(
        {.topic = "reload",
         .text = fmt::format("Reloaded {} rule{}.", grouped(rules), rules == 1 ? "" : "s")});
  }
  publish();
}

void Monitor::publish() {
  auto fresh = std::make_shared<const Recent>(
      Recent{samples_.front(), history_, events_.all(), reload_error_});
  const std::lock_guard lock{mutex_};
  published_.swap(fresh);
}

std::shared_ptr<const Recent> Monitor::recent() const {
  const std::lock_guard lock{mutex_};
  return published_;
}

}  // namespace ringpipe
