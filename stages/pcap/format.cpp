#include "stages/pcap/format.hpp"

#include "stages/packet/protocols.hpp"

namespace ringpipe::pcap {
namespace {

constexpr std::uint32_t ethernet = 1;

class Builder {
 public:
  template <typename... Numbers>
  void add(Numbers... numbers) {
    (add_bytes(&numbers, sizeof numbers), ...);
  }

  void add_option(std::uint16_t code, std::string_view value) {
    add(code, static_cast<std::uint16_t>(value.size()));
    add_bytes(value.data(), value.size());
    bytes.resize(padded(bytes.size()));
  }

  void begin_block(std::uint32_t type) {
    start_ = bytes.size();
    add(type, std::uint32_t{0});
  }

  void end_block() {
    const auto length = static_cast<std::uint32_t>(bytes.size() + 8 - start_);
    add(std::uint32_t{0}, length);
    store(&bytes[start_ + 4], length);
  }

  std::vector<std::uint8_t> bytes;

 private:
  void add_bytes(const void* from, std::size_t count) {
    for (const std::uint8_t byte : Bytes{static_cast<const std::uint8_t*>(from), count}) {
      bytes.push_back(byte);
    }
  }

  std::size_t start_ = 0;
};

Time block_time(const std::uint8_t* at) {
  return Time{load<std::uint32_t>(at + 12)} << 32 | load<std::uint32_t>(at + 16);
}

}  // namespace

std::vector<std::uint8_t> file_header(Format format, const std::vector<std::string_view>& names) {
  constexpr std::uint32_t snap_length = max_frame_size;
  constexpr std::uint16_t name_option = 2, application_option = 4, resolution_option = 9;
  Builder file;
  if (format == Format::pcap) {
    file.add(pcap_nanoseconds, std::uint16_t{2}, std::uint16_t{4}, std::uint64_t{0}, snap_length,
             ethernet);
    return file.bytes;
  }
  file.begin_block(block::section);
  file.add(block::byte_order_mark, std::uint16_t{1}, std::uint16_t{0}, ~std::uint64_t{0});
  file.add_option(application_option, "ringpipe");
  file.end_block();
  for (const std::string_view name : names) {
    file.begin_block(block::interface);
    file.add(ethernet, snap_length);
    file.add_option(name_option, name);
    file.add_option(resolution_option, "\x09");
    file.end_block();
  }
  return file.bytes;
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
  if (!packet.comment.empty()) {
    constexpr std::uint16_t comment_option = 1;
    store<std::uint64_t>(at + size - 12, 0);
    store(options, comment_option);
    store<std::uint16_t>(options + 2, packet.comment.size());
    std::memcpy(options + 4, packet.comment.data(), packet.comment.size());
  }
  store<std::uint32_t>(at + size - 4, size);
  return at + 28;
}

WrittenRecord written_record(Format format, const std::uint8_t* at) {
  if (format == Format::pcapng) {
    return {load<std::uint32_t>(at + 4), load<std::uint32_t>(at + 20), block_time(at)};
  }
  const std::size_t length = load<std::uint32_t>(at + 8);
  return {16 + length, length, load<std::uint32_t>(at) * second + load<std::uint32_t>(at + 4)};
}

std::vector<std::uint8_t> statistics_block(std::uint64_t missed) {
  constexpr std::uint16_t dropped_option = 5;
  const Time now = wall_time();
  Builder file;
  file.begin_block(block::statistics);
  file.add(std::uint32_t{0}, static_cast<std::uint32_t>(now >> 32),
           static_cast<std::uint32_t>(now));
  file.add(dropped_option, std::uint16_t{sizeof missed}, missed);
  file.end_block();
  return file.bytes;
}

}  // namespace ringpipe::pcap
