// Builds what a plan asks for: ports, rings, and the stages of each lcore.
#include <algorithm>
#include <numeric>

#include "pipeline/plan/memory.hpp"
#include "pipeline/runtime/eal.hpp"
#include "pipeline/runtime/pipeline.hpp"
#include "stages/base/log.hpp"

namespace ringpipe {
namespace {

Pool::Setting pool_setting(const config::Config& config, const Plan& plan) {
  return {uses_eal_memory(config), std::ranges::any_of(plan.lcores, &Plan::Lcore::shares_cpu),
          !config.file.empty() && !drives_devices(config) && !starts_quickly(config)};
}

}  // namespace

Pipeline::Pipeline(const config::Config& config, const Plan& plan)
    : config_(config), plan_(plan), pool_(plan.buffers, pool_setting(config, plan)) {
  log::debug("{} buffers on {} huge pages", pool_.capacity(), pool_.page_kind());
  tunnel_ports = TunnelPorts{config};
  rules_ = compile_rules(config);
  PortTable::Ports opened;
  // Inputs first, so that a missing one leaves not even an empty output behind.
  for (const bool inputs : {true, false}) {
    for (std::size_t id = 0; id < config.ports.size(); ++id) {
      if (config.ports[id].is_read != inputs) continue;
      const Port& port = *opened.emplace_back(open(config.ports[id], id))->port;
      if (!inputs) continue;
      inputs_.push_back(&port);
      tx_setting_.offloads = tx_setting_.offloads || port.delivers_offloads();
      tx_setting_.file_inputs |= config.ports[id].is_recorded ? config::port_bit(id) : 0;
    }
  }
  tx_setting_.waits = plan.when_full == config::WhenFull::wait;
  ports_.replace(0, std::move(opened));
  ports_.follow(config, state_);
  if (config.flows) flows_.emplace(config, *config.flows, plan, names_);
  for (const Plan::Lcore& lcore : plan.lcores)
    horizons_.emplace_back(lcores_.emplace_back(reports_, config.idle, lcore.shares_cpu).waker);
  for (const auto& port : ports_) add_rings(*port, plan);
  const std::size_t tx_rings =
      std::reduce(plan.tx_queues_by_port.begin(), plan.tx_queues_by_port.end());
  for (const Plan::Ring& ring : std::span{plan.rings}.first(plan.rings.size() - tx_rings)) {
    PacketRing& built = parse_rings_.emplace_back(config.ring_size, ring.shared());
    for (const std::size_t reader : ring.readers) {
      if (config.idle == config::Idle::sleep) built.wake_on_push(lcores_[reader].waker);
    }
  }
  for (std::size_t i = 0, parse_index = 0; i < lcores_.size(); ++i) {
    add_stages(i, plan.lcores[i].parse ? parse_index++ : 0);
  }
}

std::shared_ptr<const RuleTable> Pipeline::compile_rules(const config::Config& config) {
  const ParseStages stages{plan_.parse_stages, plan_.stages_own_conversations()};
  return std::make_shared<const RuleTable>(config, stages, state_);
}

std::unique_ptr<OpenPort> Pipeline::open(const config::Port& settings, config::PortId id) {
  auto made = std::make_unique<OpenPort>(settings);
  made->port =
      open_port({made->config, id, pool_.get(), !config_.reads_only_files(), plan_.when_full,
                 config_.idle == config::Idle::sleep && plan_.is_run_to_completion(), state_,
                 [this] { return std::ranges::any_of(inputs_, &Port::has_failed); }, running_});
  return made;
}

void Pipeline::add_rings(OpenPort& output, const Plan& plan) {
  Port& port = *output.port;
  std::map<unsigned, std::size_t> rings;  // by queue
  for (const Plan::Lcore& lcore : plan.lcores) {
    for (const Plan::TxQueue& planned : lcore.tx_queues) {
      if (planned.queue.port == port.id()) rings[planned.queue.index] = planned.ring;
    }
  }
  for (const auto& [index, ring] : rings) {
    OpenPort::Queue& queue = output.queues.emplace_back(plan.rings[ring], config_.ring_size);
    if (config_.idle == config::Idle::sleep)
      queue.ring.wake_on_push(lcores_[queue.plan.readers.front()].waker);
    queue.ring.watch_beyond([&port] { return port.backlog(); });
    queue.tx = std::make_unique<TxQueue>(port, queue.ring, tx_setting_, index);
  }
}

std::unique_ptr<RingWriter> Pipeline::writer_for(OpenPort& output, unsigned queue,
                                                 std::size_t lcore) {
  return std::make_unique<RingWriter>(output.queues[queue].ring, plan_.when_full,
                                      lcores_[lcore].waker, DropSite{.output = output.port->id()});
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
    std::unique_ptr<Source> source = ports_.find(queue.port)->port->source(queue.index);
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
    writers.emplace_back(parse_rings_[ring], when_full, lcore.waker);
  lcore.rx->set_writers(std::move(writers), !config_.reads_only_files(), config_.separation());
}

void Pipeline::add_stages(std::size_t index, std::size_t parse_index) {
  const Plan::Lcore& planned = plan_.lcores[index];
  Lcore& lcore = lcores_[index];
  if (!planned.inputs.empty()) add_rx_stage(index);
  if (planned.parse) {
    const Plan::Ring& input = plan_.rings[planned.parse_rings.front()];
    const ParseStage::Setting setting{parse_index,
                                      !config_.reads_only_files(),
                                      tx_setting_.offloads,
                                      plan_.dispatch != config::Dispatch::shared,
                                      input.writers != input.readers || plan_.merges_across_lcores,
                                      ports_.states(),
                                      config_.reassemble,
                                      planned.tx,
                                      plan_.merged_ports,
                                      config_.separation()};
    lcore.parse = std::make_unique<ParseStage>(lcore.captures, setting);
    for (const std::size_t ring : planned.parse_rings) {
      Horizon* const horizon =
          plan_.merges_across_lcores ? horizon_of(plan_.rings[ring].writers.front()) : nullptr;
      if (horizon != nullptr) horizon->add_reader(lcore.waker);
      lcore.parse->add_input(parse_rings_[ring], horizon);
    }
    if (flows_) flows_->equip(lcore);
    if (plan_.when_full == config::WhenFull::shed) lcore.parse->outputs().shed_when_full();
    for (const auto& [queue, ring] : planned.parse_outputs) {
      lcore.parse->outputs().add_writer(queue.port,
                                        writer_for(*ports_.find(queue.port), queue.index, index));
    }
    lcore.parse->swap_rules(rules_);
  }
  if (planned.tx) lcore.tx = std::make_unique<TxStage>(lcore.captures, tx_setting_);
  for (const Plan::TxQueue& tx_queue : planned.tx_queues)
    lcore.tx->add_queue(*ports_.find(tx_queue.queue.port)->queues[tx_queue.queue.index].tx);
}

}  // namespace ringpipe
