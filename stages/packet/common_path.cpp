// The parser's second short path: the usual tags, tunnels and protocols, when nothing about them is
// odd. It keeps its place in registers and weighs no evidence, since it takes only headers so clean
// that the walk's verdict is certain. Anything else it leaves to the walk.
#include <utility>

#include "stages/packet/layers/network.hpp"
#include "stages/packet/layers/transport.hpp"
#include "stages/packet/link_headers.hpp"

namespace ringpipe {
namespace {

// What comes next: an ethertype, or one of these, which no ethertype that gets here can be.
constexpr std::uint32_t done = 0x10000, odd = 0x10001;
constexpr std::uint32_t frame = ethertype::bridged_ethernet;

class CommonPath {
 public:
  CommonPath(Bytes bytes, Headers& headers)
      : bytes_(bytes.data()), end_(bytes.size()), headers_(headers) {}

  bool walk() {
    std::memset(static_cast<void*>(static_cast<HeaderSummary*>(&headers_)), 0,
                sizeof(HeaderSummary));
    headers_.opaque_type.reset();
    std::uint32_t next = read_link_layer();
    headers_.network = at_;
    headers_.ethertype = next;
    if (next != ethertype::ipv4 && next != ethertype::ipv6)
      return next != odd && end_without_ip(next);
    next = read_ip(next, headers_.outer);
    headers_.network_end = ip_end_;
    for (std::size_t depth = 1; next != done; ++depth) {
      if (next == odd || depth == max_tunnel_depth) return false;
      headers_.is_wrapped = headers_.has_inner = headers_.is_layered = true;
      headers_.frame.start(at_, next, macs_, macs_ + sizeof(wire::Mac), end_);
      if (next == frame) next = read_ethernet(true);
      next = read_ip(next, headers_.tunnelled);
    }
    return true;
  }

 private:
  // Null unless it is all there.
  template <typename Header>
  const Header* peek(std::size_t offset = 0) const {
    return wire::view<Header>({bytes_, end_}, at_ + offset);
  }

  std::uint32_t read_ethernet(bool is_inner) {
    const auto* const ethernet = peek<wire::Ethernet>();
    if (ethernet == nullptr) return odd;
    macs_ = std::exchange(at_, at_ + sizeof *ethernet);
    std::uint8_t& count = is_inner ? headers_.inner_vlan_count : headers_.vlan_count;
    std::uint16_t type = ethernet->type;
    for (; ethertype::is_tag(type); at_ += sizeof(wire::VlanTag)) {
      const auto* const tag = peek<wire::VlanTag>();
      if (tag == nullptr || count == max_recorded_vlans) return odd;
      (is_inner ? headers_.inner_vlans : headers_.vlans)[count++] = tag->id();
      type = tag->type;
    }
    return type;
  }

  std::uint32_t read_link_layer() {
    const std::uint32_t type = read_ethernet(false);
    if (type == ethertype::mpls) return read_labels();
    if (type != row_of(layer("pppoe")).ethertypes.front()) return type;
    if (peek<wire::Pppoe>() == nullptr) return odd;
    at_ += sizeof(wire::Pppoe);
    const PppHeader ppp = read_ppp({bytes_ + at_, end_ - at_});
    at_ += ppp.size;
    return ppp.type == ethertype::ipv4 || ppp.type == ethertype::ipv6 ? ppp.type : odd;
  }

  std::uint32_t read_labels() {
    constexpr std::uint32_t bottom_of_stack = 0x100;
    while (const auto* const label = peek<wire::U32>()) {
      at_ += sizeof *label;
      if ((*label & bottom_of_stack) != 0) return unannounced_ipv4();
    }
    return odd;
  }

  // Where no header says what follows, only IPv4 that fills the rest exactly is beyond doubt.
  [[nodiscard]] std::uint32_t unannounced_ipv4() const {
    const auto* const ip = peek<wire::Ipv4>();
    const bool is_sure = ip != nullptr && ip->version_and_size == wire::Ipv4::without_options &&
                         ip->length == end_ - at_;
    return is_sure ? ethertype::ipv4 : odd;
  }

  // Behind a tunnel's header, so is TCP or UDP from a global IPv6 address.
  [[nodiscard]] std::uint32_t unannounced_ip() const {
    const auto* const ip = peek<wire::Ipv6>();
    if (ip == nullptr || ip->version() != 6) return unannounced_ipv4();
    const bool is_sure = sizeof *ip + ip->payload_length == end_ - at_ && ip->src[0] >= 0x20 &&
                         ip->src[0] <= 0x2c && has_ports(ip->next_header);
    return is_sure ? ethertype::ipv6 : odd;
  }

  static bool has_ports(std::uint8_t protocol) {
    return protocol == ip_protocol::tcp || protocol == ip_protocol::udp ||
           protocol == ip_protocol::sctp;
  }

