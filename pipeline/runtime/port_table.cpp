#include "pipeline/runtime/port_table.hpp"

#include "stages/base/log.hpp"
#include "stages/ports/own_traffic.hpp"

namespace ringpipe {
namespace {

bool is_failing(const OpenPort& open) { return open.probe && open.probe->is_failing(); }

bool is_pending(const OpenPort& open) { return open.probe && open.probe->is_pending(); }

std::pair<PortState, std::string> state_of(const OpenPort& open, config::PortSet overruled) {
  const Port& port = *open.port;
  if (!port.is_up())
    return {PortState::link_down, port.down_cause().empty() ? "no carrier" : port.down_cause()};
  if (port.has_failed()) return {PortState::failed, port.last_error()};
  if (open.probe && open.probe->is_failing()) {
    return {(overruled & open.bit()) != 0 ? PortState::probe_overruled : PortState::probe_failed,
            open.probe->cause()};
  }
  if (open.probe && open.probe->is_pending())
    return {PortState::probe_pending, open.probe->cause()};
  if (port.is_stalled()) return {PortState::stalled, "its peer has stopped reading"};
  if (open.is_set_to_drain) return {PortState::draining, "by \"drain: true\""};
  if (open.is_asked_to_drain) return {PortState::draining, "by \"ringpipe drain\""};
  return {PortState::up, ""};
}

// A port logs its own link and failures.
void log_change(const OpenPort& open, PortState before) {
  const std::string name = describe(open.config);
  if (open.state == PortState::probe_failed) {
    log::warning("{}: out of balance: {}", name, open.cause);
  } else if (open.state == PortState::probe_overruled) {
    log::error("{}: {}; it is sent to anyway, since no port of its group passes", name, open.cause);
  } else if (open.state == PortState::stalled) {
    log::warning("{}: stalled: {}", name, open.cause);
  } else if (before == PortState::stalled && open.port->is_up() && !open.port->is_stalled()) {
    log::info("{}: its peer reads again", name);
  } else if (!is_failing(open) && !is_pending(open) &&
             (before == PortState::probe_failed || before == PortState::probe_overruled)) {
    log::info("{}: its probe no longer fails", name);
  }
}

}  // namespace

PortTotals PortTotals::of(const OpenPort& open) {
  const Port& port = *open.port;
  PortTotals totals{port.received(), port.sent(), port.missed()};
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
    if (drop_reasons[reason].on_purpose()) continue;
    totals.lost[reason] = port.lost(reason);
    for (const OpenPort::Queue& queue : open.queues)
      totals.lost[reason] += queue.tx->refused[reason].get();
  }
  for (const OpenPort::Queue& queue : open.queues) {
    const PacketRing::Stats ring = queue.ring.stats();
    totals.lost[DropReason{"ring_full"}.index()] += ring.dropped;
    totals.lost[DropReason{"shed"}.index()] += ring.shed;
  }
  return totals;
}

PortTotals& PortTotals::operator+=(const PortTotals& more) {
  received = {received.packets + more.received.packets, received.bytes + more.received.bytes};
  sent = {sent.packets + more.sent.packets, sent.bytes + more.sent.bytes};
  missed += more.missed;
  for (std::size_t reason = 0; reason < lost.size(); ++reason) lost[reason] += more.lost[reason];
  return *this;
}

// A packet moves from the ring to the sink and then to the kernel, and each step is read so that
// one which moves meanwhile is counted twice rather than missed.
OpenPort::Queued OpenPort::queued() const {
  std::uint64_t left = port->sent().packets;
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) left += port->lost(reason);
  std::uint64_t entered = 0;
  for (const Queue& queue : queues) {
    left += queue.tx->cleared.get();
    entered += queue.tx->taken.get() + queue.ring.stats().enqueued;
  }
  entered += port->copied();
  Queued waiting{std::max(entered, left) - left, port->kernel_bytes()};
  for (const Queue& queue : queues) waiting.kernel_bytes += queue.tx->sink->kernel_bytes();
  return waiting;
}

OpenPort* PortTable::find(config::PortId id) const {
  const auto found =
      std::ranges::find(open_, id, [](const auto& open) { return open->port->id(); });
  return found != open_.end() ? found->get() : nullptr;
}

