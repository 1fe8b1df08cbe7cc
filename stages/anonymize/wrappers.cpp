#include "stages/anonymize/wrappers.hpp"

#include "stages/packet/link_headers.hpp"

namespace ringpipe::anonymize {
namespace {

// Layers are rows of a table, not enumerators, and compilers warn of each case that names one.
#pragma GCC diagnostic ignored "-Wswitch"

// A value this short cannot hold an address, and may be a length that a reader needs.
constexpr std::size_t short_value = 2;

void blank_geneve_options(FrameEditor& editor, std::size_t at, std::size_t end) {
  for (at += sizeof(wire::Geneve); at < end;) {
    const std::size_t value = at + 4;
    at = value + 4 * (editor.byte(at + 3) & 31);
    editor.blank(value, std::min(at, end));
  }
}

// Each extension starts with its size in words, and ends with the next one's type.
void blank_gtp_extensions(FrameEditor& editor, std::size_t at, std::size_t end) {
  for (at += sizeof(wire::Gtp) + 4; at < end && editor.byte(at) != 0;) {
    const std::size_t size = 4 * editor.byte(at);
    if (size - 2 > short_value) editor.blank(at + 1, std::min(at + size - 1, end));
    at += size;
  }
}

void blank_tzsp_tags(FrameEditor& editor, std::size_t at, std::size_t end) {
  constexpr std::size_t last_without_length = 1;
  for (at += 4; at < end; ++at) {
    if (editor.byte(at) <= last_without_length) continue;
    const std::size_t size = editor.byte(at + 1);
    if (size > short_value) editor.blank(at + 2, std::min(at + 2 + size, end));
    at += 1 + size;
  }
}

// The radio's MAC address and facts about the wireless link may follow, each behind its length.
void rewrite_capwap(FrameEditor& editor, std::size_t at, std::size_t end) {
  constexpr std::size_t has_radio = 0x10, has_link_facts = 0x20, padded_mac = 8;
  const std::size_t flags = editor.byte(at + 3);
  at += 8;
  if ((flags & has_radio) != 0) {
    if (editor.byte(at) != mac_size || at + padded_mac > end) return editor.blank(at + 1, end);
    editor.replace<mac_size>(at + 1);
    at += padded_mac;
  }
  editor.blank(at + ((flags & has_link_facts) != 0 ? 1 : 0), end);
}

// Version 2 may end in padding, and version 3 in a cookie. Over IP, only the session comes first.
void blank_l2tp_tail(FrameEditor& editor, std::size_t at, std::size_t end, bool is_over_udp) {
  constexpr std::size_t has_length = 0x4000, has_sequence = 0x0800;
  const std::size_t flags = editor.word(at);
  std::size_t size = is_over_udp ? 8 : 4;
  if (is_over_udp && (flags & 15) == 2)
    size += ((flags & has_length) != 0 ? 2 : 0) + ((flags & has_sequence) != 0 ? 4 : 0);
  editor.blank(at + size, end);
}

bool rewrite_wlan(FrameEditor& editor, std::size_t at, std::size_t end) {
  constexpr std::size_t first_address = 4, fourth_address = 24;
  const std::optional<WlanData> data = read_wlan_data(editor.frame().subspan(at, end - at));
  if (!data) return false;
  editor.replace_list<mac_size>(at + first_address, at + first_address + 3 * mac_size);
  if (data->src_mac == fourth_address) editor.replace<mac_size>(at + fourth_address);
  return true;
}

void rewrite_macsec(FrameEditor& editor, std::size_t at) {
  constexpr std::size_t names_channel = 0x20, channel = 6;
  if ((editor.byte(at) & names_channel) != 0) editor.replace<mac_size>(at + channel);
}

}  // namespace

bool rewrite_wrapper(FrameEditor& editor, Layer wrapper, std::size_t at, std::size_t end,
                     bool is_over_udp) {
  constexpr std::size_t erspan_headers = sizeof(wire::Erspan) + sizeof(wire::ErspanTail);
  constexpr std::size_t nsh_headers = 8, undocumented = 8, group_tag = 6, next_type = 2;
  switch (wrapper) {
    case layer("geneve"): blank_geneve_options(editor, at, end); return true;
    case layer("gtp"): blank_gtp_extensions(editor, at, end); return true;
    case layer("tzsp"): blank_tzsp_tags(editor, at, end); return true;
    case layer("capwap"): rewrite_capwap(editor, at, end); return true;
    case layer("l2tp"): blank_l2tp_tail(editor, at, end, is_over_udp); return true;
    case layer("wlan"): return rewrite_wlan(editor, at, end);
    case layer("macsec"): rewrite_macsec(editor, at); return true;
    case layer("erspan"): editor.blank(at + erspan_headers, end); return true;
    case layer("nsh"): editor.blank(at + nsh_headers, end); return true;
    case layer("hp_erm"): editor.blank(at, at + undocumented); return true;
    case layer("trustsec"): editor.blank(at + group_tag, end - next_type); return true;
    case layer("vxlan"):
    case layer("gre"):
    case layer("wccp"):
    case layer("mpls"):
    case layer("pbb"):
    case layer("fabricpath"):
    case layer("vntag"):
    case layer("etag"):
    case layer("ttag"):
    case layer("arista"):
    case layer("vlan"):
    case layer("llc"):
    case layer("pppoe"):
    case layer("ppp"): return true;
    default: return false;
  }
}

std::size_t harmless_start(const FrameEditor& editor, Layer wrapper, std::size_t at) {
  switch (wrapper) {
    case layer("vlan"):
    case layer("mpls"):
    case layer("gre"): return 4;
    case layer("ppp"): return read_ppp(editor.frame().first(editor.limit()).subspan(at)).size;
    default: return 0;
  }
}

}  // namespace ringpipe::anonymize