  // ARP for IPv4, and LLC that is not SNAP with an ethertype.
  bool end_without_ip(std::uint32_t type) {
    constexpr std::uint16_t ethernet_and_ipv4_sizes = 0x0604;
    constexpr std::size_t arp_size = 28, sizes_offset = 4;
    std::size_t length = type;
    if (type == ethertype::arp) {
      if (end_ - at_ < arp_size || *peek<wire::U16>(sizes_offset) != ethernet_and_ipv4_sizes)
        return false;
      length = arp_size;
    } else {
      const auto* const snap = peek<wire::Snap>();
      if (type > ethertype::longest_length || snap == nullptr || snap->holds_ethertype())
        return false;
      headers_.ethertype = 0;
    }
    headers_.content = type == ethertype::arp ? Content::arp : Content::non_ip;
    headers_.opaque_type = headers_.ethertype;
    headers_.content_end_is_known = length <= end_ - at_;
    headers_.content_end = std::min(at_ + length, end_);
    headers_.is_layered = true;
    headers_.layered = {};
    plain::store_macs(headers_.outer, bytes_ + sizeof(wire::Mac), bytes_);
    return true;
  }

  std::uint32_t read_ip(std::uint32_t type, FlowKey& flow) {
    if (type == ethertype::ipv4) {
      const auto* const ip = peek<wire::Ipv4>();
      if (ip == nullptr || ip->version() != 4 || ip->size() < sizeof *ip || ip->is_fragment())
        return odd;
      return read_payload(*ip, ip->size(), ip->length, ip->protocol, flow);
    }
    const auto* const ip = peek<wire::Ipv6>();
    if (type != ethertype::ipv6 || ip == nullptr || ip->version() != 6) return odd;
    std::size_t size = sizeof *ip;
    std::uint8_t protocol = ip->next_header;
    while (layers::is_extension(Family::ipv6, protocol)) {
      const auto* const extension = peek<wire::Extension>(size);
      if (extension == nullptr || protocol == ip_protocol::fragment) return odd;
      size += layers::extension_size(std::exchange(protocol, extension->next_header), *extension);
    }
    return read_payload(*ip, size, sizeof *ip + ip->payload_length, protocol, flow);
  }

  template <typename Ip>
  std::uint32_t read_payload(const Ip& ip, std::size_t header_size, std::size_t length,
                             std::uint8_t protocol, FlowKey& flow) {
    constexpr bool ipv4 = std::is_same_v<Ip, wire::Ipv4>;
    if (length < header_size + sizeof(wire::Udp) || length > end_ - at_) return odd;
    if (header_size != sizeof ip) headers_.is_layered = true;
    headers_.layered = {static_cast<std::uint16_t>(at_),
                        static_cast<std::uint16_t>(at_ + header_size),
                        static_cast<std::uint32_t>(length), true};
    ip_end_ = end_ = at_ + length;
    at_ += header_size;
    const auto store_flow = [&](std::uint8_t its_protocol, bool with_ports) {
      plain::store_flow(flow, plain::words_of(ip.src), plain::words_of(ip.dst),
                        with_ports ? load<std::uint32_t>(bytes_ + at_) : 0, its_protocol,
                        ipv4 ? Family::ipv4 : Family::ipv6, with_ports);
    };
    if (protocol == ip_protocol::tcp) return store_flow(ip_protocol::tcp, true), read_tcp();
    if (protocol == ip_protocol::udp) return store_flow(ip_protocol::udp, true), read_udp();
    store_flow(protocol, protocol == ip_protocol::sctp);
    return read_other(protocol);
  }

  std::uint32_t read_other(std::uint8_t protocol) {
    constexpr std::size_t sctp_header_size = 12;
    switch (protocol) {
      case ip_protocol::icmp: return read_icmp(false);
      case ip_protocol::icmpv6: return read_icmp(true);
      case ip_protocol::gre: return read_gre();
      case ip_protocol::ipv4: return enter(layer("ipip"), 0, ethertype::ipv4);
      case ip_protocol::ipv6: return enter(layer("ipip"), 0, ethertype::ipv6);
      case ip_protocol::sctp:
        headers_.content = Content::sctp;
        return end_ - at_ >= sctp_header_size ? done : odd;
      case ip_protocol::authentication:
      case ip_protocol::mpls:
      case ip_protocol::ethernet: return odd;
      default:
        headers_.content = Content::other_ip;
        return layers_by_ip_protocol[protocol] == Layer::done ? done : odd;
    }
  }

  std::uint32_t read_tcp() {
    const auto* const tcp = peek<wire::Tcp>();
    headers_.content = Content::tcp;
    return tcp != nullptr && tcp->size() >= sizeof *tcp && tcp->size() <= end_ - at_ ? done : odd;
  }

  // Reads an ICMP header. Returns `odd` for ICMP errors: they quote another packet, which only the
  // full parser follows.
  std::uint32_t read_icmp(bool version6) {
    headers_.content = Content::icmp;
    headers_.has_icmp = true;
    headers_.icmp_type = bytes_[at_];
    headers_.icmp_code = bytes_[at_ + 1];
    return layers::is_icmp_error(bytes_[at_], version6) ? odd : done;
  }

