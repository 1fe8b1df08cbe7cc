#include "stages/rules/router.hpp"

#include <bit>

#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

// Takes the place of a matched rule once nothing is left to do with its packet.
const Rule nothing_to_do{.verdict = Rule::Verdict::none};

}  // namespace

void Router::make_room_for(const RuleTable& table) {
  matches_.reserve(Burst::capacity * table.most_matches());
  applied_.resize(matches_.rules.size());
  for (std::size_t port = 0; port < writers_.size(); ++port) {
    if (writers_[port]) writers_[port]->reserve(Burst::capacity * table.most_copies_to(port));
  }
}

void Router::route(const RuleTable& table, const Burst& burst) {
  table.classify(burst, scratch_, matches_);
  count_matches();
  if (matches_.size != burst.size) share_packets();
  if (table.has_actions()) apply_actions(burst);

  const Rule* const* const rules = matches_.rules.data();
  for (std::size_t first = 0, end = 0, size = matches_.size; first < size; first = end) {
    const std::uint32_t delivery = rules[first]->delivery;
    for (end = matches_.all_one_rule ? size : first + 1;
         end < size && rules[end]->delivery == delivery;)
      ++end;
    deliver(*rules[first], first, Packets{&matches_.packets[first], end - first}, burst);
  }
}

inline void Router::count_matches() {
  const Rule* const* const rules = matches_.rules.data();
  const Packets packets{matches_.packets.data(), matches_.size};
  const std::size_t stage = stage_;
  if (matches_.all_one_rule)
    return rules[0]->counters[stage].add(packets.size(), total_bytes(packets));
  for (std::size_t i = 0; i < packets.size(); ++i)
    rules[i]->counters[stage].add(1, packets[i]->pkt_len);
}

// A packet that several rules send or drop needs one mbuf reference for each. One that a continuing
// rule has sent is not also dropped as `no_rule`.
void Router::share_packets() {
  std::size_t copies = 0;
  std::size_t verdicts = 0;
  for (std::size_t i = 0; i < matches_.size; ++i) {
    const Rule& rule = *matches_.rules[i];
    if (rule.verdict == Rule::Verdict::no_rule && verdicts != 0) {
      matches_.rules[i] = &nothing_to_do;
    } else if (rule.verdict != Rule::Verdict::none) {
      ++verdicts;
    }
    if (rule.continues) continue;
    if (verdicts > 1)
      rte_pktmbuf_refcnt_update(matches_.packets[i], static_cast<std::int16_t>(verdicts - 1));
    copies += std::exchange(verdicts, 0) - 1;
  }
  ledger_.count_copies(copies);
}

void Router::apply_actions(const Burst& burst) {
  if (matches_.all_one_rule) {
    if (matches_.rules[0]->has_actions) apply_rule(0, burst);
    return;
  }
  std::fill_n(applied_.begin(), matches_.size, 0);
  for (std::size_t i = 0; i < matches_.size; ++i) {
    if (matches_.rules[i]->has_actions && applied_[i] == 0) apply_rule(i, burst);
  }
}

// Runs each of a rule's actions over all its packets in the burst.
void Router::apply_rule(std::size_t first_match, const Burst& burst) {
  const Rule& rule = *matches_.rules[first_match];
  const std::span<const Rule* const> rules{matches_.rules.data(), matches_.size};
  const auto* const origins = matches_.origins.data();
  Packet** const packets = matches_.packets.data();
  std::uint8_t* const applied = applied_.data();
  std::size_t count = 0;
  for (std::size_t i = first_match; i < rules.size(); ++i) {
    if (rules[i] != &rule) continue;
    applied[i] = 1;
    const Headers* const headers = &burst.headers[origins[i]];
    batch_[count++] = {packets[i], headers, headers, static_cast<std::uint32_t>(i),
                       flows_ != nullptr ? &burst.tracked[origins[i]] : nullptr};
  }

  PacketEditor editor{ledger_, scratch_.linearizer, rule.name, flows_};
  std::span<ActionPacket> batch{batch_.data(), count};
  for (const auto& action : rule.actions) {
    if (action->traits().reads_headers) {
      for (std::size_t i = 0; i < batch.size(); ++i) {
        if (batch[i].headers != nullptr) continue;
        Headers& fresh = edited_[origins[batch[i].match]];
        scratch_.linearizer.parse(batch[i].packet, fresh);
        batch[i].headers = &fresh;
      }
    }
    action->apply(batch, editor);
    batch = without_dropped(batch);
  }
  for (const ActionPacket& item : batch) packets[item.match] = item.packet;
}

