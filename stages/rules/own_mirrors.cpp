#include "stages/rules/own_mirrors.hpp"

#include "stages/actions/action.hpp"

namespace ringpipe {
namespace {

template <typename Test>
config::PortSet ports_where(const config::Config& config, Test test) {
  config::PortSet ports = 0;
  for (std::size_t id = 0; id < config.ports.size(); ++id)
    ports |= test(config.ports[id]) ? config::port_bit(id) : 0;
  return ports;
}

std::vector<config::VxlanTarget> targets_of_actions(const config::Rule& rule) {
  std::vector<config::VxlanTarget> targets;
  for (const config::Action& action : rule.actions) {
    if (const auto list = ActionKind::named(action.kind).syntax.vxlan_targets)
      std::ranges::copy(list(action.settings), std::back_inserter(targets));
  }
  return targets;
}

// Whether a rule takes every packet that its `match` accepts, so that no later rule sees one.
bool is_final(const config::Rule& rule) {
  return !rule.continues && rule.filter.empty() && rule.match.server_names.empty();
}

bool is_at(const config::Prefix& host, Family family, const config::Address& address) {
  return host.family == family && host.address == address;
}

// The start of an IP packet. The parser does not say what an ICMP error quotes outside a tunnel,
// and reads a VNI only at a tunnel's port, whereas a pool may use any.
struct Datagram {
  FlowKey flow;
  std::optional<std::uint32_t> vni;  // none unless a VXLAN header is there
};

// Returns where the transport header starts, or 0 if there is none, as in a later fragment.
std::size_t read_ip_header(Bytes bytes, std::size_t at, FlowKey& flow) {
  if (const auto* const ip = wire::view<wire::Ipv4>(bytes, at);
      ip != nullptr && ip->version() == 4) {
    std::ranges::copy(ip->src, flow.src.begin());
    std::ranges::copy(ip->dst, flow.dst.begin());
    flow.family = Family::ipv4;
    flow.proto = ip->protocol;
    return ip->fragment_offset() == 0 ? at + ip->size() : 0;
  }
  const auto* const ip = wire::view<wire::Ipv6>(bytes, at);
  if (ip == nullptr || ip->version() != 6) return 0;
  flow.src = ip->src;
  flow.dst = ip->dst;
  flow.family = Family::ipv6;
  flow.proto = ip->next_header;
  if (flow.proto != ip_protocol::fragment) return at + sizeof *ip;
  const auto* const fragment = wire::view<wire::Extension>(bytes, at + sizeof *ip);
  if (fragment == nullptr || fragment->fragment_offset() != 0) return 0;
  flow.proto = fragment->next_header;
  return at + sizeof *ip + sizeof *fragment;
}

std::optional<Datagram> read_datagram(Bytes bytes, std::size_t at) {
  Datagram datagram{};
  const std::size_t transport = read_ip_header(bytes, at, datagram.flow);
  const auto* const ports = wire::view<wire::Ports>(bytes, transport);
  if (transport == 0 || ports == nullptr) return std::nullopt;
  datagram.flow.src_port = load<Be16>(&ports->src);
  datagram.flow.dst_port = load<Be16>(&ports->dst);
  const auto* const vxlan = wire::view<wire::Vxlan>(bytes, transport + sizeof(wire::Udp));
  if (vxlan != nullptr && vxlan->flags == wire::Vxlan::has_vni) datagram.vni = vxlan->vni;
  return datagram;
}

}  // namespace

std::unique_ptr<const OwnMirrors> OwnMirrors::compile(const config::Config& config,
                                                      SharedState& state) {
  auto made = std::make_unique<const OwnMirrors>(config, state);
  const bool is_needed =
      made->guarded_inputs_ != 0 && !(made->services_.empty() && made->pool_.empty());
  return is_needed ? std::move(made) : nullptr;
}

OwnMirrors::OwnMirrors(const config::Config& config, SharedState& state)
    : host_inputs_(ports_where(config, [](const auto& port) { return port.reads_outgoing; })) {
  using config::Port;
  const config::PortSet devices =
      ports_where(config, [](const Port& port) { return port.role == Port::Role::device; });
  const config::PortSet wires =
      (devices | host_inputs_) & ports_where(config, [](const Port& port) { return port.is_read; });
  const config::PortSet remotes =
      ports_where(config, [](const Port& port) { return port.vxlan_target.has_value(); });
  const config::PortSet streams =
      ports_where(config, [](const Port& port) { return port.stream_endpoint.has_value(); });
  const auto add_target = [this](const config::VxlanTarget& target) {
    if (std::ranges::count(pool_, target) == 0) pool_.push_back(target);
    pool_ports_[target.endpoint.port] = true;
  };
  for (const Port& port : config.ports) {
    if (port.vxlan_target) add_target(*port.vxlan_target);
  }
  config::PortSet feeding_inputs = 0;
  Matcher::SetCache sets;
  for (const config::Rule& rule : config.rules) {
    const config::PortSet from = wires & (rule.from != 0 ? rule.from : wires);
    const config::PortSet outputs = rule.outputs();
    const std::vector<config::VxlanTarget> targets = targets_of_actions(rule);
    std::ranges::for_each(targets, add_target);
    const bool sends_to_pool = !targets.empty() || (outputs & remotes) != 0;
    const bool names_vni = !rule.match.vni.empty();
    if (sends_to_pool || (outputs & streams) != 0) feeding_inputs |= from;
    // One direction of an inline link looks like a tap that feeds a sensor's interface unchanged.
    const config::PortSet far_sides = rule.actions.empty() && !rule.balance ? devices : wires;
    if (targets.empty() && (outputs & far_sides) != 0) inline_inputs_ |= from & devices;
    if (from != 0 && (sends_to_pool || (names_vni && is_final(rule))))
      pool_rules_.push_back({{rule, sets}, sends_to_pool, names_vni});
  }
  guarded_inputs_ = wires & (feeding_inputs | host_inputs_);
  if (guarded_inputs_ != 0) add_services(config, state);
}

void OwnMirrors::add_services(const config::Config& config, SharedState& state) {
  const auto add = [&](const config::Endpoint& endpoint, bool is_probed) {
    const std::shared_ptr<OwnEndpoints> own_endpoints = OwnEndpoints::of(state, endpoint);
    own_endpoints->has_readers = true;
    services_.push_back({endpoint, is_probed, own_endpoints});
    service_ports_[endpoint.port] = true;
  };
  for (const config::Port& port : config.ports) {
    if (port.stream_endpoint && !port.is_read) add(*port.stream_endpoint, false);
    if (port.probe && port.probe->kind != config::Probe::Kind::unix_socket)
      add(port.probe->endpoint, true);
  }
}

void OwnMirrors::drop_from(Burst& burst, Ledger& ledger) const {
  std::size_t kept = 0;
  for (std::size_t i = 0; i < burst.size; ++i) {
    Packet* const packet = burst.packets[i];
    if (is_own(packet, burst.headers[i])) [[unlikely]] {
      if ((inline_inputs_ & config::port_bit(packet->port)) == 0) {
        ledger.drop(packet, DropReason{"own_mirror"});
        continue;
      }
      packet->ol_flags |= is_own_mirror;
    }
    if (kept != i) {
      burst.packets[kept] = packet;
      burst.headers[kept] = burst.headers[i];
    }
    ++kept;
  }
  burst.size = kept;
}

// The innermost packet is looked at as well, since a sensor may be reached through an overlay.
bool OwnMirrors::is_own(const Packet* packet, const Headers& headers) const {
  if ((guarded_inputs_ & config::port_bit(packet->port)) == 0) return false;
  return is_own_connection(headers.outer) ||
         (headers.has_inner && is_own_connection(headers.inner())) ||
         (headers.outer.proto == ip_protocol::udp && would_return_to_pool(packet, headers)) ||
         (headers.has_icmp && is_own_icmp_error(packet, headers));
}

bool OwnMirrors::is_own_connection(const FlowKey& flow) const {
  return (service_ports_[flow.src_port.value()] || service_ports_[flow.dst_port.value()]) &&
         flow.proto == ip_protocol::tcp &&
         std::ranges::any_of(services_,
                             [&](const Service& service) { return service.carries(flow); });
}

bool OwnMirrors::Service::carries(const FlowKey& flow) const {
  const auto connects = [&](const config::Address& client, Be16 client_port,
                            const config::Address& server, Be16 server_port) {
    if (server_port.value() != endpoint.port) return false;
    if (endpoint.host.address == config::Address{})
      return own_endpoints->contains(server, endpoint.port);
    return is_at(endpoint.host, flow.family, server) &&
           (!is_probed || own_endpoints->contains(client, client_port.value()));
  };
  return connects(flow.src, flow.src_port, flow.dst, flow.dst_port) ||
         connects(flow.dst, flow.dst_port, flow.src, flow.src_port);
}

bool OwnMirrors::is_own_icmp_error(const Packet* packet, const Headers& headers) const {
  constexpr std::size_t icmp_header_size = 8;
  const InnerPacket icmp = headers.inner_packet();
  if (!headers.has_affinity || !icmp.starts_transport) return false;
  const std::optional<Datagram> quoted =
      read_datagram(first_segment(packet), icmp.payload + icmp_header_size);
  if (!quoted) return false;
  // A router may quote no more than the UDP header, and then the address must decide.
  const Likeness likeness = likeness_of(quoted->flow, quoted->vni);
  const bool is_host_input = (host_inputs_ & config::port_bit(packet->port)) != 0;
  return is_own_connection(quoted->flow) || likeness == Likeness::address_port_and_vni ||
         (likeness == Likeness::port_and_vni && quoted->vni && is_host_input);
}

bool OwnMirrors::would_return_to_pool(const Packet* packet, const Headers& headers) const {
  Likeness likeness = Likeness::none;
  if (pool_ports_[headers.outer.dst_port.value()]) {
    if (headers.vni_count != 0) {
      likeness = likeness_of(headers.outer, headers.vnis[0]);
    } else if (const auto datagram = read_datagram(first_segment(packet), headers.network)) {
      if (datagram->vni) likeness = likeness_of(headers.outer, datagram->vni);
    } else {
      likeness = likeness_of(headers.outer, std::nullopt);  // It is a later fragment.
    }
  }
  // Of a tunnel inside an overlay's, the parser keeps only the VNI.
  for (std::size_t i = 1; likeness == Likeness::none && i < headers.vni_count; ++i) {
    if (std::ranges::count(pool_, headers.vnis[i], &config::VxlanTarget::vni) != 0)
      likeness = Likeness::port_and_vni;
  }
  // Other nodes may know sensors that this one does not, so a host's own traffic is judged by port
  // and VNI. On a tap those may as well be a cloud's mirror, or a first tier's.
  const bool is_sure = likeness == Likeness::address_port_and_vni;
  if (!is_sure &&
      (likeness == Likeness::none || (host_inputs_ & config::port_bit(packet->port)) == 0))
    return false;
  const auto rule = std::ranges::find_if(pool_rules_, [&](const PoolRule& candidate) {
    return candidate.matcher.matches(headers, packet);
  });
  return rule != pool_rules_.end() && rule->sends_to_pool && (is_sure || !rule->names_vni);
}

// A VNI that is not known fits any. A datagram from a sensor's address is from a node that also
// holds a sensor, which would get it back.
OwnMirrors::Likeness OwnMirrors::likeness_of(const FlowKey& flow,
                                             std::optional<std::uint32_t> vni) const {
  Likeness likeness = Likeness::none;
  for (const config::VxlanTarget& target : pool_) {
    if (flow.proto != ip_protocol::udp || flow.dst_port.value() != target.endpoint.port ||
        vni.value_or(target.vni) != target.vni)
      continue;
    const config::Prefix& sensor = target.endpoint.host;
    if (is_at(sensor, flow.family, flow.dst) || is_at(sensor, flow.family, flow.src))
      return Likeness::address_port_and_vni;
    likeness = Likeness::port_and_vni;
  }
  return likeness;
}

}  // namespace ringpipe
