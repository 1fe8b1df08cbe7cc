// Cuts a packet behind its innermost transport header, for `headers` and `cutoff`.
#pragma once

#include "stages/actions/action.hpp"

namespace ringpipe {

// Through TCP, UDP, SCTP's common header or ICMP's; of anything else, through IP.
inline std::size_t end_of_headers(const Headers& headers, Bytes frame) {
  const InnerPacket ip = headers.inner_packet();
  if (ip.payload == 0) return frame.size();
  if (!ip.starts_transport) return ip.payload;
  const auto* const tcp = wire::view<wire::Tcp>(frame, ip.payload);
  switch (headers.inner().proto) {
    case ip_protocol::tcp:
      return tcp != nullptr ? ip.payload + std::max(tcp->size(), sizeof *tcp) : frame.size();
    case ip_protocol::sctp: return ip.payload + 12;
    case ip_protocol::udp:
    case ip_protocol::icmp:
    case ip_protocol::icmpv6: return ip.payload + 8;
    default: return ip.payload;
  }
}

inline void keep_headers(ActionPacket& item, PacketEditor& editor) {
  const Headers& headers = editor.headers(item);
  const std::size_t end = end_of_headers(headers, editor.linearizer.view(item.packet));
  if (end < item.packet->pkt_len) editor.truncate(item, end);
}

}  // namespace ringpipe
