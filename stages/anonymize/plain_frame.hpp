// The short path, for plain TCP and UDP whose payload is cut. It gives exactly what the walk over
// the layers does, and the fuzzer holds it to that.
#pragma once

#include "stages/anonymize/checksum_field.hpp"
#include "stages/packet/parser.hpp"

namespace ringpipe::anonymize {

// For a frame that `parse_plain` has accepted, which bounds every access here. Returns how many
// bytes may leave, or 0 with nothing changed if TCP has options other than timestamps.
template <typename Ip>
std::size_t cut_plain_frame(std::uint8_t* frame, const Headers& headers, AddressCache& addresses) {
  constexpr std::size_t size = sizeof(Ip::src), with_timestamps = sizeof(wire::Tcp) + 12;
  constexpr std::uint32_t padded_timestamps = 0x0101080a;
  std::uint8_t* const ip = frame + headers.network;
  std::uint8_t* const transport = ip + sizeof(Ip);
  const std::size_t length = headers.network_end - headers.network - sizeof(Ip);
  const std::uint8_t protocol = headers.outer.proto;
  const bool is_tcp = protocol == ip_protocol::tcp;
  const std::size_t header =
      is_tcp ? reinterpret_cast<const wire::Tcp*>(transport)->size() : sizeof(wire::Udp);
  if (header > sizeof(wire::Tcp) &&
      (header != with_timestamps || load_be32(transport + sizeof(wire::Tcp)) != padded_timestamps))
    return 0;

  // This is summed first, since reading what has just been written in other pieces would stall.
  const Sum ip_header = size == ipv4_size ? sum_of({ip, sizeof(wire::Ipv4)}) : 0;
  replace_at<mac_size>(frame, addresses);
  replace_at<mac_size>(frame + mac_size, addresses);
  const Replacement src = replace_at<size>(ip + offsetof(Ip, src), addresses);
  const Replacement dst = replace_at<size>(ip + offsetof(Ip, dst), addresses);
  const Sum real = src.real + dst.real, made = src.made + dst.made;
  if constexpr (size == ipv4_size) {
    std::uint8_t* const field = ip + offsetof(Ip, checksum);
    store(field,
          checksum::repaired(load<std::uint16_t>(field), ip_header, ip_header + made - real));
  }

  std::uint8_t* const field =
      transport + (is_tcp ? offsetof(wire::Tcp, checksum) : offsetof(wire::Udp, checksum));
  const auto old = load<std::uint16_t>(field);
  std::uint16_t value = checksum::unknown;
  if (length == header) {
    const Sum rest =
        sum_of({transport, header}) + checksum::of_length_and_protocol(length, protocol);
    value = checksum::repaired(old, rest + real, rest + made);
  }
  store(field, is_tcp ? value : checksum::for_udp(old, value));
  return headers.network + sizeof(Ip) + header;
}

}  // namespace ringpipe::anonymize
