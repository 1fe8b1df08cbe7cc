// Messages that are made of addresses: ARP, ICMP, IGMP, neighbour discovery and MLD. Each function
// takes the offset of a message, and returns the offset up to which it may leave.
#pragma once

#include "stages/anonymize/frame_editor.hpp"

namespace ringpipe::anonymize {

struct IcmpHeader {
  enum class Then { nothing_known, payload, quotation };

  std::size_t end = 0;
  Then then = Then::nothing_known;
};

// The MAC addresses of IP's groups end in a part of an IP address. Where that cannot be a group's,
// this blanks it.
void blank_group(FrameEditor& editor, std::size_t at);
// For a MAC address that should be one station's.
void replace_station(FrameEditor& editor, std::size_t at);

std::size_t rewrite_arp(FrameEditor& editor, std::size_t at);
std::size_t rewrite_igmp(FrameEditor& editor, std::size_t at);
// Before a quotation, these narrow the editor to it, which leaves out RFC 4884's extensions.
IcmpHeader rewrite_icmp(FrameEditor& editor, std::size_t at);
IcmpHeader rewrite_icmpv6(FrameEditor& editor, std::size_t at);

}  // namespace ringpipe::anonymize
