#include "pipeline/status/savings.hpp"

namespace ringpipe {
namespace {

double spared(std::uint64_t sent, std::uint64_t received) {
  return 1 - static_cast<double>(std::min(sent, received)) / static_cast<double>(received);
}

}  // namespace

std::optional<Savings> savings_of(const Snapshot& grown) {
  Port::Stats received;
  std::map<config::PortSet, Port::Stats> pools;
  for (const Snapshot::Port& port : grown.ports) {
    received.packets += port.received;
    received.bytes += port.received_bytes;
    if (!port.is_output || port.recording || port.sent == 0) continue;
    pools[port.pool].packets += port.sent;
    pools[port.pool].bytes += port.sent_bytes;
  }
  // A few packets are always in flight, so up to a twentieth may be unaccounted for.
  const bool is_queuing =
      20 * (grown.sent + grown.dropped_on_purpose()) < 19 * (grown.received + grown.copied);
  if (received.packets == 0 || received.bytes == 0 || pools.empty() || grown.lost() != 0 ||
      is_queuing)
    return std::nullopt;
  const auto& [pool, sent] =
      *std::ranges::max_element(pools, {}, [](const auto& it) { return it.second.bytes; });
  Savings savings{.packets = spared(sent.packets, received.packets),
                  .bytes = spared(sent.bytes, received.bytes)};
  for (const Snapshot::Port& port : grown.ports) {
    if (port.pool == pool) savings.ports.push_back(port.name);
  }
  return savings;
}

}  // namespace ringpipe
