#include "stages/rules/outputs.hpp"

#include <bit>

#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

config::PortId by_hash(const Rule& rule, const FlowKey& flow, config::PortSet eligible) {
  return rule.balancer->choose(hash_conversation(flow, rule.by_addresses), ~eligible);
}

// A packet meets one rule that does not continue, so all those share the flow's own pin: it keeps
// its sensor when another rule takes it over.
bool keeps_own_pin(const Rule& rule, FlowEntry& flow, config::PortSet eligible) {
  return flow.pin() != 0 && !rule.continues && (config::port_bit(flow.pin() - 1) & eligible) != 0;
}

// A rule that continues, or is for another pool, needs a pin of its own.
Tallies::Tag pin_tag_for(const Rule& rule, FlowEntry& flow) {
  const config::PortSet own = flow.pin() != 0 ? config::port_bit(flow.pin() - 1) : 0;
  return rule.continues || (own & rule.other_pools) != 0 ? rule.pin_tag->first : FlowTable::own_pin;
}

}  // namespace

void Outputs::add_writer(config::PortId port, RingWriter& writer) {
  if (closed_) return writer.close();
  writers_[port] = &writer;
}

void Outputs::remove_writers(config::PortSet ports) {
  for (config::PortSet rest = ports; rest != 0; rest &= rest - 1) {
    if (RingWriter* const writer = std::exchange(writers_[std::countr_zero(rest)], nullptr))
      removed_.push_back(writer);
  }
  unflushed_ &= ~ports;
}

void Outputs::abandon_removed() {
  for (RingWriter* const writer : removed_) {
    writer->abandon(ledger_);
    writer->close();
  }
  removed_.clear();
}

void Outputs::enlarge(Room& room) {
  for (std::size_t port = 0; port < writers_.size(); ++port) {
    if (writers_[port] != nullptr) writers_[port]->enlarge(room[port]);
  }
}

void Outputs::forward(const Delivery& delivery) {
  const config::PortSet ports = delivery.rules[0]->outputs;
  const Packets packets = delivery.packets;
  unflushed_ |= ports;
  if (!std::has_single_bit(ports)) {
    const int copies = std::popcount(ports) - 1;
    for (Packet* const packet : packets)
      rte_pktmbuf_refcnt_update(packet, static_cast<std::int16_t>(copies));
    ledger_.count_copies(packets.size() * copies);
  }
  for (config::PortSet rest = ports; rest != 0; rest &= rest - 1) {
    const config::PortId port = std::countr_zero(rest);
    if (flows_ != nullptr) {
      for (std::size_t i = 0; i < packets.size(); ++i) add_tracked(port, delivery, i);
    } else {
      packets.size() == 1 ? writers_[port]->add(packets.front()) : writers_[port]->add(packets);
    }
  }
}

void Outputs::balance(const Delivery& delivery) {
  const Rule& rule = *delivery.rules[0];
  const OutputStates::Eligible eligible = states_.among(rule.outputs);
  unflushed_ |= rule.outputs;
  flows_ != nullptr ? balance_by_pin(delivery, eligible)
                    : balance_by_hash(delivery, eligible.for_new_flows);
}

void Outputs::balance_by_hash(const Delivery& delivery, config::PortSet eligible) {
  const Rule& rule = *delivery.rules[0];
  const Balancer& balancer = *rule.balancer;
  std::array<std::uint64_t, burst_size> hashes;  // NOLINT(*-member-init): filled first
  for (std::size_t first = 0; first < delivery.packets.size(); first += burst_size) {
    const Packets packets =
        delivery.packets.subspan(first, std::min(burst_size, delivery.packets.size() - first));
    hash_conversations(delivery.burst.headers.data(), {&delivery.origins[first], packets.size()},
                       rule.by_addresses, hashes);
    // In two passes, or each `add` would wait for the look-up before it.
    std::array<RingWriter*, burst_size> chosen;  // NOLINT(*-member-init): filled first
    for (std::size_t i = 0; i < packets.size(); ++i)
      chosen[i] = writers_[balancer.choose(hashes[i], ~eligible)];
    for (std::size_t i = 0; i < packets.size(); ++i) chosen[i]->add(packets[i]);
  }
}