std::vector<OpenPort*> PortTable::replace(config::PortSet removed, Ports added) {
  for (const auto& fresh : added) {
    if (OpenPort* const old = find(fresh->port->id())) {
      if (old->probe) fresh->probe = std::exchange(old->probe, std::nullopt);
      fresh->earlier = std::exchange(old->earlier, {});
      fresh->is_asked_to_drain = old->is_asked_to_drain;
    }
  }
  expected_ = 0;
  std::vector<OpenPort*> gone;
  for (std::unique_ptr<OpenPort>& open : open_) {
    if ((removed & open->bit()) != 0) gone.push_back(leaving_.emplace_back(std::move(open)).get());
  }
  std::erase(open_, nullptr);
  std::ranges::move(added, std::back_inserter(open_));
  std::ranges::sort(open_, {}, &OpenPort::bit);
  return gone;
}

void PortTable::forget(OpenPort& removed) {
  const Port& port = *removed.port;
  removed.port->stop();
  removed.port->log_refusal();
  std::unique_ptr<OpenPort> closing;  // which may wait on the kernel, so after the lock has gone
  const auto guard = lock();
  OpenPort* const successor = find(port.id());
  (successor != nullptr ? successor->earlier : removed_) += PortTotals::of(removed);
  removed_ += removed.earlier;
  copied_ += port.copied();
  for (std::size_t reason = 0; reason < lost_.size(); ++reason) lost_[reason] += port.lost(reason);
  closing = std::move(*std::ranges::find(leaving_, &removed, &std::unique_ptr<OpenPort>::get));
  std::erase(leaving_, nullptr);
}

void PortTable::follow(const config::Config& config, SharedState& state) {
  is_file_job_ = config.reads_only_files();
  const std::shared_ptr<OwnTraffic> shared = OwnTraffic::of(state);
  OwnTraffic& own = *shared;
  own.mark = config.firewall_mark.value_or(own.mark);
  own.visible = own.visible_everywhere = false;
  for (const auto& open : open_) {
    own.visible = own.visible || open->port->sees_own_traffic();
    own.visible_everywhere =
        own.visible_everywhere || (open->config.is_read && open->config.is_cooked);
  }
  for (const auto& open : open_) {
    open->port->follow(config.ports[open->port->id()]);
    open->is_set_to_drain = config.ports[open->port->id()].drains;
    const std::optional<config::Probe>& wanted = config.ports[open->port->id()].probe;
    if (!wanted) {
      open->probe.reset();
    } else if (!open->probe) {
      open->probe.emplace(*wanted, state);
    } else if (open->probe->settings() != *wanted) {
      open->probe->reconfigure(*wanted, state);
    }
  }
  groups_.clear();
  for (const config::Rule& rule : config.rules) {
    if (rule.balance) groups_.insert(rule.balance->ports());
  }
}

void PortTable::expect(config::PortSet ports) {
  expected_ = ports;
  update_states();
}

void PortTable::await_pending_probes(const Ports& ports, const config::Config& config) {
  const config::PortSet balanced = config.balanced();
  // A file loses nothing by waiting, and a job's results should repeat.
  const Time deadline =
      steady_time() + (config.reads_only_files() ? 2 * second : 250 * millisecond);
  for (Time now = steady_time(); now < deadline; now = steady_time()) {
    Wait wait;
    for (const auto& open : ports) {
      if (!open->probe || !open->probe->is_pending()) continue;
      open->probe->handle_events();
      if (open->probe->is_pending() && (balanced & open->bit()) != 0) open->probe->prepare(wait);
    }
    if (wait.timeout == never) return;
    wait.at_most(deadline - now);
    poll(wait.descriptors.data(), wait.descriptors.size(),
         static_cast<int>(wait.timeout / millisecond) + 1);
  }
}

void PortTable::set_draining(OpenPort& output, bool is_draining) {
  if (output.is_asked_to_drain == is_draining) return;
  log::info("{}: {}", describe(output.config),
            is_draining ? "draining, so it gets no new flows" : "no longer draining");
  {
    const auto guard = lock();
    output.is_asked_to_drain = is_draining;
  }
  update_states();
}

void PortTable::maintain() {
  for (const auto& open : open_) {
    open->port->maintain();
    open->port->log_refusal();
    if (std::string slow = open->port->slow_peers(); slow != open->slow_peers) {
      const auto guard = lock();
      open->slow_peers = std::move(slow);
    }
  }
  for (const auto& old : leaving_) {
    if (old->config.stream_endpoint) old->port->maintain();  // to see how far its peers have read
  }
  handle_events();
}

void PortTable::handle_events() {
  for (const auto& open : open_) {
    open->port->handle_events();
    if (open->probe) open->probe->handle_events();
  }
  update_states();
}

void PortTable::prepare(Wait& wait) const {
  for (const auto& open : open_) {
    open->port->prepare(wait);
    if (open->probe) open->probe->prepare(wait);
  }
}

