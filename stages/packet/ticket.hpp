// A ticket names a packet's flow to those who have the packet after the flow table, so that what
// becomes of it at an output can be put in the flow's record.
#pragma once

#include "stages/packet/packet.hpp"

namespace ringpipe {

struct Ticket {
  std::uint64_t flow : 27;   // the number of its entry; 0 if the packet has no flow
  std::uint64_t check : 16;  // some bits of the flow's hash, since entries are used again
  std::uint64_t stage : 6;   // the parse stage that has the flow
  std::uint64_t from_dst : 1;
  std::uint64_t is_truncated : 1;
  std::uint64_t spare : 13;

  explicit operator bool() const { return flow != 0; }
};

// A ticket takes the place of three fields in the mbuf's first cache line, which a NIC fills in on
// receiving and reads only for offloads that ringpipe never asks for.
inline void give_ticket(Packet* packet, std::uint32_t flow, std::uint16_t check, std::size_t stage,
                        bool from_dst) {
  packet->packet_type = flow;
  packet->vlan_tci_outer = check;
  packet->vlan_tci = static_cast<std::uint16_t>(stage << 1 | (from_dst ? 1 : 0));
  packet->ol_flags |= has_ticket;
}

inline Ticket ticket_of(const Packet* packet) {
  if ((packet->ol_flags & has_ticket) == 0) return {};
  return {packet->packet_type,
          packet->vlan_tci_outer,
          packet->vlan_tci / 2U,
          packet->vlan_tci % 2U,
          (packet->ol_flags & is_truncated) != 0 ? 1U : 0U,
          0};
}

}  // namespace ringpipe
