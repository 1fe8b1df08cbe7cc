// Builds the state that a configuration asks for: ports, rings, rules, and each lcore's part of
// them. A start and a reload both come this way, and nothing here changes what already runs.
#include <algorithm>
#include <numeric>

#include "pipeline/plan/memory.hpp"
#include "pipeline/plan/pool_size.hpp"
#include "pipeline/runtime/eal.hpp"
#include "pipeline/runtime/host.hpp"
#include "pipeline/runtime/pipeline.hpp"
#include "stages/base/log.hpp"

namespace ringpipe {
namespace {

Pool::Setting pool_setting(const config::Config& config, const Plan& plan) {
  return {uses_eal_memory(config), std::ranges::any_of(plan.lcores, &Plan::Lcore::shares_cpu),
          !config.file.empty() && !drives_devices(config) && !starts_quickly(config),
          plan.carries_headers};
}

bool has(config::PortSet ports, std::size_t id) { return (ports & config::port_bit(id)) != 0; }

bool have_same_inputs(const Plan& one, const Plan& other) {
  return one.dispatch == other.dispatch && one.merged_ports == other.merged_ports &&
         (!one.steers() || one.steers_by_addresses == other.steers_by_addresses) &&
         std::ranges::equal(one.lcores, other.lcores, {}, &Plan::Lcore::inputs,
                            &Plan::Lcore::inputs);
}

}  // namespace

Pipeline::Pipeline(const config::Config& config, const Plan& plan)
    : names_(config.ports), pool_(plan.buffers, pool_setting(config, plan)) {
  log::debug("{} buffers on {} huge pages", pool_.capacity(),
             pool_.is_on_reserved_pages() ? "reserved" : "transparent");
  tunnel_ports = TunnelPorts{config};
  add_stages(config, plan);
  NextState first{config, plan};
  find_changes(first);
  build(first);
  for (std::size_t i = 0; i < lcores_.size(); ++i) lcores_[i].apply(*first.changes[i]);
  install(first);
}

// The lcores and their stages last as long as the run.
void Pipeline::add_stages(const config::Config& config, const Plan& plan) {
  const Intake::Setting intake{!config.reads_only_files(), config.reassemble, config.separation(),
                               std::min(burst_size, config.ring_size)};
  std::optional<Intake::Setting> steering;
  if (plan.may_steer) steering.emplace(intake).first_fragments = FragmentTable::make_firsts();
  if (config.flows && plan.spread_ports != 0) {
    const config::Flows::Timeouts& timeouts = config.flows->timeouts;
    homes_ = std::make_unique<FlowHomes>(
        plan.parse_stages, config.flows->capacity,
        std::max({timeouts.opening, timeouts.tcp, timeouts.other, 60 * second}));
  }
  std::size_t parse_stages = 0;
  for (const Plan::Lcore& planned : plan.lcores) {
    Lcore& lcore = lcores_.emplace_back(reports_, config.idle, planned.shares_cpu);
    if (planned.rx) {
      lcore.rx = std::make_unique<RxStage>(lcore.captures, config.ring_size, steering);
    }
    if (planned.parse) {
      lcore.parse = std::make_unique<ParseStage>(
          lcore.captures,
          ParseStage::Setting{parse_stages++, intake, ports_.states(),
                              plan.dispatch != config::Dispatch::shared,
                              plan.when_full == config::WhenFull::shed, planned.tx, planned.rx});
      lcore.parse->report_losses_to(run_.deliveries);
    }
    if (planned.tx) {
      lcore.tx =
          std::make_unique<TxStage>(lcore.captures, plan.when_full == config::WhenFull::wait);
      lcore.tx->serve_flows(run_.deliveries, lcore.waker);
    }
  }
}

std::unique_ptr<NextState> Pipeline::prepare(config::Config fresh) {
  Plan plan = make_plan(fresh, plan_.allowed_cpus, lcores_.size());
  // A live flow belongs to the parse stage that its first packet was steered to.
  if (flows_) plan.steers_by_addresses = plan_.steers_by_addresses;
  auto next = std::make_unique<NextState>(std::move(fresh), std::move(plan));
  next->warnings = next->config.warnings;
  std::ranges::copy_if(
      next->plan.warnings, std::back_inserter(next->warnings),
      [this](const std::string& it) { return std::ranges::count(plan_.warnings, it) == 0; });
  find_changes(*next);
  require_memory(*next);
  build(*next);
  if (std::optional<Pool::Growth> growth = pool_.prepare_growth(next->plan.buffers)) {
    next->growth = std::move(*growth);
  } else {
    next->warnings.emplace_back(
        "the pool of packet buffers cannot grow, so several outputs that stall at once may use it "
        "up; a restart sizes it anew");
  }
  return next;
}

void Pipeline::find_changes(NextState& next) const {
  const std::vector<config::Port>&before = config_.ports, &after = next.config.ports;
  next.rewires = before.empty() || !have_same_inputs(plan_, next.plan);
  for (std::size_t id = 0; id < after.size(); ++id) {
    const bool was_open = id < before.size() && before[id].retirement == 0;
    const bool is_open = after[id].retirement == 0;
    if (was_open && is_open && before[id].canonical == after[id].canonical &&
        before[id].is_read == after[id].is_read)
      continue;
    if (was_open) next.removed |= config::port_bit(id);
    if (is_open) next.added |= config::port_bit(id);
    if (id < before.size() && before[id].name != after[id].name)
      next.renamed |= config::port_bit(id);
    next.rewires = next.rewires || (is_open && after[id].is_read);
  }
  // One that takes over an interface or a peer waits for the last packets that go there. Any two
  // files may be one, under different names.
  for (std::size_t id = 0; id < after.size(); ++id) {
    for (std::size_t old = 0; has(next.added, id) && old < before.size(); ++old) {
      if (has(next.removed, old) && before[old].role != config::Port::Role::source &&
          (before[old].target == after[id].target || (before[old].is_file && after[id].is_file)))
        next.successors |= config::port_bit(id);
    }
  }
}

// The kernel would kill the process without a word. A reload that needs no more than the run has
// now is let through, since refusing that would cure nothing.
void Pipeline::require_memory(const NextState& next) const {
  const std::optional<double> limit = host::memory_limit();
  if (!limit) return;
  const auto mebibytes_for = [this](Plan plan, const config::Config& config) {
    plan.buffers = pool_.is_on_reserved_pages() ? 0 : std::max(plan.buffers, pool_.capacity());
    return total_mebibytes(memory_uses(plan, config));
  };
  const std::size_t needed = mebibytes_for(next.plan, next.config);
  const double allowed = *limit / (1 << 20);
  if (static_cast<double>(needed) <= allowed || needed <= mebibytes_for(plan_, config_)) return;
  throw std::runtime_error(
      fmt::format("the new configuration needs {} MiB of memory, but the cgroup's limit is {:.0f} "
                  "MiB; raise the "
                  "limit, or see what takes the memory with \"ringpipe check\"",
                  needed, allowed));
}

void Pipeline::build(NextState& next) {
  const ParseStages stages{next.plan.parse_stages, next.plan.stages_own_conversations()};
  next.rules = std::make_shared<const RuleTable>(next.config, stages, state_);
  // Inputs first, so that a missing one leaves not even an empty output behind.
  for (const bool inputs : {true, false}) {
    for (std::size_t id = 0; id < next.config.ports.size(); ++id) {
      if (has(next.added, id) && next.config.ports[id].is_read == inputs) open_port(next, id);
    }
  }
  if (next.config.flows && !flows_)
    next.flows = std::make_unique<FlowKeeper>(next.config, *next.config.flows, next.plan, names_,
                                              run_.deliveries);
  for (Lcore& lcore : lcores_) {
    LcoreChange& change = *next.changes.emplace_back(std::make_shared<LcoreChange>());
    if (!lcore.parse) continue;
    change.parse.emplace(next.rules).removed_outputs = next.removed;
    if (next.flows) change.parse->flows = &next.flows->add_table(lcore);
  }
  if (next.rewires) wire_inputs(next);
  wire_outputs(next);
}

void Pipeline::open_port(NextState& next, config::PortId id) {
  OpenPort& open = *next.opened.emplace_back(std::make_unique<OpenPort>(next.config.ports[id]));
  open.port = ringpipe::open_port({open.config, id, pool_.get(), !next.config.reads_only_files(),
                                   next.plan.when_full, run_, state_, running_});
  Port& port = *open.port;
  for (unsigned queue = 0; port.is_read() && queue < open.config.queues; ++queue)
    open.sources.push_back(port.source(queue));
  std::map<unsigned, std::size_t> rings;  // by transmit queue
  for (const Plan::Lcore& lcore : next.plan.lcores) {
    for (const Plan::TxQueue& planned : lcore.tx_queues) {
      if (planned.queue.port == id) rings[planned.queue.index] = planned.ring;
    }
  }
  for (const auto& [index, ring] : rings) {
    OpenPort::Queue& queue = open.queues.emplace_back(next.plan.rings[ring], next.config.ring_size);
    if (next.config.idle == config::Idle::sleep)
      queue.ring.wake_on_push(lcores_[queue.plan.readers.front()].waker);
    queue.ring.watch_beyond([&port] { return port.backlog(); });
    queue.tx = std::make_unique<TxQueue>(port, queue.ring, index);
  }
  if (open.config.probe && !has(next.removed, id)) open.probe.emplace(*open.config.probe, state_);
}

OpenPort& Pipeline::port_in(const NextState& next, config::PortId id) const {
  const auto added = std::ranges::find(next.opened, config::port_bit(id), &OpenPort::bit);
  return added != next.opened.end() ? **added : *ports_.find(id);
}

// Whether a ring has one writer or several depends on the inputs, so the rings are made anew.
void Pipeline::wire_inputs(NextState& next) {
  const Plan& plan = next.plan;
  const std::size_t tx_rings =
      std::reduce(plan.tx_queues_by_port.begin(), plan.tx_queues_by_port.end());
  for (const Plan::Ring& ring : std::span{plan.rings}.first(plan.rings.size() - tx_rings)) {
    PacketRing& built = next.parse_rings.emplace_back(next.config.ring_size, ring.shared());
    for (const std::size_t reader : ring.readers) {
      if (next.config.idle == config::Idle::sleep) built.wake_on_push(lcores_[reader].waker);
      next.changes[reader]->parse->input = {&built, &built.add_reader(), plan.steers(),
                                            ring.writers != ring.readers};
    }
  }
  // While a parse stage is behind, the packets of several inputs wait in their own queues. There a
  // flooded one overflows only its own, whereas a full ring of ours would drop the others' too.
  // A PCAP-over-IP publisher loses nothing by waiting.
  const auto is_stream_input = [](const config::Port& port) {
    return port.is_read && port.stream_endpoint;
  };
  const bool waits = std::ranges::count_if(next.config.ports, &config::Port::is_read) > 1 ||
                     std::ranges::any_of(next.config.ports, is_stream_input);
  const config::WhenFull when_full = waits ? config::WhenFull::wait : plan.when_full;
  for (std::size_t i = 0; i < lcores_.size(); ++i) {
    if (!lcores_[i].rx) continue;
    std::vector<Source*> in_order, others;
    for (const auto [port, index] : plan.lcores[i].inputs)
      (has(plan.merged_ports, port) ? in_order : others)
          .push_back(port_in(next, port).sources[index].get());
    std::vector<RingWriter> writers;
    for (const std::size_t ring : plan.lcores[i].rx_rings)
      writers.emplace_back(next.parse_rings[ring], when_full, lcores_[i].waker);
    LcoreChange& change = *next.changes[i];
    change.wiring.emplace(in_order, others, std::move(writers), plan.steers_by_addresses);
    change.wiring->homes = homes_.get();
    change.wiring->spread_ports = plan.spread_ports;
    if (lcores_[i].parse) change.wiring->own_stage = plan.lcores[i].parse_ring;
    for (const auto [port, index] :
         plan_.lcores.empty() ? std::vector<Plan::Queue>{} : plan_.lcores[i].inputs) {
      if (has(next.removed, port))
        change.retired_sources.push_back(ports_.find(port)->sources[index].get());
    }
  }
}

// A ring with no writer counts as closed, so all of them are made before any lcore has it.
void Pipeline::wire_outputs(NextState& next) {
  for (std::size_t i = 0; i < lcores_.size(); ++i) {
    LcoreChange& change = *next.changes[i];
    for (const auto& [planned, ring] : next.plan.lcores[i].parse_outputs) {
      if (!has(next.added, planned.port)) continue;
      OpenPort::Queue& queue = port_in(next, planned.port).queues[planned.index];
      change.parse->added_outputs.emplace_back(
          planned.port,
          &queue.writers.emplace_back(queue.ring, next.plan.when_full, lcores_[i].waker,
                                      DropSite{.output = planned.port}));
    }
    for (const auto& [planned, ring] : next.plan.lcores[i].tx_queues) {
      if (has(next.added & ~next.successors, planned.port))
        change.added_queues.push_back(port_in(next, planned.port).queues[planned.index].tx.get());
    }
  }
}

}  // namespace ringpipe
