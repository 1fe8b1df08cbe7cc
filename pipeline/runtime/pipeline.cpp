// Starts, watches and stops a pipeline. assembly.cpp builds it, and reconfigure.cpp changes it.
#include "pipeline/runtime/pipeline.hpp"

#include <algorithm>
#include <thread>

#include <rte_cycles.h>
#include <rte_launch.h>

#include "stages/base/log.hpp"

namespace ringpipe {
namespace {

constexpr std::uint64_t seconds_until_stuck = 2;

bool has_lost_any(const Snapshot& books) {
  return books.lost() != 0 ||
         std::ranges::any_of(books.flows.records, &Snapshot::Flows::Records::lost);
}

}  // namespace

void Pipeline::start() {
  for (const auto& open : ports_) open->port->start();
  if (flows_) flows_->start();
  PortTable::await_pending_probes(ports_.all(), config_);
  maintain_ports();
  started_at_.set(steady_time());
  running_ = true;
  const auto run = [](void* lcore) {
    static_cast<Lcore*>(lcore)->run();
    return 0;
  };
  for (unsigned i = 0; i < lcores_.size(); ++i) {
    if (rte_eal_remote_launch(run, &lcores_[i], i + 1) != 0) {
      throw std::runtime_error("an lcore did not start; leave the choice of lcores out of \"eal\"");
    }
  }
}

void Pipeline::drain() {
  if (std::exchange(is_draining_, true)) return;
  note_input_losses();
  for (Lcore& lcore : lcores_) lcore.send(message::Drain{});
}

void Pipeline::stop() {
  if (stopped_) return;
  const auto read_reports = [this] {
    if (flows_) flows_->read_reports();
  };
  if (running_.exchange(false)) {
    stopped_at_.set(steady_time());
    for (Lcore& lcore : lcores_) lcore.send(message::Stop{});
    // DPDK's wait spins, which keeps an lcore on this CPU from ending.
    for (unsigned id = 1; id <= lcores_.size(); ++id) {
      while (rte_eal_get_lcore_state(id) != WAIT) std::this_thread::yield();
    }
    rte_eal_mp_wait_lcore();
    for (Lcore& lcore : lcores_) {
      lcore.abandon();
      read_reports();
    }
    receive_reports();
  }
  ports_.stop(read_reports);
  note_input_losses();
  if (flows_) flows_->stop();
  log_losses();
  log_advice();
  if (started_at_.get() != 0) monitor_.sample(snapshot());
  stopped_ = true;
}

void Pipeline::order(std::size_t lcore, Command command) {
  lcores_[lcore].send(std::move(command));
  ++answers_pending_;
}

// False if an lcore is stuck. That obeys when it moves again; /healthz reports it meanwhile.
bool Pipeline::await_answers(const Serve& serve) {
  while (answers_pending_ != 0 && !stuck_lcore()) {
    pollfd answer{reports_.descriptor(), POLLIN, 0};
    serve ? serve(100 * millisecond) : void(poll(&answer, 1, 100));
    receive_reports();
  }
  return answers_pending_ == 0;
}

void Pipeline::count_reload(const std::optional<std::string>& error) {
  monitor_.note_reload(error, config_.rules.size());
  (error ? reloads_failed_ : reloads_succeeded_).add(1);
  last_reload_failed_ = error.has_value();
}

void Pipeline::replace_captures(const std::vector<CapturePoints::Feeds>& feeds) {
  for (std::size_t i = 0; i < lcores_.size(); ++i) {
    if (running_) {
      order(i, message::SwapCaptures{feeds[i]});
    } else {
      lcores_[i].captures.swap_feeds(feeds[i]);
    }
  }
  await_answers();
}

FlowKeeper& Pipeline::flows() {
  if (!flows_)
    throw std::runtime_error(
        R"(this run tracks no flows; it needs "flows:" or a cutoff in its configuration)");
  return *flows_;
}

void Pipeline::replace_shunts(const std::shared_ptr<const ShuntSet>& shunts) {
  answers_pending_ += flows().send_shunts(shunts);
  await_answers();
}

void Pipeline::maintain_ports() {
  ports_.maintain();
  note_input_losses();
  log_losses();
  log_advice();
  if (!running_) return;
  note_port_states();
  if (monitor_.is_sample_due(in_seconds(steady_time() - started_at_.get())))
    monitor_.sample(snapshot());
  if (flows_ && config_.shows_flows) flows_->update_shown();
}

void Pipeline::handle_port_events() {
  ports_.handle_events();
  note_port_states();
}

void Pipeline::note_port_states() {
  std::vector<Monitor::PortCondition> conditions;
  for (const auto& open : ports_)
    conditions.push_back({open->config.name, open->state, open->cause, open->is_draining()});
  monitor_.note_ports(conditions);
}

std::optional<ShownFlows> Pipeline::shown_flows() const {
  const std::unique_lock lock = ports_.lock();
  if (!config_.shows_flows) return std::nullopt;
  ShownFlows shown{.records = flows_ ? flows_->shown() : std::vector<std::string>{},
                   .control_socket = config_.control_socket,
                   .can_shunt = rules_->cuts_flows()};
  // In an anonymized recording a flow has another Community ID.
  for (const config::Port& port : config_.ports) {
    if (port.is_recording && !port.is_anonymized && shown.recording.empty())
      shown.recording = port.target;
  }
  return shown;
}

// A packet that is lost before it reaches a flow table may be of any flow that is live. A
// recording notes those, and what its own rings have lost.
void Pipeline::note_input_losses() {
  if (config_.reads_only_files()) return;
  std::uint64_t lost = 0;
  for (const auto& open : ports_) lost += open->port->missed();
  for (const Lcore& lcore : lcores_) {
    for (std::size_t reason = 0; lcore.rx && reason < drop_reasons.size(); ++reason)
      lost += drop_reasons[reason].on_purpose() ? 0 : lcore.rx->ledger().dropped(reason);
  }
  const bool has_lost = lost > std::exchange(input_losses_, lost);
  if (has_lost) run_.deliveries.last_input_loss = wall_time();
  const Time since = has_lost ? std::exchange(run_.missed_since, never) : never;
  for (const auto& open : ports_) {
    if (!open->config.is_recording) continue;
    std::uint64_t in_rings = 0;
    for (const OpenPort::Queue& queue : open->queues)
      in_rings += queue.ring.stats().dropped + queue.ring.stats().shed;
    open->port->hear_of_losses({in_rings, lost, since});
  }
}

// The words are the same each time, so that the log folds the repeats.
void Pipeline::log_losses() {
  if (flows_) flows_->log_losses();
  Snapshot now;
  read_drops(now);
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
    const DropReasonRow& row = drop_reasons[reason];
    const std::uint64_t count = now.dropped_for(reason);
    if (count != std::exchange(logged_drops_[reason], count) && !row.on_purpose())
      log::warning("losing packets as {}: {}", row.name, row.loss);
  }
}

