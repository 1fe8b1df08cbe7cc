#include "stages/packet/parser.hpp"

#include <utility>

#include "stages/packet/layers/gre.hpp"
#include "stages/packet/layers/network.hpp"
#include "stages/packet/layers/remote_mirrors.hpp"
#include "stages/packet/layers/transport.hpp"

namespace ringpipe {
namespace {

using layers::Cursor;

template <Layer TheLayer>
[[gnu::flatten]] Layer step(Cursor& cursor) {
  return layers::read<TheLayer>(cursor);
}

// A function for each row of the layer table. In one large switch, GCC takes most cases for cold.
constexpr auto steps = []<std::size_t... Rows>(std::index_sequence<Rows...> /*rows*/) {
  return std::array{&step<Layer{Rows}>...};
}
(std::make_index_sequence<layer_table.size()>{});

void walk(Layer next, Cursor& cursor) {
  Headers& headers = cursor.headers;
  static_cast<HeaderSummary&>(headers) = {};
  headers.outer = {};
  headers.content_end_is_known = false;
  while (next != Layer::done) {
    if (cursor.trace != nullptr) cursor.trace->add(next, cursor.at);
    if (cursor.guessing) cursor.may_be_cut = row_of(next).carries_mirrors;
    next = steps[static_cast<std::size_t>(next)](cursor);
  }
  headers.opaque_type = cursor.opaque_type;
  // PPPoE may claim less than the header that was read behind it.
  if (headers.content_end < headers.network) headers.content_end_is_known = false;
  if (!headers.content_end_is_known) headers.content_end = static_cast<std::uint32_t>(cursor.end);
  if (cursor.ip_since_ethernet) return;

  // The innermost frame has no IP.
  if (headers.content_end_is_known) layers::drop_fcs_after(cursor, headers.content_end);
  if (cursor.bytes.size() < ethernet_header_size) return;
  headers.has_affinity = cursor.in_ip;
  plain::store_macs(cursor.in_ip ? headers.affinity : headers.outer, &cursor.bytes[cursor.src_mac],
                    &cursor.bytes[cursor.dst_mac]);
}

[[gnu::noinline]] void follow_quotation(const Cursor& error) {
  Headers quoted;
  Cursor cursor{error.bytes, error.end, quoted, error.quotation, true};
  walk(error.flow().proto == ip_protocol::icmp ? layer("ipv4") : layer("ipv6"), cursor);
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

Bytes within_offsets(Bytes bytes) {
  constexpr std::size_t largest_offset = 0xffff;
  return bytes.first(std::min(bytes.size(), largest_offset));
}

}  // namespace

void parse_deep(Bytes bytes, std::size_t wire_length, Headers& headers, Trace* trace) {
  Cursor cursor{within_offsets(bytes), std::max(wire_length, bytes.size()), headers};
  cursor.trace = trace;
  walk(layer("eth"), cursor);
  if (cursor.quotation != 0) follow_quotation(cursor);
  headers.content = content_of(cursor);
  if (!cursor.in_ip) headers.layered = {};
  const InnerPacket plain = headers.inner_packet();
  headers.is_layered = headers.has_inner || headers.fragment_count != 0 ||
                       headers.error != Malformation::none || !headers.layered.starts_transport ||
                       headers.layered.payload != plain.payload ||
                       headers.layered.length != plain.length;
}

Layer tunnel_in_udp_payload(Bytes payload, std::size_t length) {
  for (std::size_t row = 0; row < wrapper_count; ++row) {
    if (layer_table[row].udp_ports.front() == 0) continue;
    Headers headers;
    Cursor cursor{within_offsets(payload), std::max(length, payload.size()), headers};
    cursor.guessing = true;
    walk(static_cast<Layer>(row), cursor);
    if (cursor.in_ip && headers.error == Malformation::none) return static_cast<Layer>(row);
  }
  return Layer::done;
}

}  // namespace ringpipe
