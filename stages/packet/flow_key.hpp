// The key under which a packet's conversation is kept. It is the conversation's own, but for ICMP,
// where each kind is a flow; `room` then holds it.
#pragma once

#include "stages/packet/community_id.hpp"
#include "stages/packet/parser.hpp"

namespace ringpipe {

// The packet's own innermost flow, even if it is an ICMP error.
inline const FlowKey& own_flow_key(const Headers& headers, FlowKey& room) {
  if (!headers.has_icmp) return headers.inner();
  const FlowKey& flow = headers.inner();
  // A kind that has no answer must not match another's key turned round.
  const std::optional<std::uint8_t> answer = icmp_counterpart(flow.proto, headers.icmp_type);
  const std::uint32_t ports =
      __builtin_bswap32(headers.icmp_type << 16 | (answer ? *answer : 0x100 | headers.icmp_code));
  plain::store_flow(room, plain::words_of(flow.src), plain::words_of(flow.dst), ports, flow.proto,
                    flow.family, true);
  return room;
}

// An ICMP error belongs to the flow that it quotes. If that is ICMP too, it is taken for a ping.
inline const FlowKey& flow_key(const Headers& headers, FlowKey& room) {
  if (!headers.has_icmp) [[likely]]
    return headers.conversation();
  if (!headers.has_affinity) return own_flow_key(headers, room);
  const FlowKey& quoted = headers.affinity;
  if (!is_icmp(quoted.proto)) return quoted;
  const std::uint8_t echo_request = quoted.proto == ip_protocol::icmp ? 8 : 128;
  return room = with_icmp_ports(quoted, {echo_request, 0});
}

}  // namespace ringpipe