void Outputs::balance_by_pin(const Delivery& delivery, OutputStates::Eligible eligible) {
  const auto [packets, rules, origins, burst] = delivery;
  const TrackedPacket* const tracked = burst.tracked;
  const config::PortSet unquestioned = sheds_ ? 0 : eligible.for_live_flows;
  for (std::size_t i = 0; i < packets.size(); ++i) {
    const TrackedPacket& packet = tracked[origins[i]];
    // A stray error goes where the flow that it quotes would.
    FlowEntry* const flow = packet.is_stray_error ? nullptr : packet.flow;
    const bool is_closing = (packets[i]->ol_flags & is_invented) != 0;
    if (flow != nullptr && keeps_own_pin(*rules[i], *flow, unquestioned)) [[likely]] {
      flows_->count_sent(packet, packets[i], flow->pin() - 1);
      writers_[flow->pin() - 1]->add(packets[i]);
    } else {
      add_tracked(sensor_for(*rules[i], burst.headers[origins[i]].conversation(), flow, eligible),
                  delivery, i);
    }
    // The last closing packet ends the flow for its sensor, so `drain` need not wait for it.
    if (flow != nullptr && is_closing && (i + 1 == packets.size() || origins[i + 1] != origins[i]))
        [[unlikely]]
      flows_->release_pin(*flow, pin_tag_for(*rules[i], *flow));
  }
}

inline config::PortId Outputs::sensor_for(const Rule& rule, const FlowKey& conversation,
                                          FlowEntry* flow, OutputStates::Eligible eligible) {
  if (flow == nullptr) return by_hash(rule, conversation, eligible.for_new_flows);
  if (keeps_own_pin(rule, *flow, eligible.for_live_flows)) return flow->pin() - 1;
  const Tallies::Tag tag = pin_tag_for(rule, *flow);
  if (const config::PortSet kept = flows_->pinned(*flow, tag) & eligible.for_live_flows)
    return std::countr_zero(kept);
  const config::PortId port = by_hash(rule, conversation, eligible.for_new_flows);
  flows_->pin(*flow, tag, port);
  return port;
}

inline void Outputs::add_tracked(config::PortId port, const Delivery& delivery, std::size_t index) {
  const TrackedPacket& tracked = delivery.burst.tracked[delivery.origins[index]];
  if (sheds_ && sheds(port, tracked)) [[unlikely]] {
    ledger_.drop(delivery.packets[index], DropReason{"shed"}, {delivery.rules[index]->name, port});
    return;
  }
  writers_[port]->add(delivery.packets[index]);
  flows_->count_sent(tracked, delivery.packets[index], port);
}

bool Outputs::sheds(config::PortId port, const TrackedPacket& packet) {
  if ((gauged_ & config::port_bit(port)) == 0) shedders_[port] = Shedder{writers_[port]->load()};
  gauged_ |= config::port_bit(port);
  const bool was_shed = packet.flow != nullptr && flows_->is_shed(*packet.flow, port);
  if (shedders_[port].admits(packet, was_shed)) return false;
  if (packet.flow != nullptr && !was_shed) flows_->start_shedding(*packet.flow, port);
  flows_->count_drop(packet, DropReason{"shed"});
  writers_[port]->count_shed();
  return true;
}

std::size_t Outputs::flush(bool may_chain) {
  std::size_t moved = 0;
  gauged_ = 0;
  for (config::PortSet rest = unflushed_; rest != 0; rest &= rest - 1) {
    const int port = std::countr_zero(rest);
    RingWriter& writer = *writers_[port];
    if (!writer.empty()) moved += writer.flush(ledger_, may_chain);
    if (writer.empty()) unflushed_ &= ~config::port_bit(port);
  }
  if (removed_.empty()) [[likely]] {
    return moved;
  }
  // A closed ring counts as work, or the lcore might rest with packets in its input.
  const std::size_t closed = std::erase_if(removed_, [&](const auto& writer) {
    if (!writer->empty()) moved += writer->flush(ledger_, true);
    if (writer->empty()) writer->close();
    return writer->empty();
  });
  return moved + closed;
}

void Outputs::close() {
  closed_ = true;
  for (RingWriter*& writer : writers_) {
    if (writer != nullptr) std::exchange(writer, nullptr)->close();
  }
}

void Outputs::abandon() {
  abandon_removed();
  for (RingWriter* const writer : writers_) {
    if (writer != nullptr) writer->abandon(ledger_);
  }
}

}  // namespace ringpipe
