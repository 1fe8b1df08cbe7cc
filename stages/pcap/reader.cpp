// What the two formats share, and pcap. reader_pcapng.cpp has the rest.
#include "stages/pcap/reader.hpp"

#include <stdexcept>

#include <fmt/core.h>

#include "stages/pcap/format.hpp"

namespace ringpipe::pcap {

void Reader::damaged(const std::string& how) const {
  throw std::runtime_error(fmt::format("damaged after {} whole packets: {}", packets_, how));
}

Reader::Status Reader::starved(const char* inside) {
  if (!stream_.ended()) return Status::waiting;
  if (unknown_link_type_ && !had_known_interface_) refuse_link_type(*unknown_link_type_);
  if (stream_.size() == 0 && to_skip_ == 0) return Status::ended;
  throw std::runtime_error(fmt::format(
      "cut off (truncated) in the middle of {}, after {} whole packets", inside, packets_));
}

Reader::Status Reader::next(Record& record) {
  if (format_ == Format::unknown && !read_file_header()) {
    if (stream_.ended() && stream_.size() == 0) throw std::runtime_error("the file is empty");
    return starved("its header");
  }
  record.annotation = {};
  return format_ == Format::pcap ? next_pcap(record) : next_pcapng(record);
}

bool Reader::read_file_header() {
  constexpr std::uint32_t pcap_with_longer_records = 0xa1b2cd34;  // from old Red Hat and SuSE
  constexpr std::uint32_t declares_fcs = 1U << 26;
  if (!stream_.has(4)) return false;
  if (load<std::uint32_t>(stream_.data()) == block::section) {
    format_ = Format::pcapng;
    return true;
  }
  swapped_ = stream_.data()[0] == 0xa1;
  const auto magic = number<std::uint32_t>(stream_.data());
  if (magic != pcap_microseconds && magic != pcap_nanoseconds && magic != pcap_with_longer_records)
    throw std::runtime_error("not a pcap or pcapng capture, plain or compressed");
  if (!stream_.has(24)) return false;
  if (magic == pcap_nanoseconds) tick_ = 1;
  if (magic == pcap_with_longer_records) record_header_size_ = 24;
  const auto link = number<std::uint32_t>(stream_.data() + link_type_offset);
  Interface& only = interfaces_.emplace_back(Interface{link & 0xffff});
  if (!only.is_known()) refuse_link_type(only.link_type);
  if ((link & declares_fcs) != 0) only.fcs_size = 2 * (link >> 28);
  stream_.consume(24);
  format_ = Format::pcap;
  ++descriptions_;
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
  const Interface& only = interfaces_.front();
  packet_offset_ = stream_.position();
  record.time = number<std::uint32_t>(at) * second + number<std::uint32_t>(at + 4) * tick_;
  deliver(only, {at + record_header_size_, length}, number<std::uint32_t>(at + 12), only.fcs_size,
          record);
  stream_.consume(record_header_size_ + length);
  return Status::packet;
}

void Reader::deliver(const Interface& interface, Bytes packet, std::size_t wire_length,
                     std::size_t fcs_size, Record& record) {
  wire_length = std::max(wire_length, packet.size());
  wire_length -= std::min(wire_length, fcs_size);
  record.front = packet.first(std::min(packet.size(), wire_length));
  record.cut = wire_length - record.front.size();
  record.rest = {};
  record.cooked = {};
  record.is_framed = true;
  if (interface.link_type != ethernet_link) [[unlikely]] {
    reframe(interface, record);
  }
  ++packets_;
}

void Reader::reframe(const Interface& interface, Record& record) {
  if (reframed_.insert(interface.link_type).second) notice_(interface.link_type);
  if (!interface.is_known()) unknown_link_type_ = interface.link_type;
  const RawPacket packet{record.front, record.front.size() + record.cut, swapped_};
  const std::optional<Reframed> made =
      interface.is_known() ? interface.reframe(packet) : std::nullopt;
  record.is_framed = made.has_value();
  if (!made) return;
  // A declared FCS has been taken off already.
  const std::size_t trailer = interface.fcs_size == 0 ? made->trailer : 0;
  const std::size_t length =
      packet.wire_length - std::min(packet.wire_length, made->begin + trailer);
  const Bytes payload = packet.bytes.subspan(made->begin);
  ethernet_ = made->header;
  record.front = ethernet_;
  record.rest =
      payload.first(std::min({payload.size(), length, max_frame_size - ethernet_.size()}));
  record.cut = length - record.rest.size();
  if ((interface.link_type == cooked_link && made->begin == sizeof(Cooked)) ||
      (interface.link_type == cooked2_link && made->begin == sizeof(Cooked2))) {
    record.cooked = packet.bytes.first(made->begin);
  }
}

}  // namespace ringpipe::pcap
