#include "tests/unit/frames.hpp"

#include <algorithm>

#include "config/address.hpp"

namespace ringpipe::test {
namespace {

constexpr unsigned ipv4_type = 0x0800;
constexpr unsigned ipv6_type = 0x86dd;

Frame address(const std::string& text) {
  const config::Prefix parsed = config::parse_address(text).value();
  return {parsed.address.begin(), parsed.address.begin() + parsed.length / 8};
}

Part ipv4(const std::string& src, const std::string& dst, const Part& payload, unsigned ttl,
          unsigned id, std::size_t placement) {
  return {ipv4_type,
          words({0x4500, 20 + payload.bytes.size(), id, placement, ttl << 8 | payload.type, ttl}) +
              address(src) + address(dst) + payload.bytes};
}

}  // namespace

Frame words(std::initializer_list<std::size_t> numbers) {
  Frame bytes;
  for (const std::size_t number : numbers) {
    bytes.push_back(number >> 8);
    bytes.push_back(number);
  }
  return bytes;
}

Frame operator+(Frame left, const Frame& right) {
  left.insert(left.end(), right.begin(), right.end());
  return left;
}

Frame filler(std::size_t size, unsigned seed) {
  Frame bytes(size);
  for (std::size_t i = 0; i < size; ++i) bytes[i] = (seed >> (i % 4 * 8)) + i / 4;
  return bytes;
}

Frame eth(const Part& payload, unsigned src, unsigned dst) {
  return words({0x0200, 0, dst, 0x0200, 0, src, payload.type}) + payload.bytes;
}
Part vlan(unsigned id, const Part& payload, unsigned type) {
  return {type, words({id, payload.type}) + payload.bytes};
}
Part mpls(const Frame& payload) { return {0x8847, words({1, 0x40, 2, 0x140}) + payload}; }
Part pppoe(const Part& ip) {
  return {0x8864,
          words({0x1100, 1, ip.bytes.size() + 2, ip.type == ipv4_type ? 0x21U : 0x57U}) + ip.bytes};
}
Part snap(const Part& payload) {
  return {1500, words({0xaaaa, 0x0300, 0, payload.type}) + payload.bytes};
}
Part arp() { return {0x0806, words({1, ipv4_type, 0x0604, 1}) + filler(20)}; }

Part ip(const std::string& src, const std::string& dst, const Part& payload, unsigned ttl) {
  if (address(src).size() == 4) return ipv4(src, dst, payload, ttl, 0, 0);
  return {ipv6_type, words({0x6000, 0, payload.bytes.size(), payload.type << 8 | ttl}) +
                         address(src) + address(dst) + payload.bytes};
}

std::vector<Part> fragments(const std::string& src, const std::string& dst, const Part& payload,
                            std::size_t size, unsigned id) {
  std::vector<Part> parts;
  for (std::size_t at = 0; at < payload.bytes.size(); at += size) {
    const std::size_t end = std::min(at + size, payload.bytes.size());
    const Frame piece{payload.bytes.data() + at, payload.bytes.data() + end};
    const std::size_t more = end < payload.bytes.size() ? 1 : 0;
    parts.push_back(address(src).size() == 4
                        ? ipv4(src, dst, {payload.type, piece}, 64, id, more << 13 | at / 8)
                        : ip(src, dst, {44, words({payload.type << 8, at | more, 0, id}) + piece}));
  }
  return parts;
}

Part extension(unsigned kind, const Part& payload) {
  return {kind,
          words({payload.type << 8 | (kind == 51 ? 2 : 1), 0, 0, 0, 0, 0, 0, 0}) + payload.bytes};
}

Part tcp(unsigned src, unsigned dst, const Frame& payload) {
  return {6, words({src, dst, 0, 1, 0, 1, 0x5019, 512, 0, 0}) + payload};
}
Part udp(unsigned src, unsigned dst, const Frame& payload) {
  return {17, words({src, dst, 8 + payload.size(), 0}) + payload};
}
Part sctp(unsigned src, unsigned dst) { return {132, words({src, dst, 0, 0, 0, 0})}; }
Part icmp(unsigned protocol, unsigned type, const Frame& payload) {
  return {protocol, words({type << 8, 0, 0, 0}) + payload};
}

Part vxlan(unsigned vni, const Frame& frame) {
  return udp(50000, 4789, words({0x0800, 0, vni >> 8, vni << 8}) + frame);
}
Part geneve(unsigned vni, const Frame& frame) {
  return udp(50000, 6081, words({0x0100, 0x6558, vni >> 8, vni << 8, 1, 0}) + frame);
}
Part gtp(const Part& ip) {
  return udp(2152, 2152,
             words({0x34ff, 8 + ip.bytes.size(), 0, 1, 0, 0x85, 0x0110, 0x0100}) + ip.bytes);
}
Part gre(const Part& payload) { return {47, words({0x2000, payload.type, 0, 9}) + payload.bytes}; }
Part erspan(int type, const Frame& frame) {
  if (type == 1) return {47, words({0, 0x88be}) + frame};
  if (type == 2) return {47, words({0x1000, 0x88be, 0, 1, 0x1000, 1, 0, 0}) + frame};
  return {47, words({0x1000, 0x22eb, 0, 1, 0x2000, 1, 0, 0, 0, 1, 0, 0, 0, 0}) + frame};
}
Part in_ip(const Part& ip) { return {ip.type == ipv4_type ? 4U : 41U, ip.bytes}; }

Part tunnel(unsigned kind, const Part& ip) {
  switch (kind) {
    case 0: return vxlan(100, eth(ip));
    case 1: return geneve(200, eth(vlan(9, ip)));
    case 2: return gtp(ip);
    case 3: return gre(ip);
    case 4: return gre({0x6558, eth(ip)});
    case 5:
    case 6:
    case 7: return erspan(static_cast<int>(kind) - 4, eth(ip));
    case 8: return in_ip(ip);
    case 9: return gre(mpls(ip.bytes));
    default: return udp(50000, 6635, mpls(ip.bytes).bytes);
  }
}

Frame on_link(unsigned kind, const Part& ip) {
  switch (kind) {
    case 0: return eth(ip);
    case 1: return eth(vlan(5, ip));
    case 2: return eth(vlan(6, vlan(5, ip), 0x88a8));
    case 3: return eth(mpls(ip.bytes));
    case 4: return eth(vlan(5, pppoe(ip)));
    case 5: return eth(snap(ip));
    default: return eth(mpls(words({0, 0}) + eth(ip)));
  }
}

}  // namespace ringpipe::test
