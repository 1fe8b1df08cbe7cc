#include "stages/rules/rule_table.hpp"

#include <algorithm>
#include <numeric>
#include <set>

#include <fmt/core.h>

namespace ringpipe {
namespace {

// A rule that would need more is indexed by its cheaper keys, and checked.
constexpr std::size_t most_entries_per_rule = 512;
constexpr std::size_t most_entries = 60'000;
constexpr std::size_t most_balance_tables = 64;
// Each is run over a whole burst, also over packets that an earlier rule has taken.
constexpr std::size_t most_burst_filters = 16;

bool reads_beyond_first_header(const config::Match& match) {
  const config::FlowMatch& outer = match.outer;
  return !outer.src_port.empty() || !outer.dst_port.empty() || !outer.port.empty() ||
         !outer.proto.empty() || !match.inner.empty() || !match.inner_vlan.empty() ||
         !match.vni.empty() || match.tunnels != 0;
}

bool has_server_name(const Rule& rule, const Burst& burst, std::size_t position) {
  ServerName* const name = burst.tracked[position].name;
  return name != nullptr && std::ranges::any_of(rule.server_names, [&](const auto& set) {
           return set->contains(*name);
         });
}

void find_early_cutoff(Rule& rule) {
  using Early = Action::Early;
  const Action* dedup = nullptr;
  for (const auto& action : rule.actions) {
    const Early early = action->traits().early;
    if (early == Early::cuts) {
      rule.early_cutoff = action.get();
      rule.early_dedup = dedup;
    }
    if (early == Early::dedups && dedup == nullptr) {
      dedup = action.get();
    } else if (early != Early::nothing_that_counts) {
      return;
    }
  }
}

std::uint32_t new_table_number() {
  static std::atomic<std::uint32_t> tables{0};
  return ++tables;
}

}  // namespace

class RuleTable::Compiler {
 public:
  Compiler(const config::Config& config, ParseStages stages, SharedState& state)
      : config_(config), stages_(stages), state_(state) {}

  Rule compile(const config::Rule& source) {
    Rule rule{.continues = source.continues, .name = source.name, .matcher = {source, sets_}};
    rule.shared_counters = state_.get<RuleCounters>("rule " + source.identity, stages_.count);
    rule.counters = rule.shared_counters->data();
    if (!source.filter.empty())
      rule.filter = state_.get<Filter>("filter " + source.filter, source.filter);
    for (const config::NameList& list : source.match.server_names) {
      std::shared_ptr<const NameSet>& set = name_sets_[list.get()];
      if (!set) set = std::make_shared<NameSet>(list, table_number_, name_sets_.size() - 1);
      rule.server_names.push_back(set);
    }
    rule.verdict = source.drop ? Rule::Verdict::drop : Rule::Verdict::none;
    for (const config::PortId port : source.forward) {
      rule.verdict = Rule::Verdict::forward;
      rule.outputs |= config::port_bit(port);
    }
    if (source.balance) add_balancer(*source.balance, rule);
    if (source.balance)
      rule.pin_tag = state_.get<TagLease>("pin " + source.identity, state_, TagLease::Kind::pin);
    add_actions(source, rule);
    if (!rule.continues) find_early_cutoff(rule);
    return rule;
  }

 private:
  void add_balancer(const config::Balance& balance, Rule& rule) {
    if (balance.members.empty()) {
      rule.verdict = Rule::Verdict::no_sensor;
      return;
    }
    std::vector<Balancer::Member> members;
    std::string key = "balance";
    for (const config::Balance::Member& member : balance.members) {
      members.push_back(
          {config_.ports[member.port].name, member.weight, static_cast<std::uint8_t>(member.port)});
      key += fmt::format(" {}*{}*{}", member.port, member.weight, members.back().name);
      rule.outputs |= config::port_bit(member.port);
    }
    balancers_.insert(key);
    rule.verdict = Rule::Verdict::balance;
    rule.by_addresses = balance.by_addresses;
    rule.balancer = state_.get<Balancer>(key, members, balancers_.size() <= most_balance_tables);
  }

