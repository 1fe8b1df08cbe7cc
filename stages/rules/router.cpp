#include "stages/rules/router.hpp"

#include <bit>

namespace ringpipe {
namespace {

// Takes the place of a matched rule once nothing is left to do with its packet.
const Rule nothing_to_do{.verdict = Rule::Verdict::none};

}  // namespace

Router::Room::Room(const RuleTable& table) {
  const std::size_t per_match = Burst::capacity * table.most_packets_per_match();
  matches.reserve(per_match * table.most_matches());
  applied.resize(matches.rules.size());
  if (table.most_packets_per_match() > 1) invented.reserve(matches.rules.size());
  for (std::size_t port = 0; port < outputs.size(); ++port) {
    const std::size_t most = per_match * table.most_copies_to(port);
    if (most > Burst::capacity) outputs[port].resize(most);
  }
}

void Router::follow(const RuleTable& table, Room& room) {
  std::swap(matches_, room.matches);
  applied_.swap(room.applied);
  invented_.swap(room.invented);
  outputs.enlarge(room.outputs);
  if (flows_ != nullptr) flows_->follow_rules(table.flow_traits());
}

bool Router::route(const RuleTable& table, const Burst& burst) {
  table.classify(burst, scratch_, matches_);
  count_matches();
  if (matches_.size != burst.size) share_packets();
  if (table.has_actions()) apply_actions(burst);
  if (!invented_.empty()) insert_invented();

  const Rule* const* const rules = matches_.rules.data();
  for (std::size_t first = 0, end = 0, size = matches_.size; first < size; first = end) {
    const std::uint32_t delivery = rules[first]->delivery;
    for (end = matches_.all_one_rule ? size : first + 1;
         end < size && rules[end]->delivery == delivery;)
      ++end;
    deliver(
        {{&matches_.packets[first], end - first}, &rules[first], &matches_.origins[first], burst});
  }
  return std::exchange(editor_.has_chained, false);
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
    if (matches_.rules[0]->has_actions) apply_to_all(*matches_.rules[0], burst);
    return;
  }
  std::fill_n(applied_.begin(), matches_.size, 0);
  for (std::size_t i = 0; i < matches_.size; ++i) {
    if (matches_.rules[i]->has_actions && applied_[i] == 0) apply_rule(i, burst);
  }
  close_gaps();
}

// Each packet has one match, at its own place in the burst.
void Router::apply_to_all(const Rule& rule, const Burst& burst) {
  const std::size_t size = burst.size;
  const TrackedPacket* const tracked = burst.tracked;
  const Headers* headers = burst.headers.data();
  for (std::size_t i = 0; i < size; ++i, ++headers) {
    batch_[i] = {burst.packets[i], headers, headers, tracked != nullptr ? &tracked[i] : nullptr,
                 static_cast<std::uint32_t>(i)};
  }
  Packet** packet = matches_.packets.data();
  std::uint16_t* origin = matches_.origins.data();
  const std::span<ActionPacket> kept = run_actions(rule, {batch_.data(), size}, burst);
  for (const ActionPacket& item : kept) {
    *packet++ = item.packet;
    *origin++ = item.match;
  }
  matches_.size = kept.size();
}

// Gathers all of a rule's packets in the burst.
void Router::apply_rule(std::size_t first_match, const Burst& burst) {
  const Rule& rule = *matches_.rules[first_match];
  const std::span<const Rule*> rules{matches_.rules.data(), matches_.size};
  const auto* const origins = matches_.origins.data();
  Packet** const packets = matches_.packets.data();
  std::size_t count = 0;
  for (std::uint32_t i = first_match; i < rules.size(); ++i) {
    if (rules[i] != &rule) continue;
    rules[i] = &nothing_to_do;  // unless it is kept
    const Headers* const headers = &burst.headers[origins[i]];
    batch_[count++] = {packets[i], headers, headers,
                       flows_ != nullptr ? &burst.tracked[origins[i]] : nullptr, i};
  }
  std::uint8_t* const applied = applied_.data();
  for (const ActionPacket& item : run_actions(rule, {batch_.data(), count}, burst)) {
    packets[item.match] = item.packet;
    rules[item.match] = &rule;
    applied[item.match] = 1;
  }
}