void Pipeline::log_advice() {
  for (const Rule& rule : rules_->rules()) {
    for (const auto& action : rule.actions) {
      if (const std::string advice = action->take_advice(); !advice.empty())
        log::warning("rule {}: {}", config::quote(rule.name), advice);
    }
  }
  for (const Lcore& lcore : lcores_) {
    for (std::size_t id = 0; lcore.parse && id < config_.ports.size(); ++id) {
      if ((advised_ports_ & config::port_bit(id)) != 0) continue;
      const std::string advice = lcore.parse->survey().advice(id);
      if (advice.empty()) continue;
      advised_ports_ |= config::port_bit(id);
      log::warning("{}: {}", describe(config_.ports[id]), advice);
    }
  }
}

bool Pipeline::finished() {
  if (finished_ != lcores_.size()) return false;
  // All are asked, so that they drain side by side.
  return std::ranges::count_if(ports_,
                               [](const auto& open) { return !open->port->is_drained(); }) == 0;
}

void Pipeline::receive_reports() {
  reports_.receive([this](const Report& report) {
    if (std::holds_alternative<message::Finished>(report)) {
      ++finished_;
    } else if (std::holds_alternative<message::Resumed>(report)) {
      --finished_;
    } else if (!std::holds_alternative<message::InputsEnded>(report)) {
      --answers_pending_;
    }
  });
}

bool Pipeline::has_failed() const {
  // A script may delete a job's input once that has ended well.
  if (config_.reads_only_files() && has_lost_any(snapshot())) return true;
  return (flows_ && flows_->has_failed()) ||
         std::ranges::any_of(ports_, [](const auto& open) { return open->port->has_failed(); });
}

bool Pipeline::all_outputs_failed() const {
  std::size_t outputs = 0;
  std::size_t failed = 0;
  for (const auto& open : ports_) {
    // A device that is read is not counted as an output while nothing has been sent to it.
    if (open->queues.empty() || (open->port->is_read() && open->port->sent().packets == 0))
      continue;
    ++outputs;
    failed += open->port->is_beyond_repair() ? 1 : 0;
  }
  return outputs != 0 && failed == outputs;
}

double Pipeline::progress() const {
  double least = 1;
  for (const auto& open : ports_) {
    if (open->config.is_read) least = std::min(least, open->port->progress());
  }
  return least;
}

std::optional<std::size_t> Pipeline::stuck_lcore() const {
  for (std::size_t i = 0; running_ && i < lcores_.size(); ++i) {
    const std::uint64_t last = lcores_[i].last_poll();
    if (last != 0 && rte_rdtsc() > last + seconds_until_stuck * rte_get_tsc_hz()) return i;
  }
  return std::nullopt;
}

std::optional<std::string> Pipeline::health_problem() const {
  if (const std::optional<std::size_t> stuck = stuck_lcore())
    return fmt::format("lcore {} has stopped polling", *stuck);
  const std::unique_lock lock = ports_.lock();
  for (const auto& open : ports_) {
    if (open->port->is_deaf()) return describe(open->config) + " does not read what arrives";
  }
  return std::nullopt;
}

}  // namespace ringpipe
