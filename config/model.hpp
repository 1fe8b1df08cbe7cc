// A configuration that has been read and found valid.
#pragma once

#include <algorithm>
#include <any>
#include <array>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "config/address.hpp"
#include "config/problem.hpp"

namespace ringpipe::config {

using PortId = std::uint16_t;   // an index into Config::ports
using PortSet = std::uint64_t;  // a bit for each

constexpr PortSet port_bit(std::size_t port) { return PortSet{1} << port; }

struct Endpoint {
  Prefix host;  // of no family for every address
  std::uint16_t port;

  bool operator==(const Endpoint&) const = default;
};

// Where a `remote` port or a `vxlan` action sends mirrored packets.
struct VxlanTarget {
  Endpoint endpoint;
  std::uint32_t vni;

  bool operator==(const VxlanTarget&) const = default;
};

// A check that an output's sensor is alive. Times are in nanoseconds.
struct Probe {
  enum class Kind { tcp, http, unix_socket };

  Kind kind = Kind::tcp;
  Endpoint endpoint{};
  std::string path{};  // in the URL, or of the socket
  std::uint64_t every = 1'000'000'000, timeout = 0;
  unsigned down_after = 3, up_after = 2;

  bool operator==(const Probe&) const = default;
};

// A list that was read from a file.
struct ListFile {
  std::string path;
  std::size_t entries;
};

// The reader of a port's kind fills in what the loader and the plan need to know of it, and keeps
// the rest to itself in `settings`.
struct Port {
  // The loader makes a `one_way` port a source if some "from" names it, and otherwise a sink.
  enum class Role { source, sink, device, one_way };

  std::string name{};
  Place place{};
  std::string kind{};
  std::string target{};              // the file or device, for people and to find two ports on one
  std::vector<std::string> files{};  // that it reads, if `target` is a list or a pattern
  std::vector<ListFile> list_files{};
  std::string canonical{};
  std::any settings{};
  std::optional<Probe> probe{};
  bool drains = false;
  std::optional<VxlanTarget> vxlan_target{};
  std::optional<Endpoint> stream_endpoint{};  // the listening end of its PCAP-over-IP connections

  Role role = Role::device;
  bool is_file = false;
  bool is_recording = false;       // its `target` is a folder
  bool grows_without_end = false;  // so only a file job may have it
  std::uint16_t tunnel_port = 0;   // the UDP port at which it receives a tunnel
  bool is_cooked = false;          // its packets are known to have Linux cooked headers for filters
  bool reads_outgoing = false;     // it reads what this host sends, too
  bool removes_rotated_files = false;
  bool has_arrival_times = false;  // its packets are stamped as they come, not when they are read
  unsigned queues = 1;             // receive queues
  unsigned transmit_queues = 1;    // how many lcores can send at once
  std::size_t buffers = 0;         // that the device itself may hold
  bool needs_dma = false;          // or another process maps the buffers: they need huge pages
  std::vector<std::string> eal_arguments{};
  std::size_t memory_as_input = 0;      // bytes, the kernel's included
  std::size_t memory_as_live_port = 0;  // what an output or a file takes, unless it is a file job's

  bool is_read = false;
  bool is_anonymized = false;  // some rule that anonymizes sends to it
  // A port that a reload has removed keeps its id for a while, since flows' records still name it.
  // This counts up from 1 in the order of removal.
  std::uint64_t retirement = 0;

  // Only the kernel's interfaces have arrival times.
  [[nodiscard]] bool reads_interfaces() const { return is_read && has_arrival_times; }
};

struct Range {
  std::uint32_t low;
  std::uint32_t high;
};

// In a match, empty ranges and null lists mean that the key is absent.
using Ranges = std::vector<Range>;
using AddressList = std::shared_ptr<const std::vector<Prefix>>;

// In lower case. ".example.com" stands for "*.example.com".
using NameList = std::shared_ptr<const std::vector<std::string>>;

struct FlowMatch {
  AddressList src{}, dst{}, host{};
  Ranges src_port{}, dst_port{}, port{}, proto{};

  [[nodiscard]] bool empty() const {
    return !src && !dst && !host && src_port.empty() && dst_port.empty() && port.empty() &&
           proto.empty();
  }
};

using TunnelSet = std::uint32_t;                  // a bit for each of the vocabulary's wrappers
inline constexpr TunnelSet no_tunnel = 1U << 31;  // in a match: packets that have none
// By a wrapper's index: the UDP ports that replace its usual ones.
using TunnelPorts = std::map<std::size_t, std::vector<std::uint16_t>>;

struct Match {
  FlowMatch outer{}, inner{};
  Ranges ethertype{}, vlan{}, inner_vlan{}, vni{};
  TunnelSet tunnels = 0;
  std::optional<bool> fragment{}, malformed{};
  std::vector<NameList> server_names{};
  std::vector<std::string> interfaces{};  // names and patterns

  [[nodiscard]] bool empty() const {
    return outer.empty() && inner.empty() && ethertype.empty() && vlan.empty() &&
           inner_vlan.empty() && vni.empty() && tunnels == 0 && !fragment && !malformed &&
           server_names.empty() && interfaces.empty();
  }
};

struct Action {
  // What its settings make it do, as far as the loader and the plan need to know.
  struct Effects {
    bool cuts_flows = false;       // it obeys shunts
    bool follows_streams = false;  // it needs each flow's sequence numbers and handshake
    bool invents_packets = false;
    bool anonymizes = false;
    std::string key_file{};
  };

