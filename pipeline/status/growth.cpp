#include "pipeline/status/growth.hpp"

#include <unordered_map>

#include "pipeline/status/monitor.hpp"

namespace ringpipe {
namespace {

// A counter that has fallen belongs to something that a reload has made anew, so it began at zero.
void subtract(std::uint64_t& now, std::uint64_t before) { now -= now >= before ? before : 0; }

template <typename Item, std::size_t Size>
void subtract(std::array<Item, Size>& now, const std::array<Item, Size>& before) {
  for (std::size_t i = 0; i < Size; ++i) subtract(now[i], before[i]);
}

// For a total that can fall a little: a device may take back what it had counted as sent.
void subtract_or_zero(std::uint64_t& now, std::uint64_t before) { now -= std::min(now, before); }

// Calls `change` with each item of `now`, and the one that it was before, or else a blank one.
template <typename Item, typename Key, typename Change>
void pair_up(std::vector<Item>& now, const std::vector<Item>& before, Key Item::*key,
             Change change) {
  std::unordered_map<Key, const Item*> earlier;
  for (const Item& item : before) earlier.emplace(item.*key, &item);
  const Item blank{};
  for (Item& item : now) {
    const auto found = earlier.find(item.*key);
    change(item, found != earlier.end() ? *found->second : blank);
  }
}

void subtract_port(Snapshot::Port& now, const Snapshot::Port& before) {
  using Port = Snapshot::Port;
  for (const auto counter : {&Port::received, &Port::received_bytes, &Port::missed,
                             &Port::receive_errors, &Port::reopened, &Port::shed})
    subtract(now.*counter, before.*counter);
  subtract_or_zero(now.sent, before.sent);
  subtract_or_zero(now.sent_bytes, before.sent_bytes);
  subtract(now.lost, before.lost);
  if (now.watching && before.watching) subtract(now.watching->twins, before.watching->twins);
}

void subtract_ring(Snapshot::Ring& now, const Snapshot::Ring& before) {
  now.occupancy = std::min(now.occupancy, before.occupancy);
  if (now.enqueued < before.enqueued) return;
  subtract(now.enqueued, before.enqueued);
  subtract(now.dequeued, before.dequeued);
  subtract(now.dropped, before.dropped);
}

void subtract_rule(Snapshot::Rule& now, const Snapshot::Rule& before) {
  subtract(now.packets, before.packets);
  subtract(now.bytes, before.bytes);
}

void subtract_flows(Snapshot::Flows& now, const Snapshot::Flows& before) {
  subtract(now.created, before.created);
  subtract(now.ended, before.ended);
  subtract(now.refused, before.refused);
  for (std::size_t i = 0; i < now.records.size(); ++i) {
    subtract_or_zero(now.records[i].written, before.records[i].written);
    subtract_or_zero(now.records[i].lost, before.records[i].lost);
    subtract_or_zero(now.records[i].overflowed, before.records[i].overflowed);
  }
}

}  // namespace

Snapshot growth(const Snapshot& before, Snapshot now) {
  now.seconds -= before.seconds;
  for (const auto counter : {&Snapshot::received, &Snapshot::copied, &Snapshot::sent})
    subtract_or_zero(now.*counter, before.*counter);
  subtract(now.dropped, before.dropped);
  subtract(now.parsed, before.parsed);
  subtract(now.wrapped, before.wrapped);
  subtract(now.reassembly, before.reassembly);
  for (const auto& [ethertype, count] : before.opaque) subtract(now.opaque[ethertype], count);
  subtract_flows(now.flows, before.flows);
  pair_up(now.ports, before.ports, &Snapshot::Port::name, subtract_port);
  pair_up(now.rings, before.rings, &Snapshot::Ring::name, subtract_ring);
  pair_up(now.rules, before.rules, &Snapshot::Rule::identity, subtract_rule);
  for (std::size_t i = 0; i < std::min(now.lcores.size(), before.lcores.size()); ++i)
    now.lcores[i].busy_seconds -= before.lcores[i].busy_seconds;
  return now;
}

Snapshot recent_growth(const Snapshot& now) { return growth(*now.recent->baseline, now); }

}  // namespace ringpipe
