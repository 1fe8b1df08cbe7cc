// Reads a configuration. Every function throws Error, with all the problems that it found.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "config/model.hpp"
#include "config/value.hpp"

namespace ringpipe::config {

// What the stages add to the language. Each kind of port and action reads its own settings.
struct Vocabulary {
  struct PortKind {
    std::string_view key;
    void (*read)(const Value& map, Port& port);
    std::string_view reloadable_key{};  // which an open port can change
  };
  struct ActionKind {
    std::string_view key;
    std::any (*read)(const Value& argument);  // which is empty if the action is written bare
    Action::Effects (*effects)(const std::any& settings) = nullptr;
    bool needs_flow_order = false;
    bool needs_flows = false;
    std::size_t memory = 0;  // bytes for each owner of conversations, however many rules use it
    std::vector<VxlanTarget> (*vxlan_targets)(const std::any& settings) = nullptr;
  };

  struct Wrapper {
    std::string_view name, alias;
    bool is_tunnel;
    bool is_over_udp;
  };

  std::vector<PortKind> ports;
  std::vector<Wrapper> wrappers;
  std::vector<ActionKind> actions;
  std::function<void(const std::string&)> check_filter;  // throws std::invalid_argument
};

Config load_file(const std::string& path, const Vocabulary& vocabulary);
Config load_text(std::string bytes, const std::string& path, const Vocabulary& vocabulary);
Config load_tree(const Tree& tree, const Vocabulary& vocabulary);

// "127.0.0.1:9464", "[::1]:9464", "localhost:9464", or ":9464" for every address.
std::optional<Endpoint> parse_endpoint(std::string_view text);

// `port "name"`, as messages call it.
inline std::string describe(const Port& port) { return "port " + quote(port.name); }

}  // namespace ringpipe::config
