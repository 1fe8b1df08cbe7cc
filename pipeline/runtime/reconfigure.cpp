// Changes a running pipeline: its rules, its outputs, and which of them drain.
#include <thread>

#include "pipeline/runtime/pipeline.hpp"
#include "stages/base/log.hpp"

namespace ringpipe {
namespace {

// How long a removed output has to send what waits for it.
constexpr Time farewell_time = 2 * second;

// A port that has changed is both removed and added, under one id.
struct PortChanges {
  PortChanges(const std::vector<config::Port>& before, const std::vector<config::Port>& after) {
    for (std::size_t id = 0; id < after.size(); ++id) {
      const bool was_open = id < before.size() && before[id].retirement == 0;
      const bool is_open = after[id].retirement == 0;
      if (was_open && is_open && before[id].canonical == after[id].canonical) continue;
      if (was_open) removed |= config::port_bit(id);
      if (is_open) added |= config::port_bit(id);
      if (id < before.size() && before[id].name != after[id].name) renamed |= config::port_bit(id);
    }
  }

  config::PortSet removed = 0, added = 0;
  config::PortSet renamed = 0;  // retired ids that other ports now take
};

bool has_left(const OpenPort* output) {
  return std::ranges::all_of(output->queues,
                             [](const OpenPort::Queue& queue) { return queue.tx->done.load(); });
}

}  // namespace

std::vector<std::string> Pipeline::reconfigure(const config::Config& fresh) {
  const PortChanges changes{port_settings_, fresh.ports};
  if ((changes.added | changes.removed) != 0 && !await_answers())
    throw std::runtime_error("an lcore has stopped polling, so no port can change");
  auto table = compile_rules(fresh);
  const Plan plan = make_plan(fresh, plan_.allowed_cpus);
  PortTable::Ports opened;
  std::vector<OpenPort*> added;
  for (config::PortSet rest = changes.added; rest != 0; rest &= rest - 1) {
    const config::PortId id = std::countr_zero(rest);
    added.push_back(opened.emplace_back(open(fresh.ports[id], id)).get());
    add_rings(*added.back(), plan);
  }
  std::vector<std::string> warnings = fresh.warnings;
  if (changes.added != 0 && !pool_.grow_to(plan.buffers)) {
    warnings.emplace_back(
        "the pool of packet buffers cannot grow for the new outputs, so several that stall at once "
        "may use it up; a restart sizes it anew");
  }
  if (flows_ && changes.renamed != 0) flows_->forget_outputs(changes.renamed);

  // Nothing fails from here on.
  port_settings_ = fresh.ports;
  names_.follow(port_settings_);
  // A ring with no writer counts as closed, so all of them are made before any lcore has it.
  std::map<std::size_t, message::SwapRules> swaps;
  for (std::size_t lcore = 0; lcore < lcores_.size(); ++lcore) {
    if (lcores_[lcore].parse) swaps[lcore] = {table, changes.removed};
    for (const Plan::TxQueue& planned : plan.lcores[lcore].parse_outputs) {
      for (OpenPort* const output : added) {
        if (output->port->id() != planned.queue.port) continue;
        swaps[lcore].added_outputs.emplace_back(planned.queue.port,
                                                writer_for(*output, planned.queue.index, lcore));
      }
    }
  }
  const std::vector<OpenPort*> removed = ports_.replace(changes.removed, std::move(opened));
  ports_.follow(fresh, state_);
  ports_.await_pending_probes();
  // One that takes over a file, an interface or a peer waits for the last packets that go there.
  const auto heirs = std::partition(added.begin(), added.end(), [&](const OpenPort* output) {
    return std::ranges::none_of(
        removed, [&](const OpenPort* old) { return old->config.target == output->config.target; });
  });
  const auto start = [this](OpenPort* output) { start_output(*output); };
  ports_.maintain();
  std::for_each(added.begin(), heirs, start);
  for (auto& [lcore, swap] : swaps) order(lcore, std::move(swap));
  {
    const std::scoped_lock lock{rules_mutex_};
    rules_.swap(table);
  }
  close_outputs(removed);
  std::for_each(heirs, added.end(), start);
  await_answers();
  return warnings;
}

void Pipeline::start_output(OpenPort& output) {
  log::info("{}: opened", describe(output.config));
  output.port->start();
  for (OpenPort::Queue& queue : output.queues)
    order(queue.plan.readers.front(), message::AddTxQueue{queue.tx.get()});
}

// If an lcore sticks meanwhile, they stay open until the run ends.
void Pipeline::close_outputs(const std::vector<OpenPort*>& outputs) {
  if (outputs.empty() || !await_answers()) return;
  const Time deadline = steady_time() + farewell_time;
  for (unsigned naps = 1; !std::ranges::all_of(outputs, has_left) && steady_time() < deadline;
       ++naps) {
    std::this_thread::sleep_for(std::chrono::microseconds{200});
    if (naps % 200 == 0) maintain_ports();
  }
  for (std::size_t lcore = 0; lcore < lcores_.size(); ++lcore) {
    if (lcores_[lcore].parse) order(lcore, message::AbandonRemovedOutputs{});
  }
  if (!await_answers()) return;
  for (OpenPort* const output : outputs) {
    if (!has_left(output))
      log::warning("{} is stalled; what waits for it is dropped", describe(output->config));
    for (OpenPort::Queue& queue : output->queues)
      order(queue.plan.readers.front(), message::RemoveTxQueue{queue.tx.get()});
  }
  if (!await_answers()) return;
  for (OpenPort* const output : outputs) {
    log::info("{}: closed", describe(output->config));
    ports_.forget(*output);
  }
}

void Pipeline::drain_output(const std::string& name, bool is_draining) {
  OpenPort& output = port_named(name);
  if (is_draining && !ports_.is_balanced(output))
    throw config::Error(describe(output.config) + " is in no \"balance\", so it cannot drain");
  flows();
  ports_.set_draining(output, is_draining);
}

OpenPort& Pipeline::port_named(const std::string& name) const {
  std::vector<std::string_view> names;
  for (const auto& open : ports_) {
    if (names.emplace_back(open->config.name) == name) return *open;
  }
  throw config::Error("unknown port " + config::quote(name) + config::suggestion(name, names));
}

}  // namespace ringpipe