  std::uint32_t read_udp() {
    const auto& udp = *reinterpret_cast<const wire::Udp*>(bytes_ + at_);
    if (udp.length != end_ - at_) return odd;
    headers_.content = Content::udp;
    if (!tunnel_ports.may_be_tunnel(udp.ports.src, udp.ports.dst)) return done;
    at_ += sizeof udp;
    // On a port for any tunnel, VXLAN is the first that the walk tries.
    const Layer tunnel = tunnel_ports.at_destination(udp.ports.dst);
    if (tunnel == layer("vxlan")) return read_vxlan();
    if (tunnel == layer("geneve")) return read_geneve();
    return tunnel == layer("gtp") ? read_gtp() : odd;
  }

  std::uint32_t read_vxlan() {
    const auto* const vxlan = peek<wire::Vxlan>();
    if (vxlan == nullptr || vxlan->flags != wire::Vxlan::has_vni ||
        (vxlan->policy | vxlan->next_protocol | vxlan->reserved) != 0)
      return odd;
    headers_.vnis[headers_.vni_count++] = vxlan->vni;
    return enter(layer("vxlan"), sizeof *vxlan, frame);
  }

  std::uint32_t read_geneve() {
    const auto* const geneve = peek<wire::Geneve>();
    if (geneve == nullptr || geneve->version() != 0 || geneve->has_reserved_flags() ||
        geneve->reserved != 0)
      return odd;
    headers_.vnis[headers_.vni_count++] = geneve->vni;
    return enter(layer("geneve"), geneve->size(), geneve->type);
  }

  // Reads a GTP-U header with at most one extension header, which is what 5G sends.
  std::uint32_t read_gtp() {
    constexpr std::uint8_t bare = 0x30, has_sequence = 0x02, has_extension = 0x04, user_data = 255;
    const auto* const gtp = peek<wire::Gtp>();
    if (gtp == nullptr || (gtp->flags & ~(has_sequence | has_extension)) != bare ||
        gtp->message != user_data)
      return odd;
    std::size_t size = sizeof *gtp + (gtp->flags != bare ? 4 : 0);
    if ((gtp->flags & has_extension) != 0) {
      const auto* const next = peek<std::array<std::uint8_t, 2>>(size - 1);
      if (next == nullptr || (*next)[0] == 0 || (*next)[1] == 0) return odd;
      size += std::size_t{(*next)[1]} * 4;
      if (size > end_ - at_ || bytes_[at_ + size - 1] != 0) return odd;
    }
    enter(layer("gtp"), size, 0);
    return unannounced_ip();
  }

  std::uint32_t read_gre() {
    using wire::Gre;
    const auto& gre = *reinterpret_cast<const Gre*>(bytes_ + at_);
    if (gre.has(~(Gre::checksum | Gre::key | Gre::sequence))) return odd;
    const std::uint32_t type = enter(layer("gre"), gre.size(), gre.type);
    if (type != ethertype::erspan && type != ethertype::erspan3) return type;
    if (type == ethertype::erspan && !gre.has(Gre::sequence))
      return enter(layer("erspan"), 0, frame);
    return read_erspan();
  }

  // Of type II or III, around a frame that it has not cut.
  std::uint32_t read_erspan() {
    const auto* const tail = peek<wire::ErspanTail>(sizeof(wire::Erspan));  // or the frame's start
    if (tail == nullptr || headers_.inner_vlan_count == max_recorded_vlans) return odd;
    const wire::Erspan& erspan = *peek<wire::Erspan>();
    const bool has_tail = erspan.version() == 2 && tail->payload() == wire::ErspanTail::frame;
    if (erspan.is_truncated() || (erspan.version() != 1 && !has_tail)) return odd;
    if (erspan.vlan() != 0) headers_.inner_vlans[headers_.inner_vlan_count++] = erspan.vlan();
    const std::size_t more = has_tail ? sizeof *tail + tail->subheader_size() : 0;
    return enter(layer("erspan"), sizeof erspan + more, frame);
  }

  // What follows checks that its own header is there.
  std::uint32_t enter(Layer tunnel, std::size_t header_size, std::uint32_t type) {
    headers_.tunnels |= bit_of(tunnel);
    at_ += header_size;
    return type;
  }

  const std::uint8_t* bytes_;
  std::size_t at_ = 0, end_;
  std::size_t ip_end_ = 0;
  std::size_t macs_ = 0;  // of the last Ethernet header
  Headers& headers_;
};

}  // namespace

[[gnu::flatten]] bool parse_common(Bytes bytes, std::size_t wire_length, Headers& headers) {
  return bytes.size() == wire_length && wire_length <= 0xffff && CommonPath{bytes, headers}.walk();
}

}  // namespace ringpipe
