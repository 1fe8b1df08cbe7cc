#include "stages/pcap/reader.hpp"

#include <algorithm>
#include <stdexcept>

#include <fmt/core.h>

#include "stages/pcap/format.hpp"

namespace ringpipe::pcap {
namespace {

constexpr std::uint32_t pcap_with_longer_records = 0xa1b2cd34;  // from old Red Hat and SuSE
constexpr std::size_t most_interfaces = 65'536;

std::size_t least_block_size(std::uint32_t type) {
  switch (type) {
    case block::section: return 28;
    case block::interface: return 20;
    case block::simple_packet: return 16;
    case block::packet:
    case block::old_packet: return 32;
    default: return 0;  // not one that is read
  }
}

}  // namespace

template <typename Number>
Number Reader::number(const std::uint8_t* at) const {
  const auto value = load<Number>(at);
  return swapped_ ? static_cast<Number>(__builtin_bswap64(value) >> (64 - 8 * sizeof value))
                  : value;
}

void Reader::damaged(const std::string& how) const {
  throw std::runtime_error(fmt::format("damaged after {} whole packets: {}", packets_, how));
}

Reader::Status Reader::starved(const char* inside) {
  if (!stream_.ended()) return Status::waiting;
  if (stream_.size() == 0 && to_skip_ == 0) return Status::ended;
  throw std::runtime_error(fmt::format(
      "cut off (truncated) in the middle of {}, after {} whole packets", inside, packets_));
}

Reader::Status Reader::next(Record& record) {
  if (format_ == Format::unknown && !read_file_header()) {
    if (stream_.ended() && stream_.size() == 0) throw std::runtime_error("the file is empty");
    return starved("its header");
  }
  return format_ == Format::pcap ? next_pcap(record) : next_pcapng(record);
}

bool Reader::read_file_header() {
  if (!stream_.has(4)) return false;
  if (load<std::uint32_t>(stream_.data()) == block::section) {
    format_ = Format::pcapng;
    return true;
  }
  swapped_ = stream_.data()[0] == 0xa1;
  const auto magic = number<std::uint32_t>(stream_.data());
  if (magic != pcap_microseconds && magic != pcap_nanoseconds &&
      magic != pcap_with_longer_records) {
    throw std::runtime_error("not a pcap or pcapng capture, plain or gzip");
  }
  if (!stream_.has(24)) return false;
  if (magic == pcap_nanoseconds) tick_ = 1;
  if (magic == pcap_with_longer_records) record_header_size_ = 24;
  interfaces_.push_back({number<std::uint32_t>(stream_.data() + 20) & 0xffff});
  check_link_type(interfaces_.front().link_type);
  stream_.consume(24);
  format_ = Format::pcap;
  return true;
}

Reader::Status Reader::next_pcap(Record& record) {
  if (!stream_.has(record_header_size_)) return starved("a packet");
  const std::size_t length = number<std::uint32_t>(stream_.data() + 8);
  if (length > max_frame_size) {
    damaged(fmt::format("a packet of {} bytes is past the limit of {}", length, max_frame_size));
  }
  if (!stream_.has(record_header_size_ + length)) return starved("a packet");
  const std::uint8_t* const at = stream_.data();
  record.time = number<std::uint32_t>(at) * second + number<std::uint32_t>(at + 4) * tick_;
  deliver(interfaces_.front(), {at + record_header_size_, length}, number<std::uint32_t>(at + 12),
          record);
  stream_.consume(record_header_size_ + length);
  return Status::packet;
}

Reader::Status Reader::next_pcapng(Record& record) {
  for (;;) {
    while (to_skip_ != 0) {
      if (!stream_.has(1)) return starved("a block");
      const std::size_t count = std::min(to_skip_, stream_.size());
      stream_.consume(count);
      to_skip_ -= count;
    }
    if (!stream_.has(12)) return starved("a block");
    const auto type = number<std::uint32_t>(stream_.data());
    if (type == block::section) {
      swapped_ = load<std::uint32_t>(stream_.data() + 8) != block::byte_order_mark;
      if (number<std::uint32_t>(stream_.data() + 8) != block::byte_order_mark) {
        damaged("a section has no byte-order mark");
      }
    }
    const std::size_t size = number<std::uint32_t>(stream_.data() + 4);
    const std::size_t least = least_block_size(type);
    if (size % 4 != 0 || size < std::max<std::size_t>(least, 12) ||
        (least != 0 && size > InputStream::largest_request)) {
      damaged(fmt::format("a block claims {} bytes", size));
    }
    if (least == 0) {
      to_skip_ = size;
      continue;
    }
    if (!stream_.has(size)) return starved(type == block::packet ? "a packet" : "a block");
    const Bytes whole{stream_.data(), size};
    if (number<std::uint32_t>(&whole[size - 4]) != size) damaged("a block's two lengths differ");
    stream_.consume(size);
    if (read_block(type, whole, record)) return Status::packet;
  }
}

// True if it holds a packet.
bool Reader::read_block(std::uint32_t type, Bytes block, Record& record) {
  if (type == block::section) {
    if (number<std::uint16_t>(&block[12]) != 1) damaged("a section is not pcapng version 1");
    interfaces_.clear();
    return false;
  }
  if (type == block::interface) {
    read_interface(block);
    return false;
  }
  std::size_t id = 0;
  if (type == block::packet) id = number<std::uint32_t>(&block[8]);
  if (type == block::old_packet) id = number<std::uint16_t>(&block[8]);
  if (id >= interfaces_.size()) damaged(fmt::format("a packet names the unknown interface {}", id));
  const Interface& interface = interfaces_[id];

  const std::size_t start = type == block::simple_packet ? 12 : 28;
  const std::size_t room = block.size() - start - 4;
  const std::size_t wire_length = number<std::uint32_t>(&block[start - 4]);
  std::size_t length = std::min(wire_length, room);
  if (type == block::simple_packet) {
    if (interface.snap_length != 0) length = std::min<std::size_t>(length, interface.snap_length);
    record.time = 0;
  } else {
    length = number<std::uint32_t>(&block[20]);
    const std::uint64_t ticks =
        std::uint64_t{number<std::uint32_t>(&block[12])} << 32 | number<std::uint32_t>(&block[16]);
    __extension__ using Wide = unsigned __int128;
    record.time = static_cast<Time>(Wide{ticks} * second / interface.ticks_per_second) +
                  static_cast<Time>(interface.offset_seconds) * second;
  }
  if (length > room) damaged("a packet is longer than its block");
  if (length > max_frame_size) {
    damaged(fmt::format("a packet of {} bytes is past the limit of {}", length, max_frame_size));
  }
  deliver(interface, block.subspan(start, length), wire_length, record);
  return true;
}

void Reader::read_interface(Bytes block) {
  constexpr unsigned resolution_option = 9, offset_option = 14;
  if (interfaces_.size() == most_interfaces) damaged("a section has too many interfaces");
  Interface interface { number<std::uint16_t>(&block[8]), number<std::uint32_t>(&block[12]) };
  for (Bytes options = block.subspan(16, block.size() - 20); options.size() >= 4;) {
    const unsigned code = number<std::uint16_t>(options.data());
    const std::size_t length = number<std::uint16_t>(&options[2]);
    if (code == 0) break;
    if (4 + padded(length) > options.size()) damaged("an option is longer than its block");
    if (code == resolution_option && length == 1) {
      const bool binary = (options[4] & 0x80) != 0;
      const unsigned exponent = options[4] & 0x7f;
      if (exponent > (binary ? 63 : 19)) damaged("an interface has an impossible time resolution");
      interface.ticks_per_second = 1;
      for (unsigned i = 0; i < exponent; ++i) interface.ticks_per_second *= binary ? 2 : 10;
    } else if (code == offset_option && length == 8) {
      interface.offset_seconds = static_cast<std::int64_t>(number<std::uint64_t>(&options[4]));
    }
    options = options.subspan(4 + padded(length));
  }
  interfaces_.push_back(interface);
}

inline void Reader::deliver(const Interface& interface, Bytes packet, std::size_t wire_length,
                            Record& record) {
  record.cut = std::max(wire_length, packet.size()) - packet.size();
  record.front = packet;
  record.rest = {};
  if (interface.link_type != ethernet_link) {
    if (!reframed_.contains(interface.link_type)) {
      check_link_type(interface.link_type);
      reframed_.insert(interface.link_type);
      notice_(interface.link_type);
    }
    const Bytes payload = packet.subspan(reframe(interface.link_type, packet, ethernet_));
    record.front = ethernet_;
    record.rest = payload.first(std::min(payload.size(), max_frame_size - ethernet_.size()));
    record.cut += payload.size() - record.rest.size();
  }
  ++packets_;
}

}  // namespace ringpipe::pcap
