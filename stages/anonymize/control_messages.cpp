#include "stages/anonymize/control_messages.hpp"

#include "stages/packet/protocols.hpp"

namespace ringpipe::anonymize {
namespace {

using Then = IcmpHeader::Then;

constexpr std::size_t type_and_checksum = 4, icmp_header = 8;

// A query of IGMP or MLD has a group at `at`. In their last versions, a list of sources follows.
template <std::size_t Size>
std::size_t rewrite_query(FrameEditor& editor, std::size_t at) {
  editor.replace<Size>(at);
  const std::size_t sources = at + Size + 4;
  if (sources > editor.limit()) return at + Size;
  const std::size_t end = sources + editor.word(sources - 2) * Size;
  editor.replace_list<Size>(sources, end);
  return end;
}

// A report of IGMPv3 or MLDv2 has records, each with a group, its sources and auxiliary data.
template <std::size_t Size>
std::size_t rewrite_report(FrameEditor& editor, std::size_t at) {
  std::size_t records = editor.word(at + 6);
  for (at += icmp_header; records != 0 && at < editor.limit(); --records) {
    const std::size_t auxiliary = at + 4 + (1 + editor.word(at + 2)) * Size;
    editor.replace_list<Size>(at + 4, auxiliary);
    at = auxiliary + 4 * editor.byte(at + 1);
    editor.blank(auxiliary, at);
  }
  return at;
}

// The result is the prefix of what its hosts' addresses become, with no bit set past its length.
void rewrite_prefix(FrameEditor& editor, std::size_t at, std::size_t length) {
  editor.replace<ipv6_size>(at);
  const std::size_t last = at + length / 8;
  if (last >= std::min(at + ipv6_size, editor.limit())) return;
  editor.put(last, static_cast<std::uint8_t>(editor.byte(last) & 0xff00 >> length % 8));
  editor.blank(last + 1, at + ipv6_size);
}

// Options that are not known keep their type and length. So do those with names or a packet.
std::size_t rewrite_discovery_options(FrameEditor& editor, std::size_t at) {
  constexpr std::size_t source_link = 1, target_link = 2, prefix = 3, mtu = 5, dns_servers = 25;
  while (editor.byte(at + 1) != 0) {
    const std::size_t type = editor.byte(at), size = 8 * editor.byte(at + 1);
    if ((type == source_link || type == target_link) && size == 8) {
      replace_station(editor, at + 2);
    } else if (type == prefix && size == 32) {
      editor.blank(at + 12, at + 16);
      rewrite_prefix(editor, at + 16, editor.byte(at + 2));
    } else if (type == dns_servers) {
      editor.replace_list<ipv6_size>(at + 8, at + size);
    } else if (type != mtu || size != 8) {
      editor.blank(at + 2, at + size);
    }
    at += size;
  }
  return at;
}

IcmpHeader rewrite_discovery(FrameEditor& editor, std::size_t at, std::size_t addresses) {
  constexpr std::size_t advertisement = 136;  // which alone has flags there
  editor.blank(at + type_and_checksum + (editor.byte(at) == advertisement ? 1 : 0),
               at + icmp_header);
  const std::size_t options = at + icmp_header + addresses * ipv6_size;
  editor.replace_list<ipv6_size>(at + icmp_header, options);
  return {rewrite_discovery_options(editor, options)};
}

// Routers from before RFC 4884 give no length, and put their extensions after 128 bytes.
IcmpHeader before_quotation(FrameEditor& editor, std::size_t at, std::size_t length) {
  constexpr std::size_t usual_length = 128, extension_header = 0x2000;
  const std::size_t quotation = at + icmp_header;
  if (length == 0 && editor.word(quotation + usual_length) == extension_header)
    length = usual_length;
  if (length != 0) editor.narrow_to(quotation + length);
  return {quotation, Then::quotation};
}

std::size_t rewrite_router_advertisement(FrameEditor& editor, std::size_t at) {
  constexpr std::size_t entry_words = 2;
  std::size_t routers = editor.byte(at + 5) == entry_words ? editor.byte(at + 4) : 0;
  for (at += icmp_header; routers != 0; --routers, at += 4 * entry_words)
    editor.replace<ipv4_size>(at);
  return at;
}

}  // namespace

void blank_group(FrameEditor& editor, std::size_t at) {
  if (editor.word(at) == 0x3333) editor.blank(at + 2, at + mac_size);
  if (editor.word(at) == 0x0100 && editor.byte(at + 2) == 0x5e) editor.blank(at + 3, at + mac_size);
}

void replace_station(FrameEditor& editor, std::size_t at) {
  editor.replace<mac_size>(at);
  blank_group(editor, at);
}

std::size_t rewrite_arp(FrameEditor& editor, std::size_t at) {
  constexpr std::size_t fixed_part = 8, party = mac_size + ipv4_size;
  if (editor.word(at + 2) != ethertype::ipv4 || editor.byte(at + 4) != mac_size ||
      editor.byte(at + 5) != ipv4_size)
    return at + fixed_part;
  for (const std::size_t addresses : {at + fixed_part, at + fixed_part + party}) {
    replace_station(editor, addresses);
    editor.replace<ipv4_size>(addresses + mac_size);
  }
  editor.narrow_to(at + fixed_part + 2 * party);
  return editor.limit();
}

std::size_t rewrite_igmp(FrameEditor& editor, std::size_t at) {
  enum { query = 0x11, report1 = 0x12, report2 = 0x16, leave = 0x17, report3 = 0x22 };
  switch (editor.byte(at)) {
    case query: return rewrite_query<ipv4_size>(editor, at + type_and_checksum);
    case report3: return rewrite_report<ipv4_size>(editor, at);
    case report1:
    case report2:
    case leave: editor.replace<ipv4_size>(at + type_and_checksum); return at + icmp_header;
    default: return at + type_and_checksum;
  }
}

IcmpHeader rewrite_icmp(FrameEditor& editor, std::size_t at) {
  enum { echo_reply, unreachable = 3, quench, redirect, echo = 8, advertisement, solicitation };
  enum { time_exceeded = 11, parameter_problem, timestamp, timestamp_reply };
  constexpr std::size_t three_times = 12, needs_fragmenting = 4;
  switch (editor.byte(at)) {
    case echo:
    case echo_reply: return {at + icmp_header, Then::payload};
    case redirect:
      editor.replace<ipv4_size>(at + type_and_checksum);
      return {at + icmp_header, Then::quotation};
    case quench:
      editor.blank(at + type_and_checksum, at + icmp_header);
      return {at + icmp_header, Then::quotation};
    case unreachable:
    case time_exceeded:
    case parameter_problem:
      // A pointer, a length and an MTU have their places here, and most messages use none.
      if (editor.byte(at) != parameter_problem) editor.blank(at + 4, at + 5);
      if (editor.word(at) != (unreachable << 8 | needs_fragmenting)) editor.blank(at + 6, at + 8);
      return before_quotation(editor, at, 4 * editor.byte(at + 5));
    case advertisement: return {rewrite_router_advertisement(editor, at)};
    case solicitation:
      editor.blank(at + type_and_checksum, at + icmp_header);
      return {at + icmp_header};
    case timestamp:
    case timestamp_reply: return {at + icmp_header + three_times};
    default: return {at + type_and_checksum};
  }
}

IcmpHeader rewrite_icmpv6(FrameEditor& editor, std::size_t at) {
  enum { unreachable = 1, too_big, time_exceeded, parameter_problem };
  enum { echo = 128, echo_reply, query, report, done, report2 = 143 };
  enum { find_router = 133, router, find_neighbour, neighbour, redirect };
  constexpr std::size_t two_timers = 8;
  switch (editor.byte(at)) {
    case unreachable:
    case time_exceeded:
      editor.blank(at + 5, at + icmp_header);
      return before_quotation(editor, at, 8 * editor.byte(at + 4));
    case too_big:
    case parameter_problem: return {at + icmp_header, Then::quotation};
    case echo:
    case echo_reply: return {at + icmp_header, Then::payload};
    case query: return {rewrite_query<ipv6_size>(editor, at + icmp_header)};
    case report:
    case done: editor.replace<ipv6_size>(at + icmp_header); return {at + icmp_header + ipv6_size};
    case report2: return {rewrite_report<ipv6_size>(editor, at)};
    case find_router: return rewrite_discovery(editor, at, 0);
    case router: return {rewrite_discovery_options(editor, at + icmp_header + two_timers)};
    case find_neighbour:
    case neighbour: return rewrite_discovery(editor, at, 1);
    case redirect: return rewrite_discovery(editor, at, 2);
    default: return {at + type_and_checksum};
  }
}

}  // namespace ringpipe::anonymize
