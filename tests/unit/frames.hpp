// Builds frames from the inside out: eth(vlan(7, ip("10.0.0.1", "10.0.0.2", udp(1, 2)))).
#pragma once

#include <cstdint>
#include <initializer_list>
#include <string>
#include <vector>

namespace ringpipe::test {

using Frame = std::vector<std::uint8_t>;
using Frames = std::vector<Frame>;

// Some bytes, and the ethertype or IP protocol that announces them.
struct Part {
  unsigned type;
  Frame bytes;
};

Frame words(std::initializer_list<std::size_t> numbers);  // 16 bits each
Frame operator+(Frame left, const Frame& right);
Frame filler(std::size_t size, unsigned seed = 0);

Frame eth(const Part& payload, unsigned src = 1, unsigned dst = 2);
Part vlan(unsigned id, const Part& payload, unsigned type = 0x8100);
Part mpls(const Frame& payload);
Part pppoe(const Part& ip);
Part snap(const Part& payload);
Part arp();

// IPv4 or IPv6, as the addresses are.
Part ip(const std::string& src, const std::string& dst, const Part& payload, unsigned ttl = 64);
// The same, in fragments of `size` bytes, a multiple of 8.
std::vector<Part> fragments(const std::string& src, const std::string& dst, const Part& payload,
                            std::size_t size, unsigned id);
Part extension(unsigned kind, const Part& payload);

Part tcp(unsigned src, unsigned dst, const Frame& payload = filler(8));
Part udp(unsigned src, unsigned dst, const Frame& payload = filler(8));
Part sctp(unsigned src, unsigned dst);
Part icmp(unsigned protocol, unsigned type, const Frame& payload);

Part vxlan(unsigned vni, const Frame& frame);
Part geneve(unsigned vni, const Frame& frame);
Part gtp(const Part& ip);
Part gre(const Part& payload);
Part erspan(int type, const Frame& frame);
Part in_ip(const Part& ip);

// Each way to carry an IP packet, as an IP payload.
inline constexpr unsigned tunnel_kinds = 11;
Part tunnel(unsigned kind, const Part& ip);
// Each way to put an IP packet on a link.
inline constexpr unsigned link_kinds = 7;
Frame on_link(unsigned kind, const Part& ip);

}  // namespace ringpipe::test
