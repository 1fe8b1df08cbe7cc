#include "stages/ports/port.hpp"

#include "stages/base/log.hpp"

namespace ringpipe {

std::unique_ptr<Port> open_port(const PortContext& context) {
  try {
    return PortKind::named(context.config.kind).open(context);
  } catch (const std::runtime_error& error) {
    throw std::runtime_error(describe(context.config) + ": " + error.what());
  }
}

void Port::fail(const std::string& message, bool for_good) {
  log::error("{}: {}", describe(context_.config), message);
  {
    const std::lock_guard lock{error_mutex_};
    last_error_ = message;
    failed_ = true;
  }
  if (is_read()) context_.run.has_failed_input = true;
  if (for_good) beyond_repair_ = true;
}

void Port::recover() {
  if (failed_.exchange(false)) log::info("{}: working again", describe(context_.config));
}

void Port::log_refusal() {
  const char* const cause = refusal_.exchange(nullptr);
  if (cause == nullptr) return;
  log::error("{}: packets dropped as tx_error: {}", describe(context_.config), cause);
  const std::lock_guard lock{error_mutex_};
  if (!failed_) last_error_ = cause;
}

std::string Port::last_error() const {
  const std::lock_guard lock{error_mutex_};
  return last_error_;
}

void Port::lose(std::span<const Ticket> packets, DropReason reason) {
  for (const Ticket ticket : packets) context_.run.deliveries.lose(ticket, id(), reason);
  lost_[reason.index()].add(packets.size());
}

void Port::set_link(bool up, const std::string& down_cause) {
  const bool has_new_cause = !up && down_cause != down_cause_;
  down_cause_ = up ? "" : down_cause;
  if (up_.exchange(up) == up && !has_new_cause) return;
  if (up) return log::info("{}: link is up", describe(context_.config));
  log::warning("{}: link is down{}{}", describe(context_.config), down_cause.empty() ? "" : ": ",
               down_cause);
}

Port::Stats Port::total(const std::deque<QueueTraffic>& queues) {
  Stats sum;
  for (const Traffic& queue : queues) {
    sum.packets += queue.packets.get();
    sum.bytes += queue.bytes.get();
  }
  return sum;
}

}  // namespace ringpipe
