// The blocks of a pcapng file.
#include <algorithm>
#include <utility>

#include <fmt/core.h>

#include "stages/pcap/format.hpp"
#include "stages/pcap/reader.hpp"

namespace ringpipe::pcap {
namespace {

using Kind = Annotations::Kind;
using Encoded = Annotations::Encoded;

constexpr std::size_t most_interfaces = 65'536;
constexpr std::size_t largest_packet_block = std::size_t{1} << 20;

std::size_t least_block_size(std::uint32_t type) {
  switch (type) {
    case block::section: return 28;
    case block::interface: return 20;
    case block::simple_packet: return 16;
    case block::packet:
    case block::old_packet: return 32;
    default: return 0;  // not one that the packets need
  }
}

// What follows a block's first `skipped` bytes, without its last length.
Bytes body_after(Bytes block, std::size_t skipped) {
  return block.first(block.size() - 4).subspan(skipped);
}

}  // namespace

// Returns what follows the options. One that is longer than its block ends them.
template <typename Visit>
Bytes Reader::each_option(Bytes options, Visit visit) const {
  while (options.size() >= 4) {
    const auto code = number<std::uint16_t>(options.data());
    const std::size_t length = number<std::uint16_t>(&options[2]);
    if (code == 0) return options.subspan(4);
    if (4 + padded(length) > options.size()) break;
    visit(code, options.subspan(4, length));
    options = options.subspan(4 + padded(length));
  }
  return {};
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
      if (number<std::uint32_t>(stream_.data() + 8) != block::byte_order_mark)
        damaged("a section has no byte-order mark");
    }
    const std::size_t size = number<std::uint32_t>(stream_.data() + 4);
    const std::size_t least = least_block_size(type);
    if (size % 4 != 0 || size < std::max<std::size_t>(least, 12) ||
        (least != 0 && size > largest_packet_block))
      damaged(fmt::format("a block claims {} bytes", size));
    const bool is_side_block = type == block::secrets || type == block::names;
    const bool is_kept =
        is_side_block ? annotations_ != nullptr : type == block::statistics && on_statistics;
    if (least == 0 && (!is_kept || size > InputStream::largest_request)) {
      descriptions_ += is_side_block ? 1 : 0;
      if (is_kept && is_side_block)
        annotations_->note_lost(type == block::secrets ? Kind::secrets : Kind::names);
      to_skip_ = size;
      continue;
    }
    if (!stream_.has(size)) return starved(type == block::packet ? "a packet" : "a block");
    const Bytes whole{stream_.data(), size};
    if (least != 0 && number<std::uint32_t>(&whole[size - 4]) != size)
      damaged("a block's two lengths differ");
    descriptions_ += is_side_block || type == block::section || type == block::interface ? 1 : 0;
    packet_offset_ = stream_.position();
    stream_.consume(size);
    if (read_block(type, whole, record)) return Status::packet;
  }
}

// True if it holds a packet.
bool Reader::read_block(std::uint32_t type, Bytes block, Record& record) {
  switch (type) {
    case block::section:
      if (number<std::uint16_t>(&block[12]) != 1) damaged("a section is not pcapng version 1");
      interfaces_.clear();
      [[fallthrough]];
    case block::secrets:
    case block::names:
      if (annotations_ != nullptr) read_side_block(type, block);
      return false;
    case block::interface: read_interface(block); return false;
    case block::statistics: read_statistics(block); return false;
    default: read_packet(type, block, record); return true;
  }
}

// Writes it again, since the file may be big-endian.
void Reader::read_side_block(std::uint32_t type, Bytes block) {
  Encoded body;
  const auto copy_all = [&](std::uint16_t code, Bytes value) { add_option(body, code, value); };
  const auto copy_comments = [&](std::uint16_t code, Bytes value) {
    if (code == option::comment) add_option(body, code, value);
  };
  if (type == block::section) {
    each_option(body_after(block, 24), copy_comments);
    if (!body.empty()) annotations_->add_file_comments(body);
    return;
  }
  Bytes options;
  if (type == block::names) {
    options = each_option(body_after(block, 8), copy_all);
    add_option(body, 0, Bytes{});
  } else {
    const std::size_t length =
        block.size() >= 20 ? number<std::uint32_t>(&block[12]) : block.size();
    if (20 + length > block.size()) return annotations_->note_lost(Kind::secrets);
    body.assign(&block[8], &block[16] + padded(length));
    store(body.data(), number<std::uint32_t>(&block[8]));
    store<std::uint32_t>(&body[4], length);
    options = body_after(block, 16 + padded(length));
  }
  const std::size_t without_options = body.size();
  each_option(options, copy_comments);
  if (body.size() != without_options) add_option(body, 0, Bytes{});
  annotations_->add_block(type == block::names ? Kind::names : Kind::secrets,
                          make_block(type, body));
}