  std::string kind;
  std::string canonical;
  std::any settings;
  Effects effects{};
};

struct Balance {
  struct Member {
    PortId port;
    std::uint32_t weight;

    auto operator<=>(const Member&) const = default;
  };
  std::vector<Member> members{};
  bool by_addresses = false;

  [[nodiscard]] PortSet ports() const {
    PortSet all = 0;
    for (const Member& member : members) all |= port_bit(member.port);
    return all;
  }
};

struct Rule {
  std::string name{};
  // The key of its counters, budgets and duplicates, which a reload hands on to its successor.
  std::string identity{};
  // For a rule without a name, by which a reload finds that successor: all of its text, and the
  // part that says which packets it takes.
  std::string canonical{}, selector{};
  Place place{};
  PortSet from = 0;  // none: every port that is read
  Match match{};
  std::string filter{};
  std::vector<Action> actions{};
  std::vector<PortId> forward{};
  std::optional<Balance> balance{};
  bool drop = false;
  bool continues = false;

  [[nodiscard]] PortSet outputs() const {
    PortSet used = balance ? balance->ports() : 0;
    for (const PortId port : forward) used |= port_bit(port);
    return used;
  }
  [[nodiscard]] bool has(bool Action::Effects::*effect) const {
    return std::ranges::any_of(actions, [&](const Action& it) { return it.effects.*effect; });
  }
};

struct Lcore {
  bool rx = false, parse = false, tx = false;
  std::optional<unsigned> cpu{};
  Place place{};

  bool operator==(const Lcore& other) const {
    return rx == other.rx && parse == other.parse && tx == other.tx && cpu == other.cpu;
  }
};

enum class Dispatch { local, hash, shared };
enum class Idle { sleep, spin };
enum class WhenFull { drop, wait, shed };

struct Rotation {
  std::uint64_t size = 0;  // 0 is no limit, for all three
  std::uint64_t age = 0;   // nanoseconds
  std::size_t keep = 0;
  bool by_time = false;  // names are made by strftime, and not numbered

  bool operator==(const Rotation&) const = default;
};

// What makes equal five-tuples different flows.
struct Separation {
  bool vlan = false, vni = false;

  [[nodiscard]] bool any() const { return vlan || vni; }
  bool operator==(const Separation&) const = default;
};

struct Ipfix {
  Endpoint collector{};
  bool is_biflow = true;  // otherwise each direction has a record of its own

  bool operator==(const Ipfix&) const = default;
};

struct Flows {
  // In nanoseconds.
  struct Timeouts {
    std::uint64_t opening = 5'000'000'000, tcp = 300'000'000'000, other = 60'000'000'000;
    std::uint64_t active = 60'000'000'000;  // between IPFIX's reports of a flow that lasts

    bool operator==(const Timeouts&) const = default;
  };

  std::size_t capacity = 1'000'000;
  Timeouts timeouts{};
  Separation separate{};
  std::string log{};
  Rotation rotation{};
  std::optional<Ipfix> ipfix{};

  bool operator==(const Flows&) const = default;
};

// What records call an address or a prefix. With times, it also holds for flows that began between
// them, before the line was read.
struct Label {
  Prefix prefix;
  std::string text;
  std::optional<std::uint64_t> since{}, until{};
};

struct Config {
  std::string file{};  // empty if it came from the command line
  std::vector<Port> ports{};
  std::vector<Rule> rules{};
  TunnelPorts tunnels{};
  bool reassemble = false;
  std::optional<Flows> flows{};
  std::shared_ptr<const std::vector<Label>> names{};  // null without that key
  std::vector<Lcore> lcores{};
  std::optional<Dispatch> dispatch{};
  Place dispatch_place{};
  Idle idle = Idle::sleep;
  std::size_t ring_size = 1024;
  std::optional<WhenFull> when_full{};
  std::optional<Endpoint> listen{};
  bool shows_flows = false;  // on the status page
  std::string control_socket{};
  std::optional<std::uint32_t> control_group{};  // the id of the group that may use that socket
  std::optional<std::uint32_t> firewall_mark{};
  std::vector<std::string> eal{};

  std::vector<ListFile> list_files{};
  std::vector<std::string> warnings{};

  // The ports that some rule sends to.
  [[nodiscard]] PortSet outputs() const {
    PortSet used = 0;
    for (const Rule& rule : rules) used |= rule.outputs();
    return used;
  }

  // The ports that are both read and sent to, as those of an inline link are.
  [[nodiscard]] PortSet inline_ports() const {
    PortSet read = 0;
    for (std::size_t id = 0; id < ports.size(); ++id) read |= ports[id].is_read ? port_bit(id) : 0;
    return read & outputs();
  }

  [[nodiscard]] PortSet balanced() const {
    PortSet used = 0;
    for (const Rule& rule : rules) used |= rule.balance ? rule.balance->ports() : 0;
    return used;
  }

  [[nodiscard]] bool has(bool Action::Effects::*effect) const {
    return std::ranges::any_of(rules, [&](const Rule& rule) { return rule.has(effect); });
  }

  // The log says which flows are encrypted.
  [[nodiscard]] bool follows_streams() const {
    return has(&Action::Effects::follows_streams) || (flows && !flows->log.empty());
  }

  [[nodiscard]] Separation separation() const { return flows ? flows->separate : Separation{}; }

  [[nodiscard]] bool reads_only_files() const {
    for (const Port& port : ports) {
      if (port.is_read && !port.is_file) return false;
    }
    return true;
  }
};

}  // namespace ringpipe::config
