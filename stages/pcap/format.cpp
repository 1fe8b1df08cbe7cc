#include "stages/pcap/format.hpp"

#include <algorithm>

#include "stages/packet/protocols.hpp"

namespace ringpipe::pcap {
namespace {

constexpr std::uint32_t ethernet = 1;

template <typename... Numbers>
void add(std::vector<std::uint8_t>& bytes, Numbers... numbers) {
  std::size_t at = bytes.size();
  bytes.resize(at + (sizeof numbers + ...));
  ((store(&bytes[at], numbers), at += sizeof numbers), ...);
}

void add_bytes(std::vector<std::uint8_t>& bytes, Bytes more) {
  for (const std::uint8_t byte : more) bytes.push_back(byte);
  for (std::size_t size = more.size(); size % 4 != 0; ++size) bytes.push_back(0);
}

constexpr std::uint32_t end_of_options = 0;
constexpr std::uint32_t snap_length = max_frame_size;

Time block_time(const std::uint8_t* at) {
  return Time{load<std::uint32_t>(at + 12)} << 32 | load<std::uint32_t>(at + 16);
}

}  // namespace

void add_option(std::vector<std::uint8_t>& options, std::uint16_t code, Bytes value) {
  add(options, code, static_cast<std::uint16_t>(value.size()));
  add_bytes(options, value);
}

void add_option(std::vector<std::uint8_t>& options, std::uint16_t code, std::string_view value) {
  add_option(options, code,
             Bytes{reinterpret_cast<const std::uint8_t*>(value.data()), value.size()});
}

std::vector<std::uint8_t> make_block(std::uint32_t type, Bytes body) {
  const auto size = static_cast<std::uint32_t>(12 + padded(body.size()));
  std::vector<std::uint8_t> made;
  add(made, type, size);
  add_bytes(made, body);
  add(made, size);
  return made;
}

std::vector<std::uint8_t> interface_block(Bytes options) {
  std::vector<std::uint8_t> body;
  add(body, ethernet, snap_length);
  add_bytes(body, options);
  add_option(body, option::resolution, "\x09");
  add(body, end_of_options);
  return make_block(block::interface, body);
}

std::vector<std::uint8_t> file_header(Format format, const std::vector<std::string_view>& names,
                                      Bytes comments) {
  constexpr std::uint16_t application_option = 4;
  std::vector<std::uint8_t> header;
  if (format == Format::pcap) {
    add(header, pcap_nanoseconds, std::uint16_t{2}, std::uint16_t{4}, std::uint64_t{0}, snap_length,
        ethernet);
    return header;
  }
  add(header, block::byte_order_mark, std::uint16_t{1}, std::uint16_t{0}, ~std::uint64_t{0});
  add_bytes(header, comments);
  add_option(header, application_option, "ringpipe");
  add(header, end_of_options);
  header = make_block(block::section, header);
  for (const std::string_view name : names) {
    std::vector<std::uint8_t> options;
    add_option(options, option::interface_name, name);
    add_bytes(header, interface_block(options));
  }
  return header;
}

std::uint8_t* write_packet_block(const PacketRecord& packet, std::uint8_t* at) {
  const std::size_t size = record_size(Format::pcapng, packet);
  store<std::uint32_t>(at, block::packet);
  store<std::uint32_t>(at + 4, size);
  store<std::uint32_t>(at + 8, packet.interface);
  store<std::uint32_t>(at + 12, packet.time >> 32);
  store<std::uint32_t>(at + 16, packet.time);
  store<std::uint32_t>(at + 20, packet.length);
  store<std::uint32_t>(at + 24, packet.wire_length);
  std::uint8_t* const options = at + 28 + padded(packet.length);
  if (packet.length % 4 != 0) store<std::uint32_t>(options - 4, 0);
  if (!packet.options.empty())
    store(std::ranges::copy(packet.options, options).out, end_of_options);
  store<std::uint32_t>(at + size - 4, size);
  return at + 28;
}

WrittenRecord written_record(Format format, const std::uint8_t* at) {
  if (format == Format::pcapng) {
    return {load<std::uint32_t>(at + 4), load<std::uint32_t>(at + packet_offset::length),
            block_time(at)};
  }
  const std::size_t length = load<std::uint32_t>(at + 8);
  return {16 + length, length, load<std::uint32_t>(at) * second + load<std::uint32_t>(at + 4)};
}

std::vector<std::uint8_t> comment_block(Time time, std::string_view comment) {
  std::vector<std::uint8_t> body;
  add(body, std::uint32_t{0}, static_cast<std::uint32_t>(time >> 32),
      static_cast<std::uint32_t>(time));
  add_option(body, option::comment, comment);
  add(body, end_of_options);
  return make_block(block::statistics, body);
}

std::vector<std::uint8_t> statistics_block(std::uint64_t missed) {
  constexpr std::uint16_t dropped_option = 5;
  const Time now = wall_time();
  std::vector<std::uint8_t> body;
  add(body, std::uint32_t{0}, static_cast<std::uint32_t>(now >> 32),
      static_cast<std::uint32_t>(now));
  add(body, dropped_option, std::uint16_t{sizeof missed}, missed, end_of_options);
  return make_block(block::statistics, body);
}

}  // namespace ringpipe::pcap