void Reader::read_packet(std::uint32_t type, Bytes block, Record& record) {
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
  if (length > max_frame_size)
    damaged(fmt::format("a packet of {} bytes is past the limit of {}", length, max_frame_size));
  record.annotation.interface = interface.annotation;
  const Bytes options =
      type == block::simple_packet ? Bytes{} : body_after(block, start + padded(length));
  const std::size_t own_fcs = options.empty() ? 0 : read_packet_options(options, record);
  deliver(interface, block.subspan(start, length), wire_length,
          own_fcs != 0 ? own_fcs : interface.fcs_size, record);
}

// Returns the size of the FCS, if they give one.
std::size_t Reader::read_packet_options(Bytes options, Record& record) {
  constexpr std::uint32_t direction_bits = 3, fcs_shift = 5, fcs_bits = 15U << fcs_shift;
  std::uint32_t flags = 0;
  Encoded comments;
  each_option(options, [&](std::uint16_t code, Bytes value) {
    if (code == option::packet_flags && value.size() == 4)
      flags = number<std::uint32_t>(value.data());
    if (code != option::comment || annotations_ == nullptr) return;
    if (comments.size() + value.size() > Annotations::most_bytes_of_a_packet)
      return annotations_->note_lost(Kind::comments);
    add_option(comments, code, value);
  });
  if (annotations_ != nullptr) {
    record.annotation.flags = flags & ~fcs_bits;
    if (!comments.empty())
      record.annotation.comments = annotations_->add_comments(std::move(comments));
    if ((flags & direction_bits) != 0 && !std::exchange(noted_direction_, true))
      annotations_->note(Kind::directions);
  }
  return (flags & fcs_bits) >> fcs_shift;
}

// Its time is taken to be in nanoseconds, as in ringpipe's own files.
void Reader::read_statistics(Bytes block) const {
  if (block.size() < 24) return;
  const Time time =
      Time{number<std::uint32_t>(&block[12])} << 32 | number<std::uint32_t>(&block[16]);
  each_option(body_after(block, 20), [&](std::uint16_t code, Bytes value) {
    if (code == option::comment)
      on_statistics(time, {reinterpret_cast<const char*>(value.data()), value.size()});
  });
}

void Reader::read_interface(Bytes block) {
  if (interfaces_.size() == most_interfaces) damaged("a section has too many interfaces");
  Interface& made = interfaces_.emplace_back(
      Interface{number<std::uint16_t>(&block[8]), number<std::uint32_t>(&block[12])});
  had_known_interface_ = had_known_interface_ || made.is_known();
  Encoded kept;
  each_option(body_after(block, 16), [&](std::uint16_t code, Bytes value) {
    if (code == option::resolution && value.size() == 1) {
      const bool binary = (value[0] & 0x80) != 0;
      const unsigned exponent = value[0] & 0x7f;
      if (exponent > (binary ? 63 : 19)) damaged("an interface has an impossible time resolution");
      made.ticks_per_second = 1;
      for (unsigned i = 0; i < exponent; ++i) made.ticks_per_second *= binary ? 2 : 10;
    } else if (code == option::time_offset && value.size() == 8) {
      made.offset_seconds = static_cast<std::int64_t>(number<std::uint64_t>(value.data()));
    } else if (code == option::fcs_length && value.size() == 1) {
      made.fcs_size = value[0] < 8 ? value[0] : value[0] / 8;  // writers differ: bytes, or bits
    } else if (code == option::interface_name || code == option::description ||
               code == option::comment) {
      add_option(kept, code, value);
    }
  });
  if (annotations_ != nullptr && !kept.empty())
    made.annotation = annotations_->add_interface(std::move(kept));
}

}  // namespace ringpipe::pcap
