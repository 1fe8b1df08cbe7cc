// Bytes from elsewhere, dressed as a packet for the code that takes one. It needs no pool and no
// EAL, and must never be freed or edited.
#pragma once

#include "stages/packet/packet.hpp"

namespace ringpipe {

class BorrowedPacket {
 public:
  // One buffer holds at most 65,535 bytes, so the rest of a longer frame counts as cut off.
  Packet* borrow(Bytes frame, std::size_t on_wire, Time time) {
    auto* const packet = reinterpret_cast<Packet*>(room_.data());
    packet->buf_addr = const_cast<std::uint8_t*>(frame.data());
    packet->pkt_len = packet->data_len = std::min<std::size_t>(frame.size(), 0xffff);
    packet->nb_segs = 1;
    packet->ol_flags = 0;
    stamp(packet, 0, time);
    set_wire_length(packet, std::max<std::size_t>(on_wire, frame.size()));
    return packet;
  }

 private:
  alignas(Packet) std::array<std::byte, sizeof(Packet) + sizeof(Meta)> room_{};
};

}  // namespace ringpipe
