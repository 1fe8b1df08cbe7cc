#include "config/rule_reader.hpp"

#include <algorithm>
#include <map>
#include <set>

#include <fmt/core.h>

#include "config/flows_reader.hpp"
#include "config/limits.hpp"
#include "config/match_reader.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

class RuleReader {
 public:
  RuleReader(const Vocabulary& vocabulary, Config& config)
      : vocabulary_(vocabulary), config_(config), matches_(vocabulary, config.list_files) {}

  void read(const Value& map) {
    if (config_.rules.size() == limits::rules) {
      throw Error(map.place(), fmt::format("more rules than the limit of {}", limits::rules));
    }
    Rule& rule = config_.rules.emplace_back();
    rule.place = map.place();
    rule.name = std::to_string(config_.rules.size());
    map.entries([&](const Value& key, const Value& value) {
      if (key.text() == "name") rule.name = value.name();
    });
    const std::string where = "rule " + quote(rule.name);
    const bool keys_known = map.fields(where, fields_of(rule, where));

    rule.identity = (map.has("name") ? "named " : "unnamed ") + rule.name;
    if (keys_known && !map.has("name")) {
      rule.canonical = map.canonical();
      rule.selector = map.canonical({"apply", "forward", "balance", "drop"});
    }
    if (const auto first = lines_.emplace(rule.name, rule.place.line); !first.second) {
      map.fail(fmt::format("{} is also the name of the rule on line {}", quote(rule.name),
                           first.first->second));
    }
    const int fates = int{map.has("forward")} + int{map.has("balance")} + int{rule.drop};
    if (fates > 1) map.fail(where + " can have only one of forward, balance and drop");
    if (fates == 0 && !rule.continues && keys_known) {
      map.fail(where + " needs forward, balance or drop");
    }
    if (rule.drop && rule.continues) map.fail(where + " cannot both drop and continue");
    if (fates == 0 && rule.continues && !rule.actions.empty()) {
      map.fail(where + " needs forward or balance: later rules see the packet unedited");
    }
    if (rule.continues && ++continuing_ == limits::continuing_rules + 1) {
      map.fail(fmt::format("more rules continue than the limit of {}", limits::continuing_rules));
    }
  }

 private:
  std::vector<Field> fields_of(Rule& rule, const std::string& where) {
    return {
        {"name", [](const Value& /*read first, for messages*/) {}},
        {"from",
         [&](const Value& value) {
           value.each([&](const Value& item) { rule.from |= port_bit(input(item)); });
         }},
        {"match",
         [&](const Value& value) {
           rule.match = matches_.read(value, where);
           if (!rule.match.server_names.empty()) require_flows(value, "server_name", config_);
         }},
        {"filter", [&](const Value& value) { rule.filter = filter(value); }},
        {"apply",
         [&](const Value& value) {
           if (value.is_empty_list()) return;
           value.each([&](const Value& item) { add_action(item, rule); });
         }},
        {"forward", [&](const Value& value) { rule.forward = outputs(value); }},
        {"balance", [&](const Value& value) { rule.balance = balance(value, where); }},
        {"drop", [&](const Value& value) { rule.drop = value.boolean(); }},
        {"continue", [&](const Value& value) { rule.continues = value.boolean(); }},
    };
  }

  [[nodiscard]] PortId port_named(const Value& item) const {
    const std::string name = item.text();
    std::vector<std::string_view> names;
    for (const Port& port : config_.ports) {
      if (port.name == name) return static_cast<PortId>(names.size());
      names.push_back(port.name);
    }
    item.fail("unknown port " + quote(name) + suggestion(name, names));
  }

  PortId input(const Value& item) {
    const PortId id = port_named(item);
    Port& port = config_.ports[id];
    if (port.role == Port::Role::sink) {
      item.fail(fmt::format("{} is a {} port, which cannot be read", describe(port), port.kind));
    }
    port.is_read = true;
    return id;
  }

