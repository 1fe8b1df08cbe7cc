#include "stages/ports/interface/sighting.hpp"

#include <arpa/inet.h>
#include <net/if_arp.h>

#include "stages/packet/flow_hash.hpp"
#include "stages/packet/protocols.hpp"
#include "stages/packet/wire.hpp"

namespace ringpipe {
namespace {

using config::Family;

// A packet waits this long at most for ARP, or in a queue.
constexpr std::uint32_t window_milliseconds = 1000;

std::uint64_t hash_bytes(std::uint64_t hash, Bytes bytes, std::size_t most) {
  bytes = bytes.first(std::min(bytes.size(), most));
  for (; bytes.size() >= 8; bytes = bytes.subspan(8))
    hash = mix(hash + load<std::uint64_t>(bytes.data()));
  for (const std::uint8_t byte : bytes) hash = mix(hash + byte);
  return hash;
}

template <std::size_t Size>
config::Prefix host(const std::array<std::uint8_t, Size>& address) {
  config::Prefix prefix{{}, Size == 4 ? Family::ipv4 : Family::ipv6, 8 * Size};
  std::ranges::copy(address, prefix.address.begin());
  return prefix;
}

// Returns the ethertype, and what follows the link headers.
std::pair<std::uint16_t, Bytes> network_layer(const ReceiveRing::Frame& frame) {
  const Bytes bytes = frame.bytes();
  if (!frame.has_ethernet_header()) return {ntohs(frame.source.sll_protocol), frame.from_network()};
  if (bytes.size() < ethernet_header_size) return {0, bytes};
  std::size_t type_at = ethertype_offset;
  while (type_at + vlan_tag_size + 2 <= bytes.size() &&
         ethertype::is_tag(load_be16(&bytes[type_at])))
    type_at += vlan_tag_size;
  return {load_be16(&bytes[type_at]), bytes.subspan(type_at + 2)};
}

struct IpPacket {
  std::uint8_t protocol = 0;
  std::uint32_t id = 0;
  bool may_be_fragmented = false;
  Bytes payload;
};

std::optional<IpPacket> read_ip(std::uint16_t type, Bytes bytes, Sighting& seen) {
  if (const auto* const ip = wire::view<wire::Ipv4>(bytes, 0);
      type == ethertype::ipv4 && ip != nullptr && ip->size() <= bytes.size()) {
    seen.src = host(ip->src);
    seen.dst = host(ip->dst);
    seen.is_fragment = ip->is_fragment();
    // A router takes off Ethernet's padding.
    if (ip->length >= ip->size() && ip->length < bytes.size()) bytes = bytes.first(ip->length);
    return IpPacket{ip->protocol, ip->id,
                    seen.is_fragment || (ip->placement & wire::Ipv4::dont_fragment) == 0,
                    bytes.subspan(ip->size())};
  }
  const auto* const ip = wire::view<wire::Ipv6>(bytes, 0);
  if (type != ethertype::ipv6 || ip == nullptr) return std::nullopt;
  seen.src = host(ip->src);
  seen.dst = host(ip->dst);
  const auto* const fragment = wire::view<wire::Extension>(bytes, sizeof *ip);
  seen.is_fragment = ip->next_header == ip_protocol::fragment && fragment != nullptr;
  return IpPacket{ip->next_header, seen.is_fragment ? fragment->id : 0U, seen.is_fragment,
                  bytes.subspan(sizeof *ip)};
}

}  // namespace

Sighting::Sighting(const ReceiveRing::Frame& frame, std::uint64_t seed)
    : interface(frame.source.sll_ifindex), time(frame.time()) {
  constexpr std::size_t enough = 64, arp_sender_at = 14;
  const auto [type, bytes] = network_layer(frame);
  const std::optional<IpPacket> ip = read_ip(type, bytes, *this);
  if (!ip) {
    using Sender = std::array<std::uint8_t, 4>;
    const auto* const sender = wire::view<Sender>(bytes, arp_sender_at);
    if (type == ethertype::arp && sender != nullptr) src = host(*sender);
    packet = hash_bytes(hash_bytes(seed + type, frame.bytes(), ethertype_offset), bytes, enough);
    return;
  }
  is_ip = true;
  const std::uint64_t ends =
      hash_bytes(hash_bytes(seed + ip->protocol, src.address, 16), dst.address, 16);
  if (ip->may_be_fragmented) datagram = mix(ends - ip->id - 1);
  packet = mix(ends + (std::uint64_t{ip->id} << 32) + ip->payload.size());
  const bool is_tcp = ip->protocol == ip_protocol::tcp;
  if (is_fragment || (!is_tcp && ip->protocol != ip_protocol::udp) ||
      ip->payload.size() < (is_tcp ? sizeof(wire::Tcp) : sizeof(wire::Udp))) {
    packet = hash_bytes(packet, ip->payload, enough);
    return;
  }
  // The checksum may be finished on the way, and a firewall may change TCP's options.
  const std::size_t checksum_at =
      is_tcp ? offsetof(wire::Tcp, checksum) : offsetof(wire::Udp, checksum);
  const std::size_t header = is_tcp ? wire::view<wire::Tcp>(ip->payload, 0)->size() : 8;
  packet = hash_bytes(hash_bytes(packet, ip->payload, checksum_at),
                      ip->payload.subspan(std::min(header, ip->payload.size())), enough / 2);
  flow = hash_bytes(ends, ip->payload, sizeof(wire::Ports));
  is_super_frame = frame.offload().gso_type != 0;
}

void Arrivals::add(const Sighting& incoming) {
  add(incoming.packet, incoming);
  if (incoming.is_super_frame) add(incoming.flow, incoming);
  if (incoming.datagram != 0) add(incoming.datagram, incoming);
}

int Arrivals::origin_of(const Sighting& outgoing) const {
  if (const int origin = find(outgoing.packet, outgoing)) return origin;
  return find(outgoing.is_fragment ? outgoing.datagram : outgoing.flow, outgoing);
}

void Arrivals::add(std::uint64_t key, const Sighting& incoming) {
  Bucket& bucket = buckets_[key % buckets_.size()];
  auto* const replaced = std::ranges::find(bucket.begin(), bucket.end() - 1, key, &Entry::key);
  std::copy_backward(bucket.begin(), replaced, replaced + 1);
  bucket.front() = {key, static_cast<std::uint32_t>(incoming.time / millisecond),
                    incoming.interface};
}

int Arrivals::find(std::uint64_t key, const Sighting& outgoing) const {
  const auto now = static_cast<std::uint32_t>(outgoing.time / millisecond);
  for (const Entry& entry : buckets_[key % buckets_.size()]) {
    // Two CPUs' stamps can be a little out of order, and a sender may have stamped its packet.
    if (entry.key == key && entry.interface != outgoing.interface &&
        now - entry.milliseconds + window_milliseconds <= 2 * window_milliseconds)
      return entry.interface;
  }
  return 0;
}

}  // namespace ringpipe
