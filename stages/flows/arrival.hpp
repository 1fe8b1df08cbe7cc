// What the flow table reads of a packet's innermost IP and transport headers.
#pragma once

#include "stages/packet/wire.hpp"

namespace ringpipe {

struct Arrival {
  std::uint32_t bytes = 0;  // of the innermost IP packet
  // Of the payload's first byte: TCP's sequence number, or its offset in a fragmented UDP payload.
  std::uint32_t position = 0;
  std::uint32_t acknowledgement = 0;
  std::uint32_t payload = 0, end = 0;  // where the captured TCP or UDP payload lies in the packet
  std::uint32_t length = 0;            // of that payload on the wire
  std::uint8_t flags = 0;              // TCP's
  bool has_tcp_header = false;
  bool is_later_fragment = false;
  bool is_icmp_error = false;

  [[nodiscard]] bool has(std::uint8_t any_flags) const { return (flags & any_flags) != 0; }
  [[nodiscard]] bool has_payload() const { return payload < end; }
  // A snap length, a mirror or fragmentation has taken the end of the payload.
  [[nodiscard]] bool is_cut() const { return payload + length > end; }
  // As much of the payload as lies in `start`, the first bytes of the packet.
  [[nodiscard]] Bytes payload_in(Bytes start) const {
    const std::size_t limit = std::min<std::size_t>(end, start.size());
    return payload < limit ? start.first(limit).subspan(payload) : Bytes{};
  }
};

}  // namespace ringpipe
