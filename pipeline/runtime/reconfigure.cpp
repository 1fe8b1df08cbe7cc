// Switches a running pipeline to the state that assembly.cpp has built, and drains its outputs.
#include "pipeline/runtime/pipeline.hpp"
#include "stages/base/log.hpp"
#include "stages/flows/address_labels.hpp"

namespace ringpipe {
namespace {

// How long a removed output has to send what waits for it, and the lcores to come to a standstill.
constexpr Time patience = 2 * second;
constexpr Time short_wait = 200 * microsecond;

bool has_sent_all(const OpenPort* output) {
  return std::ranges::all_of(output->queues,
                             [](const OpenPort::Queue& queue) { return queue.tx->done.load(); });
}

}  // namespace

std::vector<std::string> Pipeline::switch_to(std::unique_ptr<NextState> next, const Serve& serve) {
  const auto wait_briefly = [&] { serve(short_wait); };
  PortTable::await_pending_probes(next->opened, next->config);
  if (flows_) flows_->forget(next->renamed, {}, wait_briefly);
  if (!await_answers(serve) || stuck_lcore())
    throw std::runtime_error("an lcore has stopped polling");
  if (next->rewires && is_draining_)
    throw std::runtime_error("the run is ending, so no input can change");

  const Deliveries::Pause pause{run_.deliveries};
  // The lcores switch first, since only they can still refuse.
  auto tunnels = std::make_unique<TunnelPorts>(next->config);
  if (tunnels->text() == tunnel_ports.text()) tunnels.reset();
  std::unique_lock other_parsers{tunnel_ports_mutex, std::defer_lock};
  if (tunnels) other_parsers.lock();
  const auto standstill = next->rewires
                              ? std::make_shared<Standstill>(
                                    lcores_.size(), steady_time() + patience, std::move(tunnels))
                              : nullptr;
  names_.follow(next->config.ports);
  ports_.expect(next->added & ~next->removed);
  for (std::size_t i = 0; i < lcores_.size(); ++i) {
    next->changes[i]->standstill = standstill;
    order(i, message::Switch{next->changes[i]});
  }
  // They borrow from `next`, so even one that sticks now must be waited for.
  while (!await_answers(serve)) serve(100 * millisecond);
  if (other_parsers) other_parsers.unlock();
  if (standstill && standstill->outcome != Standstill::Outcome::agreed) {
    names_.follow(config_.ports);
    ports_.expect(0);
    throw std::runtime_error(
        "the inputs cannot change while packets wait for a stalled output; let it read, or remove "
        "it in a reload of its own");
  }

  const bool has_new_flows = next->flows != nullptr;
  const std::vector<OpenPort*> removed = install(*next);
  if (has_new_flows) flows_->start();
  const auto start = [&](bool is_late) {
    for (const auto& open : ports_) {
      if ((next->added & open->bit()) == 0) continue;
      const bool is_successor = (next->successors & open->bit()) != 0;
      // An input starts at once, even if its sending side has to wait.
      if (is_late == (is_successor && !open->config.is_read)) {
        log::info("{}: opened", describe(open->config));
        open->port->start();
      }
      for (std::size_t i = 0; is_late && is_successor && i < open->queues.size(); ++i)
        order(open->queues[i].plan.readers.front(), message::AddTxQueue{open->queues[i].tx.get()});
    }
  };
  start(false);
  for (OpenPort* const old : removed) {
    if (old->config.is_read) old->port->stop();
  }
  ports_.maintain();
  close_ports(removed, serve);
  start(true);
  await_answers(serve);

  std::vector<std::string> warnings = std::move(next->warnings);
  next.reset();  // which frees the old rules, and so releases their tags
  try {
    if (flows_) flows_->forget(0, tags_->take_released(), wait_briefly);
  } catch (const std::runtime_error& error) {
    warnings.emplace_back(error.what());
  }
  return warnings;
}

// Makes the control thread's side agree with the lcores'. Returns the ports that are to be closed.
std::vector<OpenPort*> Pipeline::install(NextState& next) {
  pool_.grow(std::move(next.growth));
  const std::vector<config::Label> no_labels;
  address_labels.follow(next.config.names ? *next.config.names : no_labels,
                        running_ ? wall_time() : 0);
  run_.may_coalesce = next.config.idle == config::Idle::sleep && next.plan.is_run_to_completion();
  std::vector<OpenPort*> removed;
  {
    const std::unique_lock lock = ports_.lock();
    std::swap(config_, next.config);
    std::swap(plan_, next.plan);
    rules_.swap(next.rules);
    if (next.rewires) parse_rings_.swap(next.parse_rings);
    if (next.flows) flows_ = std::move(next.flows);
    removed = ports_.replace(next.removed, std::move(next.opened));
  }
  advised_ports_ &= ~next.renamed;
  ports_.follow(config_, state_);
  return removed;
}

// If an lcore sticks meanwhile, they stay open until the run ends.
void Pipeline::close_ports(const std::vector<OpenPort*>& ports, const Serve& serve) {
  if (ports.empty()) return;
  for (const Time deadline = steady_time() + patience;
       !std::ranges::all_of(ports, has_sent_all) && steady_time() < deadline;)
    serve(short_wait);
  for (std::size_t lcore = 0; lcore < lcores_.size(); ++lcore) {
    if (lcores_[lcore].parse) order(lcore, message::AbandonRemovedOutputs{});
  }
  if (!await_answers(serve)) return;
  for (OpenPort* const open : ports) {
    if (!has_sent_all(open))
      log::warning("{} is stalled; what waits for it is dropped", describe(open->config));
    for (OpenPort::Queue& queue : open->queues)
      order(queue.plan.readers.front(), message::RemoveTxQueue{queue.tx.get()});
  }
  if (!await_answers(serve)) return;
  for (OpenPort* const open : ports) {
    log::info("{}: closed", describe(open->config));
    ports_.forget(*open);
  }
}

void Pipeline::drain_output(const std::string& name, bool is_draining) {
  OpenPort& output = port_named(name);
  if (is_draining && (config_.balanced() & output.bit()) == 0)
    throw config::Error(describe(output.config) + " is in no \"balance\", so it cannot drain");
  if (!is_draining && output.is_set_to_drain)
    throw config::Error(describe(output.config) + " has \"drain: true\"; take that out and reload");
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