  [[nodiscard]] std::vector<PortId> outputs(const Value& list) const {
    std::vector<PortId> ids;
    list.each([&](const Value& item) {
      const PortId id = port_named(item);
      const Port& port = config_.ports[id];
      if (port.role == Port::Role::source) {
        item.fail(
            port.kind == "interface"
                ? fmt::format("{} reads several interfaces, and cannot send", describe(port))
                : fmt::format("{} is a {} port, which cannot send", describe(port), port.kind));
      }
      if (std::count(ids.begin(), ids.end(), id) != 0) item.fail(describe(port) + " is here twice");
      ids.push_back(id);
    });
    return ids;
  }

  [[nodiscard]] Balance balance(const Value& value, const std::string& where) const {
    Balance balance;
    const auto read_members = [&](const Value& list) {
      if (list.is_empty_list()) return;
      for (const PortId port : outputs(list)) balance.members.push_back({port, 1});
    };
    const auto read_weight = [&](const Value& name, const Value& weight) {
      const PortId port = port_named(name);
      for (Balance::Member& member : balance.members) {
        if (member.port == port) return weight.read_into(member.weight, 1, 1'000'000);
      }
      name.fail(describe(config_.ports[port]) + " has a weight but is not among \"ports\"");
    };
    const auto read_key = [&](const Value& by) {
      balance.by_addresses = by.choice({"flow", "addresses"}) == 1;
    };
    if (value.is_map()) {
      value.fields("the balance of " + where,
                   {{"ports", read_members, true},
                    {"by", read_key},
                    {"weights", [&](const Value& weights) { weights.entries(read_weight); }}});
    } else {
      read_members(value);
    }
    return balance;
  }

  std::string filter(const Value& value) {
    std::string expression = value.text();
    if (expression.size() > limits::filter_bytes) {
      value.fail(fmt::format("this filter is longer than the limit of {} bytes; use match",
                             limits::filter_bytes));
    }
    try {
      if (!good_filters_.contains(expression)) vocabulary_.check_filter(expression);
    } catch (const std::invalid_argument& error) {
      value.fail(fmt::format("bad filter {}: {}", quote(expression), printable(error.what())));
    }
    good_filters_.insert(expression);
    return expression;
  }

  void add_action(const Value& item, Rule& rule) const {
    if (rule.actions.size() == limits::actions_per_rule) {
      item.fail(fmt::format("more actions than the limit of {}", limits::actions_per_rule));
    }
    const auto add = [&](const Value& name, const Value& argument) {
      const std::string word = lower_case(name.text());
      std::vector<std::string_view> known;
      for (const Vocabulary::ActionKind& kind : vocabulary_.actions) {
        known.push_back(kind.key);
        if (kind.key != word) continue;
        if (kind.needs_flow_order && config_.dispatch == Dispatch::shared) {
          name.fail(word + " needs each flow in order, which \"dispatch: shared\" does not keep");
        }
        if (kind.needs_flows) require_flows(name, word, config_);
        Action action{word, argument.canonical(), kind.read(argument)};
        if (kind.effects != nullptr) action.effects = kind.effects(action.settings);
        return rule.actions.push_back(std::move(action));
      }
      name.fail("unknown action " + quote(word) + suggestion(word, known));
    };
    if (item.is_map()) {
      if (item.size() != 1) item.fail("each item of \"apply\" is one action, as in {slice: 128}");
      return item.entries(add);
    }
    item.as_key([&](const Value& nothing) { add(item, nothing); });
  }

  const Vocabulary& vocabulary_;
  Config& config_;
  MatchReader matches_;
  std::map<std::string, int> lines_;
  std::set<std::string> good_filters_;
  std::size_t continuing_ = 0;
};

}  // namespace

void read_rules(const Value& list, const Vocabulary& vocabulary, Config& config) {
  RuleReader reader{vocabulary, config};
  list.each([&](const Value& rule) { reader.read(rule); });
}

}  // namespace ringpipe::config
