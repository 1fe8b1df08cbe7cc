#include "stages/packet/survey.hpp"

#include <algorithm>
#include <utility>

#include <fmt/core.h>

namespace ringpipe {
namespace {

constexpr std::uint32_t window_size = 1000;
constexpr std::uint32_t smallest_window = 100;

std::string ethertype_label(std::uint16_t type) {
  return type == 0 ? "llc" : fmt::format("{:#06x}", type);
}

// ARP and the bridges' own protocols are most of what a quiet link carries, and hide nothing.
bool is_housekeeping(std::uint16_t type) {
  constexpr std::uint16_t slow_protocols = 0x8809, ptp = 0x88f7;
  return type == 0 || type == ethertype::arp || type == ethertype::lldp || type == slow_protocols ||
         type == ptp;
}

FlowKey either_direction(const FlowKey& flow) {
  return flow.is_descending() ? flow.reversed() : flow;
}

Layer tunnel_in(Packet* packet, const Headers& headers) {
  const Bytes bytes = first_segment(packet);
  const auto* const ipv4 = wire::view<wire::Ipv4>(bytes, headers.network);
  if (ipv4 == nullptr) return Layer::done;
  const std::size_t payload = headers.network +
                              (ipv4->version() == 4 ? ipv4->size() : sizeof(wire::Ipv6)) +
                              sizeof(wire::Udp);
  if (payload >= std::min<std::size_t>(bytes.size(), headers.network_end)) return Layer::done;
  return tunnel_in_udp_payload(
      bytes.first(std::min<std::size_t>(bytes.size(), headers.network_end)).subspan(payload),
      headers.network_end - payload);
}

}  // namespace

void Survey::count(const Burst& burst) {
  std::array<std::uint32_t, content_names.size()> others{};
  std::size_t tcp = 0, udp = 0;
  for (const Headers& headers : std::span{burst.headers}.first(burst.size)) {
    if (!headers.is_layered && headers.tunnels == 0 && headers.content <= Content::udp) [[likely]] {
      udp += headers.content == Content::udp ? 1 : 0;
      tcp += headers.content == Content::tcp ? 1 : 0;
      continue;
    }
    ++others[static_cast<std::size_t>(headers.content)];
    for (config::TunnelSet rest = headers.tunnels; rest != 0; rest &= rest - 1)
      wrapped_[std::countr_zero(rest)].add(1);
    if (!headers.is_plain() && headers.opaque_type) count_opaque(*headers.opaque_type);
  }
  others[static_cast<std::size_t>(Content::tcp)] += tcp;
  others[static_cast<std::size_t>(Content::udp)] += udp;
  for (std::size_t kind = 0; kind < others.size(); ++kind) {
    if (others[kind] != 0) parsed_[kind].add(others[kind]);
  }

  // All of a port's first packets are sampled, and later one a burst. Under load, one in eight
  // bursts still makes a window every second or sooner.
  const bool is_new = ports_[burst.packets[0]->port].windows < 2;
  if (!is_new && burst.size == burst_size && ++full_bursts_ % 8 != 0) return;
  for (std::size_t i = 0; i < (is_new ? burst.size : 1); ++i)
    sample(burst.packets[i], burst.headers[i]);
}

void Survey::count_opaque(std::uint16_t type) {
  const std::size_t known = ethertype_count_.get();
  const std::size_t slot =
      std::find(&ethertypes_[0], ethertypes_.data() + known, type) - ethertypes_.data();
  if (slot == known && known < most_ethertypes) {
    ethertypes_[slot] = type;
    ethertype_count_.add(1);  // which publishes it
  }
  opaque_[slot].add(1);
}

void Survey::each_opaque(
    const std::function<void(const std::string&, std::uint64_t)>& visit) const {
  for (std::size_t slot = 0, known = ethertype_count_.get(); slot < known; ++slot)
    visit(ethertype_label(ethertypes_[slot]), opaque_[slot].get());
  visit("other", opaque_.back().get());
}

void Survey::sample(Packet* packet, const Headers& headers) {
  Port& port = ports_[packet->port];
  Window& window = port.window;
  const bool has_no_ip = headers.network_end == 0 || (headers.tunnels != 0 && !headers.has_inner);
  if (has_no_ip && headers.opaque_type) {
    if (!is_housekeeping(*headers.opaque_type)) {
      ++window.opaque;
      window.ethertype.vote(*headers.opaque_type);
    }
  } else if (!headers.has_inner && headers.outer.proto != ip_protocol::tcp &&
             headers.fragment_count == 0) {
    window.flow.vote(either_direction(headers.outer));
    // The payload is looked at a few times a window, since that takes a walk for every tunnel.
    if (headers.content == Content::udp &&
        window.service.vote({.dst_port = headers.outer.dst_port}) && window.service.seen >= 16 &&
        std::has_single_bit(window.service.seen)) {
      window.tunnel = tunnel_in(packet, headers);
    }
  }
  if (++window.packets == window_size) close_window(port);
}

void Survey::close_window(Port& port) {
  const Window window = std::exchange(port.window, {});
  ++port.windows;
  const bool is_blind = 4 * window.opaque > window.packets ||
                        2 * window.flow.seen > window.packets ||
                        (window.tunnel != Layer::done && 4 * window.service.seen > window.packets);
  if (!is_blind || window.packets < smallest_window ||
      port.has_finding.load(std::memory_order_relaxed))
    return;
  port.finding = window;
  // Release: pairs with the acquire in advice. The finding is never written again.
  port.has_finding.store(true, std::memory_order_release);
}

void Survey::finish() { std::ranges::for_each(ports_, close_window); }

std::string Survey::advice(config::PortId port) const {
  if (!ports_[port].has_finding.load(std::memory_order_acquire)) return {};
  const Window& seen = ports_[port].finding;
  const auto percent = [&](std::uint32_t count) { return 100 * count / seen.packets; };
  if (seen.tunnel != Layer::done && 4 * seen.service.seen > seen.packets) {
    const std::uint16_t number = seen.service.candidate.dst_port.value();
    return fmt::format(
        "{}% of its packets go to UDP port {} and look like {}, but are not opened; to see inside, "
        "add "
        "\"tunnels: {{{}: [{}]}}\"",
        percent(seen.service.seen), number, row_of(seen.tunnel).name, row_of(seen.tunnel).name,
        number);
  }
  if (4 * seen.opaque > seen.packets) {
    return fmt::format(
        "no IP is found in {}% of its packets, most often behind EtherType {}, so they are "
        "balanced by "
        "their outer addresses; if that is a wrapper or is encrypted, have the mirror leave it off",
        percent(seen.opaque), ethertype_label(seen.ethertype.candidate));
  }
  const FlowKey& flow = seen.flow.candidate;
  const std::string hint =
      flow.proto == ip_protocol::udp
          ? fmt::format("if it is a tunnel, name its UDP port, {} or {}, in \"tunnels:\"",
                        flow.src_port.value(), flow.dst_port.value())
          : "if it is an encrypted tunnel, mirror the traffic where it is in the clear";
  return fmt::format(
      "one flow, protocol {} between {} and {}, has {}% of its packets, and a flow is never split; "
      "{}",
      flow.proto, to_text(flow.src, flow.family), to_text(flow.dst, flow.family),
      percent(seen.flow.seen), hint);
}

}  // namespace ringpipe