void PortTable::update_states() {
  const auto publish = [this](std::atomic<config::PortSet>& set, auto is_member) {
    config::PortSet members = &set == &states_.down ? expected_ : 0;
    for (const auto& open : open_) members |= is_member(*open) ? open->bit() : 0;
    if (set != members) set = members;
  };
  publish(states_.down, [](const OpenPort& open) { return !open.port->is_up(); });
  publish(states_.failing_probe, is_failing);
  publish(states_.pending_probe, is_pending);
  // A file job waits for a stalled sensor, so that its results repeat.
  const auto is_stalled = [this](const OpenPort& open) {
    return !is_file_job_ && open.port->is_stalled();
  };
  publish(states_.stalled, is_stalled);
  // Moving a flow splits its conversation, so that waits until shortly before shedding would begin.
  publish(states_.overflowing, [&](const OpenPort& open) {
    constexpr double most_backlog = 0.25;
    return is_stalled(open) && open.port->backlog() >= most_backlog;
  });
  publish(states_.draining, [](const OpenPort& open) { return open.is_draining(); });
  config::PortSet overruled = 0;
  for (const config::PortSet group : groups_) overruled |= states_.among(group).for_live_flows;
  for (const auto& open : open_) {
    auto now = state_of(*open, overruled);
    const PortState before = open->state;
    if (now.first == before && now.second == open->cause) continue;
    {
      const auto guard = lock();
      std::tie(open->state, open->cause) = std::move(now);
    }
    log_change(*open, before);
  }
}

void PortTable::stop(const std::function<void()>& after_each) {
  for (const Ports* const ports : {&open_, &leaving_}) {
    for (const auto& open : *ports) {
      open->port->stop();
      open->port->log_refusal();
      after_each();
    }
  }
}

// Of the open port with this id, and those that it has replaced.
PortTotals PortTable::totals_of(config::PortId id) const {
  const OpenPort& open = *find(id);
  PortTotals totals = PortTotals::of(open) += open.earlier;
  for (const auto& old : leaving_) {
    if (old->port->id() == id) totals += PortTotals::of(*old);
  }
  return totals;
}

PortTotals PortTable::totals_of_removed() const {
  PortTotals totals = removed_;
  for (const auto& old : leaving_) {
    totals += old->earlier;
    if (find(old->port->id()) == nullptr) totals += PortTotals::of(*old);
  }
  return totals;
}

void PortTable::read_sent(Snapshot& snapshot) const {
  const PortTotals removed = totals_of_removed();
  snapshot.sent = snapshot.sent_to_removed_ports = removed.sent.packets;
  snapshot.lost_by_removed_ports = removed.lost;
  for (const auto& open : open_) {
    const Port& port = *open->port;
    const PortTotals totals = totals_of(port.id());
    snapshot.sent += totals.sent.packets;
    snapshot.ports.push_back({.id = port.id(),
                              .name = open->config.name,
                              .kind = open->config.kind,
                              .is_read = port.is_read(),
                              .up = port.is_up(),
                              .sent = totals.sent.packets,
                              .sent_bytes = totals.sent.bytes,
                              .missed = totals.missed,
                              .receive_errors = port.receive_errors(),
                              .reopened = port.reopened(),
                              .deaf = port.is_deaf(),
                              .state = open->state,
                              .cause = open->cause,
                              .draining = open->is_draining(),
                              .is_set_to_drain = open->is_set_to_drain,
                              .recording = port.recording(),
                              .watching = port.watching(),
                              .peers = port.peers(),
                              .lost = totals.lost,
                              .last_error = port.last_error(),
                              .slow_peers = open->slow_peers});
  }
}

void PortTable::read_lost(Snapshot& snapshot) const {
  for (std::size_t reason = 0; reason < lost_.size(); ++reason) {
    std::uint64_t& lost = snapshot.dropped.back()[reason] += lost_[reason];
    for (const Ports* const ports : {&open_, &leaving_}) {
      for (const auto& open : *ports) lost += open->port->lost(reason);
    }
  }
}

void PortTable::read_received(Snapshot& snapshot) const {
  snapshot.received = snapshot.received_by_removed_ports = totals_of_removed().received.packets;
  snapshot.copied += copied_;
  for (const auto& old : leaving_) snapshot.copied += old->port->copied();
  for (std::size_t i = 0; i < open_.size(); ++i) {
    const Port::Stats received = totals_of(open_[i]->port->id()).received;
    snapshot.copied += open_[i]->port->copied();
    snapshot.ports[i].received = received.packets;
    snapshot.ports[i].received_bytes = received.bytes;
    snapshot.received += received.packets;
  }
}

}  // namespace ringpipe
