// The pcap and pcapng records that ringpipe writes: little-endian, Ethernet, nanoseconds.
#pragma once

#include <string_view>
#include <vector>

#include "stages/base/clock.hpp"
#include "stages/packet/bytes.hpp"

namespace ringpipe::pcap {

enum class Format { pcap, pcapng };

namespace block {
inline constexpr std::uint32_t section = 0x0a0d0d0a, interface = 1, old_packet = 2;
inline constexpr std::uint32_t simple_packet = 3, names = 4, statistics = 5, packet = 6,
                               secrets = 10;
inline constexpr std::uint32_t padding = 0x80007270;  // among those for local use, which tools skip
inline constexpr std::uint32_t byte_order_mark = 0x1a2b3c4d;
}  // namespace block
inline constexpr std::uint32_t pcap_microseconds = 0xa1b2c3d4, pcap_nanoseconds = 0xa1b23c4d;

namespace option {
inline constexpr std::uint16_t comment = 1, packet_flags = 2;
inline constexpr std::uint16_t interface_name = 2, description = 3, resolution = 9, fcs_length = 13,
                               time_offset = 14;
}  // namespace option

// Appends a pcapng option, or a record of a name resolution block.
void add_option(std::vector<std::uint8_t>& options, std::uint16_t code, Bytes value);
void add_option(std::vector<std::uint8_t>& options, std::uint16_t code, std::string_view value);
// `body`, with the type and the lengths around it.
std::vector<std::uint8_t> make_block(std::uint32_t type, Bytes body);

// What a file starts with. A pcapng file has an interface for each name, and `comments` as options.
std::vector<std::uint8_t> file_header(Format format, const std::vector<std::string_view>& names,
                                      Bytes comments = {});
std::vector<std::uint8_t> interface_block(Bytes options);
inline constexpr std::size_t snap_length_offset = 16, link_type_offset = 20;  // in a pcap header

struct PacketRecord {
  Time time;
  std::size_t length;
  std::size_t wire_length;
  std::uint32_t interface = 0;
  Bytes options{};
};

constexpr std::size_t padded(std::size_t size) { return (size + 3) & ~std::size_t{3}; }

constexpr std::size_t record_size(Format format, const PacketRecord& packet) {
  if (format == Format::pcap) return 16 + packet.length;
  return 32 + padded(packet.length) + (packet.options.empty() ? 0 : packet.options.size() + 4);
}

// Where the fields of a pcapng packet block lie.
namespace packet_offset {
inline constexpr std::size_t interface = 8, length = 20, wire_length = 24, frame = 28;
}

std::uint8_t* write_packet_block(const PacketRecord& packet, std::uint8_t* at);

// Writes all of a record but the packet's bytes, and returns where they go.
inline std::uint8_t* write_record(Format format, const PacketRecord& packet, std::uint8_t* at) {
  if (format == Format::pcapng) return write_packet_block(packet, at);
  store<std::uint32_t>(at, packet.time / second);
  store<std::uint32_t>(at + 4, packet.time % second);
  store<std::uint32_t>(at + 8, packet.length);
  store<std::uint32_t>(at + 12, packet.wire_length);
  return at + 16;
}

struct WrittenRecord {
  std::size_t size;
  std::size_t length;  // of the packet
  Time time;
};
// Reads back what write_record wrote.
WrittenRecord written_record(Format format, const std::uint8_t* at);

// A statistics block that holds only a comment. Wireshark shows no frame for it.
std::vector<std::uint8_t> comment_block(Time time, std::string_view comment);
// The block that ends a live capture, and says how many packets it missed.
std::vector<std::uint8_t> statistics_block(std::uint64_t missed);
inline constexpr std::size_t missed_offset = 24;

}  // namespace ringpipe::pcap
