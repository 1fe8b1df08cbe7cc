// A frame of plain TCP, seen as the packets that a wire would carry: one, or a GSO super-frame's
// segments. They are found by arithmetic, so the payload is not touched.
#pragma once

#include <optional>

#include "stages/packet/headers.hpp"
#include "stages/packet/wire.hpp"

namespace ringpipe {

struct TcpFrame {
  // `start` is the frame's first bytes, and `gso_size` the payload of each segment, or 0. None
  // unless it is plain TCP whose header is there.
  static std::optional<TcpFrame> of(Bytes start, const Headers& headers, std::uint32_t gso_size) {
    if (!headers.is_plain() || headers.content != Content::tcp) return std::nullopt;
    const std::uint32_t transport = headers.inner_packet().payload;
    const auto* const tcp = wire::view<wire::Tcp>(start, transport);
    if (tcp == nullptr) return std::nullopt;
    const auto payload = static_cast<std::uint32_t>(transport + tcp->size());
    if (payload > std::min<std::size_t>(start.size(), headers.network_end)) return std::nullopt;
    const std::uint32_t length = headers.network_end - payload;
    if (gso_size == 0 || gso_size >= length)
      return TcpFrame{start, &headers, tcp, payload, length, length, 1};
    return TcpFrame{start, &headers, tcp, payload, length, gso_size, (length - 1) / gso_size + 1};
  }

  [[nodiscard]] std::uint32_t length_of(std::uint32_t segment) const {
    return std::min(segment_size, length - segment * segment_size);
  }
  // Of each segment's IP and TCP headers.
  [[nodiscard]] std::uint32_t header_size() const { return payload - headers->network; }
  [[nodiscard]] std::uint32_t ip_bytes() const { return length + segments * header_size(); }

  Bytes bytes;
  const Headers* headers;
  const wire::Tcp* tcp;
  std::uint32_t payload, length;  // where the payload begins, and how long all of it is
  std::uint32_t segment_size, segments;
};

}  // namespace ringpipe
