#include "stages/packet/parser.hpp"

#include "stages/packet/layers/ethernet.hpp"
#include "stages/packet/layers/network.hpp"
#include "stages/packet/layers/transport.hpp"
#include "stages/packet/layers/tunnels.hpp"

namespace ringpipe {
namespace {

using layers::Cursor;

Layer step(Layer layer, Cursor& cursor) {
  switch (layer) {
    case Layer::eth: return layers::eth(cursor);
    case Layer::vlan: return layers::vlan(cursor);
    case Layer::llc: return layers::llc(cursor);
    case Layer::mpls: return layers::mpls(cursor);
    case Layer::pppoe: return layers::pppoe(cursor);
    case Layer::ppp: return layers::ppp(cursor);
    case Layer::arp: return layers::arp(cursor);
    case Layer::ipv4: return layers::ipv4(cursor);
    case Layer::ipv6: return layers::ipv6(cursor);
    case Layer::tcp: return layers::tcp(cursor);
    case Layer::udp: return layers::udp(cursor);
    case Layer::sctp: return layers::sctp(cursor);
    case Layer::icmp: return layers::icmp(cursor, false);
    case Layer::icmpv6: return layers::icmp(cursor, true);
    case Layer::gre: return layers::gre(cursor);
    case Layer::erspan: return layers::erspan(cursor);
    case Layer::vxlan: return layers::vxlan(cursor);
    case Layer::geneve: return layers::geneve(cursor);
    case Layer::gtp: return layers::gtp(cursor);
    case Layer::done: break;
  }
  return Layer::done;
}

void walk(Layer layer, Cursor& cursor, Trace* trace) {
  static_cast<HeaderSummary&>(cursor.headers) = {};
  cursor.headers.outer = {};
  while (layer != Layer::done) {
    if (trace != nullptr) trace->add(layer, cursor.at);
    layer = step(layer, cursor);
  }
  if (cursor.ip_since_ethernet || cursor.bytes.size() < ethernet_header_size) return;
  Headers& headers = cursor.headers;
  headers.has_affinity = cursor.in_ip;
  Flow& stations = cursor.in_ip ? headers.affinity : headers.outer;
  stations = {};
  std::copy_n(&cursor.bytes[cursor.ethernet], 6, stations.dst.begin());
  std::copy_n(&cursor.bytes[cursor.ethernet + 6], 6, stations.src.begin());
}

[[gnu::noinline]] void follow_quotation(const Cursor& error) {
  Headers quoted;
  Cursor cursor{error.bytes, error.end, quoted, error.quotation, true};
  walk(error.flow().proto == ip_protocol::icmp ? Layer::ipv4 : Layer::ipv6, cursor, nullptr);
  error.headers.ran_out = error.headers.ran_out || quoted.ran_out;
  if (!cursor.in_ip) return;
  error.headers.affinity = quoted.conversation();
  error.headers.has_affinity = true;
}

Content content_of(const Cursor& cursor) {
  if (cursor.headers.error != Malformation::none) return Content::malformed;
  if (!cursor.ip_since_ethernet) return cursor.headers.content;
  switch (cursor.flow().proto) {
    case ip_protocol::tcp: return Content::tcp;
    case ip_protocol::udp: return Content::udp;
    case ip_protocol::sctp: return Content::sctp;
    case ip_protocol::icmp:
    case ip_protocol::icmpv6: return Content::icmp;
    default: return Content::other_ip;
  }
}

}  // namespace

[[gnu::flatten]] void parse_deep(Bytes bytes, std::size_t wire_length, Headers& headers,
                                 Trace* trace) {
  constexpr std::size_t largest_offset = 0xffff;
  Cursor cursor{bytes.first(std::min(bytes.size(), largest_offset)),
                std::max(wire_length, bytes.size()), headers};
  walk(Layer::eth, cursor, trace);
  if (cursor.quotation != 0) follow_quotation(Cursor{cursor});
  headers.content = content_of(cursor);
}

}  // namespace ringpipe