  void add_actions(const config::Rule& source, Rule& rule) {
    bool only_to_files = true;
    for (std::size_t port = 0; port < config_.ports.size(); ++port) {
      if ((rule.outputs & config::port_bit(port)) != 0 && !config_.ports[port].is_file)
        only_to_files = false;
      // A notice of a cut names the flow by its real addresses.
      if ((rule.outputs & config::port_bit(port)) != 0 && config_.ports[port].is_recording &&
          !config_.ports[port].is_anonymized)
        rule.recordings.push_back(CutNotices::of(state_, config_.ports[port], port));
    }
    std::map<std::string, int> seen;
    for (std::span later{source.actions}; !later.empty();) {
      const config::Action& action = later.front();
      later = later.subspan(1);
      const std::string identity =
          fmt::format("{} {} {}", action.kind, seen[action.kind]++, source.identity);
      rule.actions.push_back(
          ActionKind::named(action.kind)
              .build(action.settings, {identity, state_, !config_.reads_only_files(), only_to_files,
                                       stages_, config_.separation(), later}));
    }
    rule.has_actions = !rule.actions.empty();
  }

  const config::Config& config_;
  ParseStages stages_;
  SharedState& state_;
  Matcher::SetCache sets_;
  std::set<std::string> balancers_;
  std::map<const void*, std::shared_ptr<const NameSet>> name_sets_;
  std::uint32_t table_number_ = new_table_number();
};

RuleTable::RuleTable(const config::Config& config, ParseStages stages, SharedState& state)
    : checked_names_(new_table_number()) {
  using Effects = config::Action::Effects;
  invents_packets_ = config.has(&Effects::invents_packets);
  cuts_flows_ = config.has(&Effects::cuts_flows);
  flow_traits_.follows_streams = config.has(&Effects::follows_streams);
  state.forget_unused();
  Compiler compiler{config, stages, state};
  rules_.reserve(config.rules.size() + 1);
  most_copies_.fill(1);
  for (const config::Rule& source : config.rules) {
    const Rule& rule = rules_.emplace_back(compiler.compile(source));
    most_matches_ += rule.continues ? 1 : 0;
    for (std::size_t port = 0; rule.continues && port < config.ports.size(); ++port) {
      most_copies_[port] += rule.outputs >> port & 1;
    }
    has_actions_ = has_actions_ || rule.has_actions;
    if (!rule.server_names.empty() && source.has(&Effects::cuts_flows))
      flow_traits_.cuts_by_name = true;
    needs_whole_flows_ =
        needs_whole_flows_ || rule.balancer || reads_beyond_first_header(source.match);
    if (rule.filter && rule.filter->tells_segments_apart())
      needs_finished_packets_ = tells_segments_apart_ = true;
    cuts_early_ = cuts_early_ || rule.early_cutoff != nullptr;
    for (const auto& action : rule.actions) {
      reads_payloads_ = reads_payloads_ || action->traits().reads_payload;
      needs_whole_flows_ = needs_whole_flows_ || action->traits().reads_flow;
      needs_finished_packets_ = needs_finished_packets_ || action->traits().needs_finished_packets;
    }
  }
  cuts_early_ = cuts_early_ && std::ranges::any_of(config.ports, &config::Port::reads_interfaces);
  is_inline_ = config.inline_ports() != 0;
  own_mirrors_ = OwnMirrors::compile(config, state);
  needs_flow_entropy_ = std::ranges::any_of(
      config.ports, [](const config::Port& port) { return port.vxlan_target.has_value(); });
  needs_whole_flows_ = needs_whole_flows_ || needs_flow_entropy_;
  Rule& none = rules_.emplace_back();
  none.shared_counters = std::make_shared<RuleCounters>(stages.count);
  none.counters = none.shared_counters->data();
  number_rules();
  index(config);
}

void RuleTable::number_rules() {
  std::map<std::tuple<config::PortSet, const Balancer*, bool>, std::uint32_t> deliveries;
  config::PortSet balanced = 0;
  for (const Rule& rule : rules_) balanced |= rule.balancer ? rule.outputs : 0;
  for (std::uint32_t i = 0; i < rules_.size(); ++i) {
    Rule& rule = rules_[i];
    rule.other_pools = balanced & ~rule.outputs;
    rule.position = rule.delivery = i;
    if (rule.outputs == 0) continue;  // a drop names its own rule
    const std::tuple way{rule.outputs, rule.balancer.get(), rule.by_addresses};
    rule.delivery = deliveries.emplace(way, i).first->second;
  }
}

void RuleTable::index(const config::Config& config) {
  config::PortSet inputs = 0;
  for (std::size_t port = 0; port < config.ports.size(); ++port) {
    if (config.ports[port].is_read) inputs |= config::port_bit(port);
  }
  std::size_t entries = 0;
  for (Rule& rule : std::span{rules_}.first(config.rules.size())) {
    config::Rule source = config.rules[rule.position];
    if (source.from == inputs) {
      source.from = 0;
      rule.matcher.accept_every_port();
    }
    const std::size_t allowance = entries < most_entries ? most_entries_per_rule : 4;
    RuleIndex::Expansions expansions;
    bool exact = true;
    for (const Family family : {Family::none, Family::ipv4, Family::ipv6}) {
      acl::Expansion& expansion = expansions[static_cast<std::size_t>(family)];
      expansion = acl::expand(source, family, allowance);
      exact = exact && expansion.exact;
      entries += expansion.entries.size();
    }
    const bool is_final = exact && !rule.continues && !rule.filter && rule.server_names.empty();
    (is_final ? final_ : checked_).push_back(&rule);
    (is_final ? final_index_ : checked_index_).add(std::move(expansions));
    if (!is_final) checked_names_.add(source.match.server_names);
    if (is_final && rule.matcher.matches_all()) break;
  }
  checks_only_filters_ =
      checked_.size() <= most_burst_filters && std::ranges::all_of(checked_, [](const Rule* rule) {
        return rule->filter && !rule->continues && rule->server_names.empty() &&
               rule->matcher.matches_all();
      });
  final_.push_back(&rules_.back());
  checked_.push_back(&rules_.back());
  checked_names_.add({});
  final_index_.build();
  checked_index_.build();
}

inline const Rule* RuleTable::final_rule(std::uint32_t position, const Headers& headers,
                                         const Packet* packet) const {
  if (position != RuleIndex::unknown) return final_[position];
  const Rule* const* rule = final_.data();
  while (!(*rule)->matcher.matches(headers, packet)) ++rule;
  return *rule;
}

// `rules` holds each packet's first final rule, which an earlier filter may take it from. False if
// no filter accepts any.
bool RuleTable::classify_by_filters(const Burst& burst, Scratch& scratch,
                                    const Rule** rules) const {
  bool any = false;
  for (std::size_t first = 0; first < burst.size; first += burst_size) {
    const std::span packets{&burst.packets[first], std::min(burst_size, burst.size - first)};
    for (const Rule* const rule : std::span{checked_}.first(checked_.size() - 1)) {
      for (auto rest = rule->filter->accepted(packets, scratch.linearizer); rest != 0;
           rest &= rest - 1) {
        const Rule*& chosen = rules[first + std::countr_zero(rest)];
        if (rule->position < chosen->position) chosen = rule;
        any = true;
      }
    }
  }
  return any;
}

void RuleTable::classify(const Burst& burst, Scratch& scratch, RuleMatches& matches) const {
  const Rule** const rules = matches.rules.data();
  const bool catch_all = final_.front()->matcher.matches_all();
  matches.all_one_rule = catch_all && checked_.size() == 1;
  if (!catch_all) final_index_.search(burst, scratch.index, scratch.final.data());
  if (checks_only_filters_) {
    if (catch_all) std::fill_n(rules, burst.size, final_.front());
    for (std::size_t i = 0, size = catch_all ? 0 : burst.size; i < size; ++i) {
      rules[i] = final_rule(scratch.final[i], burst.headers[i], burst.packets[i]);
    }
    if (checked_.size() > 1 && !classify_by_filters(burst, scratch, rules))
      matches.all_one_rule = catch_all;
    std::copy_n(burst.packets.begin(), burst.size, matches.packets.begin());
    std::iota(matches.origins.begin(),
              matches.origins.begin() + static_cast<std::ptrdiff_t>(burst.size), 0);
    matches.size = burst.size;
    return;
  }

  checked_index_.search(burst, scratch.index, scratch.checked.data());
  std::size_t count = 0;
  for (std::size_t i = 0; i < burst.size; ++i) {
    Packet* const packet = burst.packets[i];
    const Headers& headers = burst.headers[i];
    const auto match = [&](const Rule* rule) {
      rules[count] = rule;
      matches.packets[count] = packet;
      matches.origins[count++] = i;
    };
    const Rule* last = catch_all ? final_.front() : final_rule(scratch.final[i], headers, packet);
    const std::uint32_t first = scratch.checked[i] == RuleIndex::unknown ? 0 : scratch.checked[i];
    ServerName* const name = burst.tracked != nullptr ? burst.tracked[i].name : nullptr;
    for (std::uint32_t next = checked_names_.next(first, name);
         checked_[next]->position < last->position; next = checked_names_.next(next + 1, name)) {
      const Rule& rule = *checked_[next];
      if (!rule.matcher.matches(headers, packet) ||
          (!rule.server_names.empty() && !has_server_name(rule, burst, i)) ||
          (rule.filter && !rule.filter->accepts(packet, scratch.linearizer))) {
        continue;
      }
      if (!rule.continues) {
        last = &rule;
        break;
      }
      match(&rule);
    }
    match(last);
  }
  matches.size = count;
}

}  // namespace ringpipe
