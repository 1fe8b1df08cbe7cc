#include "stages/anonymize/options.hpp"

#include "stages/packet/protocols.hpp"

namespace ringpipe::anonymize {
namespace {

// IPv4 and TCP lay their options out alike. `rewrite` takes an option's type, start and size, and
// returns how many of its bytes may stay. What follows the last sound option is blanked.
template <typename Rewrite>
void for_each_option(FrameEditor& editor, std::size_t at, std::size_t end, Rewrite rewrite) {
  constexpr std::size_t end_of_list = 0, no_operation = 1;
  while (at < end && editor.byte(at) != end_of_list) {
    const std::size_t type = editor.byte(at), size = editor.byte(at + 1);
    if (type == no_operation) {
      ++at;
      continue;
    }
    if (size < 2 || at + size > end) break;
    editor.blank(at + std::max<std::size_t>(rewrite(type, at, size), 2), at + size);
    at += size;
  }
  editor.blank(at, end);
}

std::size_t rewrite_timestamps(FrameEditor& editor, std::size_t at, std::size_t size) {
  constexpr std::size_t times_only = 0, with_addresses = 1, prespecified = 3, entry_size = 8;
  const std::size_t form = editor.byte(at + 3) & 15;
  if (form == times_only) return size;
  std::size_t done = 4;
  for (; (form == with_addresses || form == prespecified) && done + entry_size <= size;
       done += entry_size)
    editor.replace<ipv4_size>(at + done);
  return done;
}

// Of Multipath TCP's options, only ADD_ADDR holds an address. A port and an HMAC may follow it.
std::size_t rewrite_multipath(FrameEditor& editor, std::size_t at, std::size_t size) {
  constexpr std::size_t add_address = 3, last_known = 8, address = 4, port_size = 2;
  const std::size_t subtype = editor.byte(at + 2) >> 4;
  if (subtype != add_address) return subtype <= last_known ? size : 0;
  const std::size_t port = size % 4 == port_size ? port_size : 0;
  if (size >= address + ipv6_size) {
    editor.replace<ipv6_size>(at + address);
    return address + ipv6_size + port;
  }
  if (size < address + ipv4_size) return 0;
  editor.replace<ipv4_size>(at + address);
  return address + ipv4_size + port;
}

void rewrite_ipv6_options(FrameEditor& editor, std::size_t at, std::size_t end, Endpoints& ends) {
  constexpr std::size_t pad1 = 0, tunnel_limit = 4, router_alert = 5, jumbo = 0xc2, home = 0xc9;
  while (at < std::min(end, editor.limit())) {
    const std::size_t type = editor.byte(at), size = editor.byte(at + 1), value = at + 2;
    if (type == pad1) {
      ++at;
      continue;
    }
    if (value + size > end) break;
    const bool is_harmless = (type == tunnel_limit && size == 1) ||
                             (type == router_alert && size == 2) || (type == jumbo && size == 4);
    if (type == home && size == ipv6_size) {
      ends.src = editor.replace<ipv6_size>(value);
    } else if (!is_harmless) {
      editor.blank(value, value + size);
    }
    at = value + size;
  }
  editor.blank(at, end);
}

bool rewrite_routing(FrameEditor& editor, std::size_t at, std::size_t end, Endpoints& ends) {
  constexpr std::size_t source_route = 0, mobile = 2, segment_routing = 4;
  const std::size_t type = editor.byte(at + 2), list = at + 8;
  const bool is_under_way = editor.byte(at + 3) != 0 && list + ipv6_size <= end;
  Replacement destination;
  if (type == source_route || type == mobile) {
    editor.blank(at + 4, list);
    destination = editor.replace_list<ipv6_size>(list, end);
  } else if (type == segment_routing) {
    // Its list starts with the last segment, and optional values follow it.
    const std::size_t list_end = std::min(end, list + (editor.byte(at + 4) + 1) * ipv6_size);
    destination = editor.replace_list<ipv6_size>(list, std::min(list_end, list + ipv6_size));
    editor.replace_list<ipv6_size>(list + ipv6_size, list_end);
    editor.blank(list_end, end);
  } else {
    return false;
  }
  if (is_under_way) ends.dst = destination;
  return true;
}

}  // namespace

void rewrite_ipv4_options(FrameEditor& editor, std::size_t at, std::size_t end, Endpoints& ends) {
  constexpr std::size_t record_route = 7, timestamps = 68, loose_route = 131, strict_route = 137,
                        router_alert = 148;
  for_each_option(editor, at, end, [&](std::size_t type, std::size_t option, std::size_t size) {
    if (type == timestamps) return rewrite_timestamps(editor, option, size);
    if (type != record_route && type != loose_route && type != strict_route)
      return std::size_t{type == router_alert ? 4U : 0U};
    const Replacement last = editor.replace_list<ipv4_size>(option + 3, option + size);
    const bool is_under_way = size >= 3 + ipv4_size && editor.byte(option + 2) <= size;
    if (type != record_route && is_under_way) ends.dst = last;
    return size;
  });
}

// Load balancers and accelerators put the client's address into options of their own.
void rewrite_tcp_options(FrameEditor& editor, std::size_t at, std::size_t end) {
  constexpr std::size_t segment_size = 2, window_scale = 3, sack = 5, timestamps = 8,
                        multipath = 30;
  for_each_option(editor, at, end,
                  [&](std::size_t type, std::size_t option, std::size_t size) -> std::size_t {
                    switch (type) {
                      case segment_size: return 4;
                      case window_scale: return 3;
                      case sack: return size % 8 == 2 ? size : 0;
                      case timestamps: return size == 10 ? size : 0;
                      case multipath: return rewrite_multipath(editor, option, size);
                      default: return 0;
                    }
                  });
}

bool rewrite_extension(FrameEditor& editor, std::uint8_t protocol, std::size_t at, std::size_t end,
                       Endpoints& ends) {
  constexpr std::size_t check_value = 12;
  switch (protocol) {
    case ip_protocol::fragment: return true;
    case ip_protocol::routing: return rewrite_routing(editor, at, end, ends);
    case ip_protocol::authentication: editor.blank(at + check_value, end); return true;
    case ip_protocol::hop_by_hop:
    case ip_protocol::destination_options:
      rewrite_ipv6_options(editor, at + 2, end, ends);
      return true;
    default: return false;
  }
}

}  // namespace ringpipe::anonymize