// Returns the packets that are left.
inline std::span<ActionPacket> Router::run_actions(const Rule& rule, std::span<ActionPacket> batch,
                                                   const Burst& burst) {
  editor_.begin(burst, rule.name, rule.recordings);
  editor_.hints = rule.early_cutoff != nullptr ? hints_ : nullptr;
  for (const auto& action : rule.actions) {
    action->apply(batch, editor_);
    if (!editor_.end_action()) continue;
    if (!editor_.inventions.empty())
      finish_inventions(rule, &action + 1 - rule.actions.data(), burst);
    // Without a branch, since which are dropped cannot be predicted.
    ActionPacket* kept = &*std::ranges::find(batch, nullptr, &ActionPacket::packet);
    for (const ActionPacket& item : batch.subspan(kept - batch.data() + 1)) {
      *kept = item;
      kept += item.packet != nullptr ? 1 : 0;
    }
    batch = {batch.data(), kept};
  }
  return batch;
}

// One at a time, since they share the room for headers of the packet that they replace.
void Router::finish_inventions(const Rule& rule, std::size_t next_action, const Burst& burst) {
  for (const auto& [packet, cause] : editor_.inventions) {
    ActionPacket item{packet, nullptr, cause.original, cause.tracked};
    for (std::size_t i = next_action; i < rule.actions.size() && item.packet != nullptr; ++i) {
      rule.actions[i]->apply({&item, 1}, editor_);
      editor_.end_action();
    }
    const auto origin = static_cast<std::uint16_t>(cause.original - burst.headers.data());
    if (item.packet != nullptr) invented_.push_back({item.packet, &rule, origin});
  }
  editor_.inventions.clear();
}

// Each goes where the packet that it replaces was, so every output's packets stay in time order.
void Router::insert_invented() {
  for (const Invented& made : invented_) {
    const std::size_t size = matches_.size++;
    const std::span origins{matches_.origins.data(), size};
    const std::size_t place = std::ranges::upper_bound(origins, made.origin) - origins.begin();
    const auto insert = [&](auto* items, auto item) {
      std::copy_backward(items + place, items + size, items + size + 1);
      items[place] = item;
    };
    insert(matches_.packets.data(), made.packet);
    insert(matches_.rules.data(), made.rule);
    insert(matches_.origins.data(), made.origin);
  }
  invented_.clear();
}

// So that the packets on either side of a dropped one are still delivered together.
void Router::close_gaps() {
  const std::span<const Rule*> rules{matches_.rules.data(), matches_.size};
  Packet** const packets = matches_.packets.data();
  std::uint16_t* const origins = matches_.origins.data();
  std::size_t kept = std::ranges::find(rules, &nothing_to_do) - rules.begin();
  for (std::size_t i = kept; i < rules.size(); ++i) {
    packets[kept] = packets[i];
    origins[kept] = origins[i];
    rules[kept] = rules[i];
    kept += rules[kept] != &nothing_to_do ? 1 : 0;
  }
  matches_.size = kept;
}

inline void Router::deliver(const Outputs::Delivery& delivery) {
  const Rule& rule = *delivery.rules[0];
  switch (rule.verdict) {
    case Rule::Verdict::forward: return outputs.forward(delivery);
    case Rule::Verdict::balance: return outputs.balance(delivery);
    case Rule::Verdict::drop: return drop(delivery, DropReason{"rule"}, {rule.name});
    case Rule::Verdict::no_sensor: return drop(delivery, DropReason{"no_sensor"}, {rule.name});
    case Rule::Verdict::no_rule: return drop(delivery, DropReason{"no_rule"}, {});
    case Rule::Verdict::none: return;
  }
}

void Router::drop(const Outputs::Delivery& delivery, DropReason reason, const DropSite& site) {
  for (std::size_t i = 0; flows_ != nullptr && i < delivery.packets.size(); ++i)
    flows_->count_drop(delivery.burst.tracked[delivery.origins[i]], reason);
  ledger_.drop(delivery.packets, reason, site);
}

}  // namespace ringpipe
