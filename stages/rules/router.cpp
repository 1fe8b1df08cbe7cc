#include "stages/rules/router.hpp"

#include <bit>

#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

// What is left of a hit whose packet an action dropped, or whose rule only counts.
const Rule spent{.fate = Rule::Fate::none};

}  // namespace

void Router::make_room_for(const RuleTable& table) {
  hits_.reserve(Burst::capacity * table.most_hits());
  applied_.resize(hits_.rules.size());
  for (std::size_t port = 0; port < outlets_.size(); ++port) {
    if (outlets_[port]) outlets_[port]->reserve(Burst::capacity * table.most_copies_to(port));
  }
}

void Router::route(const RuleTable& table, const Burst& burst) {
  table.classify(burst, scratch_, hits_);
  count_hits();
  if (hits_.size != burst.size) share_packets();
  if (table.has_actions()) apply_actions(burst);

  const Rule* const* const rules = hits_.rules.data();
  for (std::size_t first = 0, end = 0, size = hits_.size; first < size; first = end) {
    const std::uint32_t delivery = rules[first]->delivery;
    for (end = hits_.all_one_rule ? size : first + 1;
         end < size && rules[end]->delivery == delivery;)
      ++end;
    deliver(*rules[first], first, Packets{&hits_.packets[first], end - first}, burst);
  }
}

inline void Router::count_hits() {
  const Rule* const* const rules = hits_.rules.data();
  const Packets packets{hits_.packets.data(), hits_.size};
  const std::size_t stage = stage_;
  if (hits_.all_one_rule)
    return rules[0]->counters[stage].add(packets.size(), total_bytes(packets));
  for (std::size_t i = 0; i < packets.size(); ++i)
    rules[i]->counters[stage].add(1, packets[i]->pkt_len);
}

// Gives every hit that has a fate a reference of its own. A packet that a continuing rule has
// dealt with is not also dropped for want of a rule.
void Router::share_packets() {
  std::size_t copies = 0;
  std::size_t fates = 0;
  for (std::size_t i = 0; i < hits_.size; ++i) {
    const Rule& rule = *hits_.rules[i];
    if (rule.fate == Rule::Fate::no_rule && fates != 0) {
      hits_.rules[i] = &spent;
    } else if (rule.fate != Rule::Fate::none) {
      ++fates;
    }
    if (rule.continues) continue;
    if (fates > 1)
      rte_pktmbuf_refcnt_update(hits_.packets[i], static_cast<std::int16_t>(fates - 1));
    copies += std::exchange(fates, 0) - 1;
  }
  ledger_.count_copies(copies);
}

void Router::apply_actions(const Burst& burst) {
  if (hits_.all_one_rule) {
    if (hits_.rules[0]->has_actions) apply_rule(0, burst);
    return;
  }
  std::fill_n(applied_.begin(), hits_.size, 0);
  for (std::size_t i = 0; i < hits_.size; ++i) {
    if (hits_.rules[i]->has_actions && applied_[i] == 0) apply_rule(i, burst);
  }
}

// Runs each of a rule's actions over all its packets in the burst.
void Router::apply_rule(std::size_t first_hit, const Burst& burst) {
  const Rule& rule = *hits_.rules[first_hit];
  const std::span<const Rule* const> rules{hits_.rules.data(), hits_.size};
  const auto* const origins = hits_.origins.data();
  Packet** const packets = hits_.packets.data();
  std::uint8_t* const applied = applied_.data();
  std::size_t count = 0;
  for (std::size_t i = first_hit; i < rules.size(); ++i) {
    if (rules[i] != &rule) continue;
    applied[i] = 1;
    const Headers* const headers = &burst.headers[origins[i]];
    subjects_[count++] = {packets[i], headers, headers, static_cast<std::uint32_t>(i)};
  }

  Workbench bench{ledger_, scratch_.flattener, rule.name};
  std::span<Subject> subjects{subjects_.data(), count};
  for (const auto& action : rule.actions) {
    if (action->traits().reads_headers) {
      for (std::size_t i = 0; i < subjects.size(); ++i) {
        if (subjects[i].headers != nullptr) continue;
        Headers& fresh = edited_[origins[subjects[i].hit]];
        scratch_.flattener.parse(subjects[i].packet, fresh);
        subjects[i].headers = &fresh;
      }
    }
    action->apply(subjects, bench);
    subjects = without_dropped(subjects);
  }
  for (const Subject& subject : subjects) packets[subject.hit] = subject.packet;
}

inline std::span<Subject> Router::without_dropped(std::span<Subject> subjects) {
  std::size_t kept = 0;
  while (kept < subjects.size() && subjects[kept].packet != nullptr) ++kept;
  for (const Subject& subject : subjects.subspan(kept)) {
    if (subject.packet == nullptr) {
      hits_.rules[subject.hit] = &spent;
      hits_.all_one_rule = false;
    } else {
      subjects[kept++] = subject;
    }
  }
  return subjects.first(kept);
}

inline void Router::deliver(const Rule& rule, std::size_t first_hit, Packets packets,
                            const Burst& burst) {
  switch (rule.fate) {
    case Rule::Fate::forward: return forward(rule, packets);
    case Rule::Fate::drop: return ledger_.drop(packets, DropReason::rule, {rule.name});
    case Rule::Fate::no_rule: return ledger_.drop(packets, DropReason::no_rule);
    case Rule::Fate::none: return;
    case Rule::Fate::balance: break;
  }
  const config::PortSet down = links_down_.load(std::memory_order_relaxed);
  for (std::size_t i = 0; i < packets.size(); ++i) {
    const Flow& flow = burst.headers[hits_.origins[first_hit + i]].conversation();
    const std::uint8_t port =
        rule.balancer->choose(rule.by_addresses ? hash_addresses(flow) : hash_flow(flow), down);
    outlets_[port]->add(packets[i]);
  }
  unflushed_ |= rule.outputs;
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
    Outlet& outlet = *outlets_[std::countr_zero(rest)];
    packets.size() == 1 ? outlet.add(packets.front()) : outlet.add(packets);
  }
}

std::size_t Router::flush(bool may_chain) {
  std::size_t moved = 0;
  for (config::PortSet rest = unflushed_; rest != 0; rest &= rest - 1) {
    const int port = std::countr_zero(rest);
    Outlet& outlet = *outlets_[port];
    if (!outlet.empty()) moved += outlet.flush(ledger_, may_chain);
    if (outlet.empty()) unflushed_ &= ~config::port_bit(port);
  }
  return moved;
}

void Router::close() {
  for (std::optional<Outlet>& outlet : outlets_) {
    if (outlet) outlet->close();
  }
}

void Router::abandon() {
  for (std::optional<Outlet>& outlet : outlets_) {
    if (outlet) outlet->abandon(ledger_);
  }
}

}  // namespace ringpipe
