#include "pipeline/runtime/pipeline.hpp"

#include <algorithm>

#include <rte_cycles.h>
#include <rte_launch.h>

#include "pipeline/runtime/eal.hpp"
#include "stages/base/log.hpp"

namespace ringpipe {
namespace {

constexpr std::uint64_t seconds_until_stuck = 2;

}  // namespace

Pipeline::Pipeline(const config::Config& config, const Plan& plan)
    : config_(config),
      plan_(plan),
      pool_(plan.buffers, uses_eal_memory(config),
            std::any_of(plan.lcores.begin(), plan.lcores.end(),
                        [](const Plan::Lcore& lcore) { return lcore.shares_cpu; })) {
  log::debug("{} buffers on {} huge pages", pool_.capacity(), pool_.page_kind());
  tunnel_ports = TunnelPorts{config.tunnels};
  rules_ = std::make_shared<RuleTable>(config, plan.parse_stages, state_);
  open_ports();
  if (config.flows) flows_.emplace(config, *config.flows, plan);
  for (const Plan::Lcore& lcore : plan.lcores)
    horizons_.emplace_back(lcores_.emplace_back(reports_, config.idle, lcore.shares_cpu).waker);
  for (const Plan::Ring& ring : plan.rings) {
    PacketRing& built = rings_.emplace_back(config.ring_size, ring.shared());
    for (const std::size_t reader : ring.readers) {
      if (config.idle == config::Idle::sleep) built.wake_on_push(lcores_[reader].waker);
    }
  }
  for (std::size_t i = 0, parse_index = 0; i < lcores_.size(); ++i) {
    add_stages(i, plan.lcores[i].parse ? parse_index++ : 0);
  }
}

void Pipeline::open_ports() {
  ports_.resize(config_.ports.size());
  const auto inputs_failed = [this] {
    return std::any_of(ports_.begin(), ports_.end(),
                       [](const auto& port) { return port->has_failed() && port->is_read(); });
  };
  // Inputs first, so that a missing one leaves not even an empty output behind.
  for (const bool inputs : {true, false}) {
    for (std::size_t id = 0; id < ports_.size(); ++id) {
      if (config_.ports[id].is_read != inputs) continue;
      ports_[id] =
          open_port({config_.ports[id], static_cast<config::PortId>(id), pool_.get(),
                     !config_.reads_only_files(), plan_.when_full == config::WhenFull::wait,
                     config_.idle == config::Idle::sleep && plan_.is_run_to_completion(), state_,
                     inputs_failed});
    }
  }
}

Horizon* Pipeline::horizon_of(std::size_t lcore) {
  return plan_.merges_across_lcores && plan_.lcores[lcore].has_merged_inputs ? &horizons_[lcore]
                                                                             : nullptr;
}

void Pipeline::add_rx_stage(std::size_t index) {
  Lcore& lcore = lcores_[index];
  lcore.rx = std::make_unique<RxStage>(lcore.captures, config_.ring_size);
  std::vector<std::unique_ptr<Source>> merged;
  for (const Plan::Queue& queue : plan_.lcores[index].inputs) {
    std::unique_ptr<Source> source = ports_[queue.port]->source(queue.index);
    if ((plan_.merged_ports & config::port_bit(queue.port)) != 0) {
      merged.push_back(std::move(source));
    } else {
      lcore.rx->add_source(std::move(source));
    }
  }
  lcore.rx->add_merged_sources(std::move(merged), horizon_of(index));
  // While a merge waits for another lcore, this one's packets are safer in the kernel's ring.
  const config::WhenFull when_full =
      horizon_of(index) != nullptr ? config::WhenFull::wait : plan_.when_full;
  std::vector<RingWriter> writers;
  for (const std::size_t ring : plan_.lcores[index].rx_rings)
    writers.emplace_back(rings_[ring], when_full, lcore.waker);
  lcore.rx->set_writers(std::move(writers), !config_.reads_only_files());
}

void Pipeline::add_stages(std::size_t index, std::size_t parse_index) {
  const Plan::Lcore& planned = plan_.lcores[index];
  Lcore& lcore = lcores_[index];
  const bool offloads = std::any_of(ports_.begin(), ports_.end(),
                                    [](const auto& port) { return port->delivers_offloads(); });
  if (!planned.inputs.empty()) add_rx_stage(index);
  if (planned.parse) {
    const Plan::Ring& input = plan_.rings[planned.parse_rings.front()];
    const ParseStage::Setting setting{parse_index,
                                      !config_.reads_only_files(),
                                      offloads,
                                      plan_.dispatch != config::Dispatch::shared,
                                      input.writers != input.readers || plan_.merges_across_lcores,
                                      links_down_,
                                      config_.reassemble,
                                      plan_.merged_ports};
    lcore.parse = std::make_unique<ParseStage>(lcore.captures, setting);
    for (const std::size_t ring : planned.parse_rings) {
      Horizon* const horizon =
          plan_.merges_across_lcores ? horizon_of(plan_.rings[ring].writers.front()) : nullptr;
      if (horizon != nullptr) horizon->add_reader(lcore.waker);
      lcore.parse->add_input(rings_[ring], horizon);
    }
    if (flows_) flows_->equip(lcore);
    for (const Plan::TxQueue& tx_queue : planned.parse_outputs) {
      lcore.parse->add_writer(
          tx_queue.queue.port,
          {rings_[tx_queue.ring], plan_.when_full, lcore.waker, {.output = tx_queue.queue.port}});
    }
    lcore.parse->swap_rules(rules_);
  }
  if (!planned.tx_queues.empty()) {
    config::PortSet files = 0;
    for (const auto& port : ports_)
      files |=
          port->is_read() && config_.ports[port->id()].is_file ? config::port_bit(port->id()) : 0;
    const TxStage::Setting setting{plan_.when_full == config::WhenFull::wait, offloads, files,
                                   links_down_};
    lcore.tx = std::make_unique<TxStage>(lcore.captures, setting);
    for (const Plan::TxQueue& tx_queue : planned.tx_queues) {
      lcore.tx->add_queue(*ports_[tx_queue.queue.port], tx_queue.queue.index,
                          rings_[tx_queue.ring]);
    }
  }
}

void Pipeline::start() {
  for (const auto& port : ports_) port->start();
  if (flows_) flows_->start();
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
  for (Lcore& lcore : lcores_) lcore.send(message::Drain{});
}

void Pipeline::stop() {
  if (stopped_) return;
  if (running_.exchange(false)) {
    stopped_at_.set(steady_time());
    for (Lcore& lcore : lcores_) lcore.send(message::Stop{});
    rte_eal_mp_wait_lcore();
    for (Lcore& lcore : lcores_) lcore.abandon();
    receive_reports();
  }
  for (const auto& port : ports_) port->stop();
  if (flows_) flows_->stop();
  log_losses();
  log_advice();
  stopped_ = true;
}

void Pipeline::replace_rules(const config::Config& config) {
  std::shared_ptr<const RuleTable> table =
      std::make_shared<RuleTable>(config, plan_.parse_stages, state_);
  for (Lcore& lcore : lcores_) {
    if (!lcore.parse) continue;
    lcore.send(message::SwapRules{table});
    ++swaps_pending_;
  }
  {
    const std::scoped_lock lock{rules_mutex_};
    rules_.swap(table);
  }
  await_swaps();
}

// A stuck lcore obeys when it moves again; /healthz reports it meanwhile.
void Pipeline::await_swaps() {
  while (swaps_pending_ != 0 && !stuck_lcore()) {
    pollfd answer{reports_.descriptor(), POLLIN, 0};
    poll(&answer, 1, 100);
    receive_reports();
  }
}

void Pipeline::count_reload(bool succeeded) {
  (succeeded ? reloads_succeeded_ : reloads_failed_).add(1);
  last_reload_failed_ = !succeeded;
}

void Pipeline::replace_captures(const std::vector<CapturePoints::Feeds>& feeds) {
  for (std::size_t i = 0; i < lcores_.size(); ++i) {
    if (running_) {
      lcores_[i].send(message::SwapCaptures{feeds[i]});
      ++swaps_pending_;
    } else {
      lcores_[i].captures.swap_feeds(feeds[i]);
    }
  }
  await_swaps();
}

FlowKeeper& Pipeline::flows() {
  if (!flows_)
    throw std::runtime_error(
        R"(this run tracks no flows; it needs "flows:" or a cutoff in its configuration)");
  return *flows_;
}

void Pipeline::replace_shunts(const std::shared_ptr<const ShuntSet>& shunts) {
  swaps_pending_ += flows().send_shunts(shunts);
  await_swaps();
}

void Pipeline::maintain_ports() {
  config::PortSet down = 0;
  for (std::size_t id = 0; id < ports_.size(); ++id) {
    ports_[id]->maintain();
    if (!ports_[id]->is_up()) down |= config::port_bit(id);
  }
  if (down != links_down_) links_down_ = down;
  log_losses();
  log_advice();
}

// The words are the same each time, so that the log folds the repeats.
void Pipeline::log_losses() {
  for (const auto& port : ports_) port->log_refusal();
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
  for (const Lcore& lcore : lcores_) {
    for (std::size_t id = 0; lcore.parse && id < ports_.size(); ++id) {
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
  return std::ranges::count_if(ports_, [](const auto& port) { return !port->is_drained(); }) == 0;
}

void Pipeline::receive_reports() {
  reports_.receive([this](const Report& report) {
    if (std::holds_alternative<message::InputsEnded>(report)) {
      ++inputs_ended_;
    } else if (std::holds_alternative<message::Finished>(report)) {
      ++finished_;
    } else {
      --swaps_pending_;
    }
  });
}

bool Pipeline::has_failed() const {
  return (flows_ && flows_->has_failed()) ||
         std::any_of(ports_.begin(), ports_.end(),
                     [](const auto& port) { return port->has_failed(); });
}

bool Pipeline::all_outputs_failed() const {
  std::size_t outputs = 0;
  std::size_t failed = 0;
  for (std::size_t id = 0; id < ports_.size(); ++id) {
    // A device that is read is not counted as an output while nothing has been sent to it.
    if (plan_.tx_queues_by_port[id] == 0 ||
        (ports_[id]->is_read() && ports_[id]->sent().packets == 0))
      continue;
    ++outputs;
    failed += ports_[id]->is_beyond_repair() ? 1 : 0;
  }
  return outputs != 0 && failed == outputs;
}

double Pipeline::progress() const {
  double least = 1;
  for (const auto& port : ports_)
    least = port->is_read() ? std::min(least, port->progress()) : least;
  return least;
}

std::optional<std::size_t> Pipeline::stuck_lcore() const {
  for (std::size_t i = 0; running_ && i < lcores_.size(); ++i) {
    const std::uint64_t last = lcores_[i].last_poll();
    if (last != 0 && rte_rdtsc() > last + seconds_until_stuck * rte_get_tsc_hz()) return i;
  }
  return std::nullopt;
}

std::optional<std::string> Pipeline::ailment() const {
  if (const std::optional<std::size_t> stuck = stuck_lcore())
    return fmt::format("lcore {} has stopped polling", *stuck);
  for (const auto& port : ports_) {
    if (port->is_deaf()) return describe(config_.ports[port->id()]) + " does not read what arrives";
  }
  return std::nullopt;
}

}  // namespace ringpipe