inline std::span<ActionPacket> Router::without_dropped(std::span<ActionPacket> batch) {
  std::size_t kept = 0;
  while (kept < batch.size() && batch[kept].packet != nullptr) ++kept;
  for (const ActionPacket& item : batch.subspan(kept)) {
    if (item.packet == nullptr) {
      matches_.rules[item.match] = &nothing_to_do;
      matches_.all_one_rule = false;
    } else {
      batch[kept++] = item;
    }
  }
  return batch.first(kept);
}

inline void Router::deliver(const Rule& rule, std::size_t first_match, Packets packets,
                            const Burst& burst) {
  if (flows_ != nullptr) note_fates(rule, {&matches_.origins[first_match], packets.size()}, burst);
  switch (rule.verdict) {
    case Rule::Verdict::forward: return forward(rule, packets);
    case Rule::Verdict::drop: return ledger_.drop(packets, DropReason{"rule"}, {rule.name});
    case Rule::Verdict::no_rule: return ledger_.drop(packets, DropReason{"no_rule"});
    case Rule::Verdict::none: return;
    case Rule::Verdict::balance: break;
  }
  const config::PortSet down = links_down_.load(std::memory_order_relaxed);
  for (std::size_t i = 0; i < packets.size(); ++i) {
    const std::size_t origin = matches_.origins[first_match + i];
    const Flow& flow = burst.headers[origin].conversation();
    const std::uint8_t port =
        rule.balancer->choose(rule.by_addresses ? hash_addresses(flow) : hash_flow(flow), down);
    writers_[port]->add(packets[i]);
    if (flows_ != nullptr && burst.tracked[origin].flow != nullptr)
      burst.tracked[origin].flow->outputs |= config::port_bit(port);
  }
  unflushed_ |= rule.outputs;
}

// A balancer's choice is noted as it is made.
void Router::note_fates(const Rule& rule, std::span<const std::uint16_t> origins,
                        const Burst& burst) {
  if (rule.verdict == Rule::Verdict::none || rule.verdict == Rule::Verdict::balance) return;
  for (const std::uint16_t origin : origins) {
    const TrackedPacket& packet = burst.tracked[origin];
    if (rule.verdict != Rule::Verdict::forward) {
      flows_->count_drop(
          packet, rule.verdict == Rule::Verdict::drop ? DropReason{"rule"} : DropReason{"no_rule"});
    } else if (packet.flow != nullptr) {
      packet.flow->outputs |= rule.outputs;
    }
  }
}

inline void Router::forward(const Rule& rule, Packets packets) {
  unflushed_ |= rule.outputs;
  if (!std::has_single_bit(rule.outputs)) {
    const int copies = std::popcount(rule.outputs) - 1;
    for (Packet* const packet : packets)
      rte_pktmbuf_refcnt_update(packet, static_cast<std::int16_t>(copies));
    ledger_.count_copies(packets.size() * copies);
  }
  for (config::PortSet rest = rule.outputs; rest != 0; rest &= rest - 1) {
    RingWriter& writer = *writers_[std::countr_zero(rest)];
    packets.size() == 1 ? writer.add(packets.front()) : writer.add(packets);
  }
}

std::size_t Router::flush(bool may_chain) {
  std::size_t moved = 0;
  for (config::PortSet rest = unflushed_; rest != 0; rest &= rest - 1) {
    const int port = std::countr_zero(rest);
    RingWriter& writer = *writers_[port];
    if (!writer.empty()) moved += writer.flush(ledger_, may_chain);
    if (writer.empty()) unflushed_ &= ~config::port_bit(port);
  }
  return moved;
}

void Router::close() {
  for (std::optional<RingWriter>& writer : writers_) {
    if (writer) writer->close();
  }
}

void Router::abandon() {
  for (std::optional<RingWriter>& writer : writers_) {
    if (writer) writer->abandon(ledger_);
  }
}

}  // namespace ringpipe
