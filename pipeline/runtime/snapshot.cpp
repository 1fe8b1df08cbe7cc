#include <rte_cycles.h>

#include "pipeline/runtime/pipeline.hpp"

namespace ringpipe {
namespace {

void read_survey(const Survey& survey, Snapshot& snapshot) {
  for (std::size_t kind = 0; kind < snapshot.parsed.size(); ++kind)
    snapshot.parsed[kind] += survey.parsed(kind);
  for (std::size_t wrapper = 0; wrapper < wrapper_count; ++wrapper)
    snapshot.wrapped[wrapper] += survey.wrapped(wrapper);
  survey.each_opaque(
      [&](const std::string& label, std::uint64_t count) { snapshot.opaque[label] += count; });
}

void read_reassembly(const Intake* intake, Snapshot& snapshot) {
  const Reassembler* const reassembler = intake != nullptr ? intake->reassembler() : nullptr;
  for (std::size_t result = 0; reassembler != nullptr && result < snapshot.reassembly.size();
       ++result)
    snapshot.reassembly[result] += reassembler->count(result);
}

std::string_view verdict_of(const config::Rule& rule) {
  if (rule.drop) return "drop";
  if (rule.balance) return "balance";
  return rule.forward.empty() ? "" : "forward";
}

}  // namespace

// Downstream first: a packet that is seen to have left was counted as received before, so the
// difference is never negative.
Snapshot Pipeline::snapshot() const {
  Snapshot now;
  const bool stopped = stopped_;
  now.recent = monitor_.recent();
  const std::unique_lock guard = ports_.lock();
  ports_.read_sent(now);
  read_drops(now);
  read_stages(now);
  ports_.read_received(now);
  read_rings(now);
  std::uint64_t gone = now.sent;
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason)
    gone += now.dropped_for(reason);
  // At the end it is counted, not inferred, so that the equation is a check.
  for (const Snapshot::Ring& ring : now.rings) now.in_flight += ring.occupancy;
  if (!stopped) now.in_flight = std::max(now.received + now.copied, gone) - gone;
  read_rules(now);
  read_roles(now);
  if (flows_) flows_->read(now.flows);
  for (Snapshot::Port& port : now.ports) port.flows = now.flows.pinned[port.id];
  const Time started = started_at_.get();
  const Time ended = stopped_at_.get();
  if (started != 0) now.seconds = in_seconds((ended != 0 ? ended : steady_time()) - started);
  now.buffers_in_use = pool_.in_use();
  now.buffers_capacity = pool_.capacity();
  now.reloads_succeeded = reloads_succeeded_.get();
  now.reloads_failed = reloads_failed_.get();
  now.last_reload_failed = last_reload_failed_;
  now.is_file_job = config_.reads_only_files();
  now.waits_when_full = plan_.when_full == config::WhenFull::wait;
  now.shows_flows = config_.shows_flows;
  now.control_socket = config_.control_socket;
  now.stuck_lcore = stuck_lcore();
  return now;
}

void Pipeline::read_roles(Snapshot& snapshot) const {
  config::PortSet outputs = 0;
  config::PortSet needed = 0;
  std::set<config::PortSet> groups;
  for (const config::Rule& rule : config_.rules) {
    outputs |= rule.outputs();
    if (rule.balance) groups.insert(rule.balance->ports());
    for (const config::PortId port : rule.forward) needed |= config::port_bit(port);
  }
  std::vector<config::PortSet> pools;
  for (config::PortSet group : groups) {
    needed |= ports_.states().among(group).for_new_flows;
    for (const config::PortSet pool : pools) group |= (pool & group) != 0 ? pool : 0;
    std::erase_if(pools, [&](config::PortSet pool) { return (pool & group) != 0; });
    pools.push_back(group);
  }
  for (Snapshot::Port& port : snapshot.ports) {
    const config::PortSet bit = config::port_bit(port.id);
    port.is_output = (outputs & bit) != 0;
    port.is_replaced = port.is_output && (needed & bit) == 0;
    port.pool = bit;
    for (const config::PortSet pool : pools) port.pool |= (pool & bit) != 0 ? pool : 0;
  }
}

void Pipeline::read_rings(Snapshot& snapshot) const {
  const auto add = [&](const Plan::Ring& ring, const PacketRing& built, const std::string& port) {
    const PacketRing::Stats stats = built.stats();
    snapshot.rings.push_back({ring.name, ring.kind(), stats.capacity, stats.occupancy,
                              stats.high_watermark, stats.enqueued, stats.dequeued, stats.dropped,
                              ring.writers, ring.readers, port});
    return stats.shed;
  };
  for (std::size_t i = 0; i < parse_rings_.size(); ++i) add(plan_.rings[i], parse_rings_[i], "");
  auto port = snapshot.ports.begin();
  for (const auto& open : ports_) {
    for (const OpenPort::Queue& queue : open->queues)
      port->shed += add(queue.plan, queue.ring, port->name);
    ++port;
  }
}

void Pipeline::read_drops(Snapshot& snapshot) const {
  ports_.read_lost(snapshot);
  for (const Lcore& lcore : lcores_) {
    const std::array<Stage*, 3> stages = lcore.stages();
    for (std::size_t kind = 0; kind < stages.size(); ++kind) {
      for (std::size_t reason = 0; stages[kind] != nullptr && reason < drop_reasons.size();
           ++reason) {
        snapshot.dropped[kind][reason] += stages[kind]->ledger().dropped(reason);
      }
    }
  }
}

void Pipeline::read_stages(Snapshot& snapshot) const {
  for (std::size_t i = 0; i < lcores_.size(); ++i) {
    const Lcore& lcore = lcores_[i];
    for (const Stage* const stage : lcore.stages())
      snapshot.copied += stage != nullptr ? stage->ledger().copied() : 0;
    if (lcore.parse) read_survey(lcore.parse->survey(), snapshot);
    if (lcore.parse) read_reassembly(&lcore.parse->intake(), snapshot);
    if (lcore.rx) read_reassembly(lcore.rx->intake(), snapshot);
    for (std::size_t bucket = 0; lcore.tx && bucket < snapshot.latency_counts.size(); ++bucket) {
      snapshot.latency_counts[bucket] += lcore.tx->latency().counts[bucket].get();
    }
    snapshot.latency_sum += lcore.tx ? lcore.tx->latency().sum.get() : 0;
    snapshot.control_messages += lcore.orders_obeyed();
    std::vector<std::string> inputs;
    for (const Plan::Queue& queue : plan_.lcores[i].inputs) inputs.push_back(names_[queue.port]);
    snapshot.lcores.push_back(
        {plan_.lcores[i].cpu.value_or(0), stage_names(plan_.lcores[i]), inputs,
         static_cast<double>(lcore.busy_cycles()) / static_cast<double>(rte_get_tsc_hz())});
  }
}

void Pipeline::read_rules(Snapshot& snapshot) const {
  for (const Rule& rule : rules_->rules()) {
    const config::Rule& written = config_.rules[snapshot.rules.size()];
    Snapshot::Rule& counted = snapshot.rules.emplace_back(
        Snapshot::Rule{.name = rule.name,
                       .identity = std::hash<std::string>{}(written.identity),
                       .verdict = verdict_of(written),
                       .outputs = written.outputs(),
                       .continues = written.continues});
    for (const Traffic& stage : *rule.shared_counters) {
      counted.packets += stage.packets.get();
      counted.bytes += stage.bytes.get();
    }
  }
}

}  // namespace ringpipe
