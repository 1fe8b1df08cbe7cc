#include "config/loader.hpp"

#include <algorithm>
#include <bit>

#include <fmt/format.h>

#include "config/flows_reader.hpp"
#include "config/label_list.hpp"
#include "config/limits.hpp"
#include "config/rule_reader.hpp"
#include "config/socket_reader.hpp"
#include "config/text.hpp"
#include "config/warnings.hpp"

namespace ringpipe::config {
namespace {

void read_port(const Value& map, const Vocabulary& vocabulary, Port& port) {
  std::vector<std::string_view> kinds;
  const Vocabulary::PortKind* chosen = nullptr;
  for (const Vocabulary::PortKind& kind : vocabulary.ports) {
    kinds.push_back(kind.key);
    if (!map.has(kind.key)) continue;
    if (chosen != nullptr) {
      map.fail(fmt::format("{} cannot be both {} and {}", describe(port), chosen->key, kind.key));
    }
    chosen = &kind;
  }
  if (chosen == nullptr) {
    if (map.size() != 1) {
      map.fail(fmt::format("{} needs one of the keys {}", describe(port), fmt::join(kinds, ", ")));
    }
    return map.entries([&](const Value& key, const Value& /*value*/) {
      key.fail(fmt::format("unknown key {} in {}{}", quote(key.text()), describe(port),
                           suggestion(key.text(), kinds)));
    });
  }
  port.kind = chosen->key;
  const Field probe{"probe", [&](const Value& value) { port.probe = read_probe(value); }};
  const Field drain{"drain", [&](const Value& value) { port.drains = value.boolean(); }};
  const std::vector of_every_kind{probe, drain};
  chosen->read(map.with_fields(of_every_kind), port);
  port.is_read = port.role == Port::Role::source;
  port.canonical = map.canonical({probe.key, drain.key, chosen->reloadable_key});
  // The key that an open port can change may be the one that names its device.
  if (chosen->reloadable_key == chosen->key) port.canonical += port.target;
}

// Decides which ports are inputs and which outputs, from the rules that name them.
void assign_roles(Config& config, Problems& problems) {
  const PortSet outputs = config.outputs();
  for (std::size_t id = 0; id < config.ports.size(); ++id) {
    Port& port = config.ports[id];
    if (port.role == Port::Role::one_way) {
      port.role = port.is_read ? Port::Role::source : Port::Role::sink;
      if (port.is_read && (outputs & port_bit(id)) != 0) {
        problems.add(port.place, describe(port) + " is in a \"from\", so it cannot send too; a " +
                                     port.kind + " port goes one way");
      }
    }
    port.is_anonymized = std::ranges::any_of(config.rules, [id](const Rule& rule) {
      return (rule.outputs() & port_bit(id)) != 0 && rule.has(&Action::Effects::anonymizes);
    });
    // A file that has begun with names and comments must not go on as an anonymized one.
    if (port.is_anonymized && port.is_file) port.canonical += " anonymized";
    if (port.probe && port.role == Port::Role::source)
      problems.add(port.place, describe(port) + " is an input, and only an output has a probe");
  }
}

void check_draining(const Config& config, Problems& problems) {
  for (std::size_t id = 0; id < config.ports.size(); ++id) {
    const Port& port = config.ports[id];
    if (!port.drains) continue;
    if ((config.balanced() & port_bit(id)) == 0) {
      problems.add(port.place, describe(port) + R"( is in no "balance", so it cannot drain)");
    } else if (!config.flows) {
      problems.add(port.place,
                   describe(port) + R"( cannot drain unless its flows are known; add "flows: {}")");
    }
  }
}

// A port that is both read and sent to is inline, and a RST there would end a real connection.
void refuse_inventions(const Config& config, Problems& problems) {
  for (const Rule& rule : config.rules) {
    if (!rule.has(&Action::Effects::invents_packets)) continue;
    for (std::size_t id = 0; id < config.ports.size(); ++id) {
      const Port& port = config.ports[id];
      if ((rule.outputs() & port_bit(id)) == 0) continue;
      if (port.is_recording) {
        problems.add(
            rule.place,
            fmt::format(
                "rule {} has \"then: close\", which invents packets, but {} is a recording, which "
                "holds only what was on the wire; give it a rule of its own",
                quote(rule.name), describe(port)));
      }
      if (!port.is_read) continue;
      problems.add(rule.place,
                   fmt::format("rule {} has \"then: close\", which invents packets, but {} is "
                               "inline: it is read too, so a RST could end a real connection; "
                               "use \"then: drop\"",
                               quote(rule.name), describe(port)));
    }
  }
}

void read_ports(const Value& map, const Vocabulary& vocabulary, std::vector<Port>& ports) {
  if (map.size() > limits::ports) {
    throw Error(map.place(), fmt::format("more ports than the limit of {}", limits::ports));
  }
  map.entries([&](const Value& name, const Value& settings) {
    Port& port = ports.emplace_back(Port{.name = name.name(), .place = name.place()});
    read_port(settings, vocabulary, port);
    for (std::size_t i = 0; i + 1 < ports.size(); ++i) {
      const bool exclusive = port.role == Port::Role::device || port.role == Port::Role::one_way ||
                             port.tunnel_port != 0 || port.target == "-";
      if (ports[i].name == port.name) name.fail(describe(port) + " is defined twice");
      if (exclusive && !port.target.empty() && ports[i].kind == port.kind &&
          ports[i].target == port.target) {
        name.fail(fmt::format("{} and {} both use {}", describe(ports[i]), describe(port),
                              quote(port.target)));
      }
    }
  });
}

void read_lcore(const Value& map, std::vector<Lcore>& lcores) {
  if (lcores.size() == limits::lcores) {
    throw Error(map.place(), fmt::format("more lcores than the limit of {}", limits::lcores));
  }
  Lcore& lcore = lcores.emplace_back(Lcore{.place = map.place()});
  const auto read_stage = [&](const Value& stage) {
    *std::array{&lcore.rx, &lcore.parse, &lcore.tx}[stage.choice({"rx", "parse", "tx"})] = true;
  };
  const auto read_cpu = [&](const Value& cpu) {
    cpu.read_into(lcore.cpu, 0, 1023);
    lcore.place = cpu.place();
  };
  map.fields("an lcore", {{"stages", [&](const Value& list) { list.each(read_stage); }, true},
                          {"cpu", read_cpu}});
}

void read_rings(const Value& map, Config& config) {
  const auto read_size = [&](const Value& size) {
    size.read_into(config.ring_size, 2, limits::ring_size);
    if (std::has_single_bit(config.ring_size)) return;
    size.fail(fmt::format("ring size {} is not a power of two; try {} or {}", config.ring_size,
                          std::bit_floor(config.ring_size), std::bit_ceil(config.ring_size)));
  };
  const auto read_policy = [&](const Value& policy) {
    config.when_full = static_cast<WhenFull>(policy.choice({"drop", "wait", "shed"}));
    if (config.when_full == WhenFull::shed) require_flows(policy, "\"when_full: shed\"", config);
  };
  map.fields("\"rings\"", {{"size", read_size}, {"when_full", read_policy}});
}

void read_tunnels(const Value& map, const Vocabulary& vocabulary, TunnelPorts& tunnels) {
  std::map<std::uint16_t, std::string_view> owners;
  std::vector<Field> fields;
  for (std::size_t index = 0; index < vocabulary.wrappers.size(); ++index) {
    const std::string_view name = vocabulary.wrappers[index].name;
    const auto read_list = [&, index, name](const Value& list) {
      std::vector<std::uint16_t>& ports = tunnels[index];
      if (list.is_empty_list()) return;
      list.each([&](const Value& item) {
        item.read_into(ports.emplace_back(), 1, 0xffff);
        const std::string_view owner = owners.emplace(ports.back(), name).first->second;
        if (owner != name) item.fail(fmt::format("port {} is {}'s already", ports.back(), owner));
      });
    };
    if (vocabulary.wrappers[index].is_over_udp) fields.push_back({name, read_list});
  }
  map.fields("\"tunnels\"", fields);
}

void read_metrics(const Value& map, Config& config) {
  const auto read_listen = [&](const Value& value) {
    config.listen = parse_endpoint(value.text());
    if (!config.listen) value.expected("an address and a port, like 127.0.0.1:9464");
  };
  const auto read_flag = [&](const Value& value) { config.shows_flows = value.boolean(); };
  map.fields("\"metrics\"", {{"listen", read_listen, true}, {"show_flows", read_flag}});
}

std::vector<Field> top_fields(const Vocabulary& vocabulary, Config& config) {
  return {
      {"ports", [&](const Value& value) { read_ports(value, vocabulary, config.ports); }, true},
      {"dispatch",
       [&](const Value& value) {
         config.dispatch = static_cast<Dispatch>(value.choice({"local", "hash", "shared"}));
         config.dispatch_place = value.place();
       }},
      {"tunnels", [&](const Value& value) { read_tunnels(value, vocabulary, config.tunnels); }},
      {"reassemble",
       [&](const Value& value) {
         config.reassemble = value.boolean();
         if (config.reassemble && config.dispatch == Dispatch::shared)
           value.fail(
               "reassemble needs a datagram's fragments together, which \"dispatch: shared\" "
               "scatters");
       }},
      {"flows", [&](const Value& value) { read_flows(value, config); }},
      {"names", [&](const Value& value) { read_names(value, config); }},
      {"rules", [&](const Value& value) { read_rules(value, vocabulary, config); }, true},
      {"lcores",
       [&](const Value& value) {
         value.each([&](const Value& item) { read_lcore(item, config.lcores); });
       }},
      {"idle",
       [&](const Value& value) {
         config.idle = static_cast<Idle>(value.choice({"sleep", "spin"}));
       }},
      {"rings", [&](const Value& value) { read_rings(value, config); }},
      {"metrics", [&](const Value& value) { read_metrics(value, config); }},
      {"control", [&](const Value& value) { read_control(value, config); }},
      {"firewall_mark",
       [&](const Value& value) { value.read_into(config.firewall_mark, 1, 0xffff'ffff); }},
      {"eal",
       [&](const Value& value) {
         if (value.is_empty_list()) return;
         value.each([&](const Value& item) { config.eal.push_back(item.text()); });
       }},
  };
}

Config load(const Tree& tree, Document& document, const Vocabulary& vocabulary) {
  Config config{.file = document.file};
  const Value root{*tree, document, "the configuration"};
  root.attempt(
      [&](const Value& map) { map.fields("the configuration", top_fields(vocabulary, config)); });
  assign_roles(config, document.problems);
  refuse_inventions(config, document.problems);
  if (document.problems.count() == 0) check_draining(config, document.problems);
  for (const Port& port : config.ports) {
    std::ranges::copy(port.list_files, std::back_inserter(config.list_files));
    if (port.grows_without_end && !config.reads_only_files())
      document.problems.add(
          port.place,
          describe(port) +
              R"( would record live traffic until the disk is full; give it "keep", with "size", "age" or "free")");
  }
  document.problems.throw_if_any();
  if (std::none_of(config.ports.begin(), config.ports.end(),
                   [](const Port& port) { return port.is_read; })) {
    throw Error(config.rules.front().place, "no port is read; name an input in a rule's \"from\"");
  }
  config.warnings = find_warnings(config);
  return config;
}

}  // namespace

Config load_file(const std::string& path, const Vocabulary& vocabulary) {
  std::string bytes;
  try {
    bytes = read_file(path, limits::file_bytes);
  } catch (const std::runtime_error& error) {
    throw Error({path}, fmt::format("cannot read the configuration: {}", error.what()));
  }
  return load_text(std::move(bytes), path, vocabulary);
}

Config load_text(std::string bytes, const std::string& path, const Vocabulary& vocabulary) {
  Document document{path, path.substr(0, path.rfind('/') + 1)};
  const std::string text = normalise_text(std::move(bytes));
  try {
    return load(parse_yaml(text, path, document.problems), document, vocabulary);
  } catch (const Error& error) {
    const std::optional<std::string> sign = sign_of_pasting(text, path);
    if (!sign || std::string_view{error.what()}.find("no-break") != std::string_view::npos) throw;
    throw Error(*sign + "\n" + error.what());
  }
}

Config load_tree(const Tree& tree, const Vocabulary& vocabulary) {
  Document document{};
  return load(tree, document, vocabulary);
}

std::optional<Endpoint> parse_endpoint(std::string_view text) {
  const std::size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) return std::nullopt;
  std::string_view host = trim(text.substr(0, colon));
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  if (host == "localhost") host = "127.0.0.1";
  const std::optional<Prefix> address = host.empty() ? Prefix{} : parse_address(host);
  const std::optional<std::uint64_t> port = parse_integer(text.substr(colon + 1));
  if (!address || !port || *port > 0xffff) return std::nullopt;
  return Endpoint{*address, static_cast<std::uint16_t>(*port)};
}

}  // namespace ringpipe::config
