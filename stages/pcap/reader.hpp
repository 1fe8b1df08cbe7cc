// Reads pcap and pcapng. libpcap will not do: it refuses pcapng files whose interfaces differ.
#pragma once

#include <algorithm>
#include <set>

#include "stages/base/clock.hpp"
#include "stages/packet/packet.hpp"
#include "stages/pcap/annotations.hpp"
#include "stages/pcap/input_stream.hpp"
#include "stages/pcap/link_types.hpp"

namespace ringpipe::pcap {

// An Ethernet frame, in two parts if it was reframed. It lasts until the next is read.
struct Record {
  Time time = 0;
  Bytes front;
  Bytes rest;
  std::size_t cut = 0;
  bool is_framed = true;  // otherwise `front` is the packet as it was, to be dropped as `link_type`
  Bytes cooked;           // the Linux cooked header that was replaced, if any
  Annotation annotation;
};

// Gives a packet that holds the record's bytes all else that the record says.
inline void label(Packet* packet, config::PortId port, const Record& record) {
  stamp(packet, port, record.time);
  packet->ol_flags |= is_recorded;
  set_wire_length(packet, packet->pkt_len + record.cut);
  if (!record.cooked.empty()) [[unlikely]] {
    packet->ol_flags |= is_cooked;
    meta(packet).cooked.size = record.cooked.size();
    std::ranges::copy(record.cooked, meta(packet).cooked.bytes.begin());
  }
  if (record.annotation != Annotation{}) {
    packet->ol_flags |= is_annotated;
    meta(packet).annotation = record.annotation;
  }
}

class Reader {
 public:
  enum class Status { packet, waiting, ended };
  // Called once for each link type other than Ethernet.
  using ReframeNotice = std::function<void(std::uint32_t link_type)>;

  // Without `annotations`, what a pcapng file holds beside its packets is passed over.
  Reader(ReadFunction read, ReframeNotice notice, Annotations* annotations = nullptr,
         SeekFunction seek = {})
      : stream_(std::move(read), std::move(seek)),
        notice_(std::move(notice)),
        annotations_(annotations) {}

  // Throws std::runtime_error at a fault, having returned every whole packet before it.
  Status next(Record& record);

  // Where the last packet's record begins, and where reading goes on, after decompression.
  [[nodiscard]] std::uint64_t packet_offset() const { return packet_offset_; }
  [[nodiscard]] std::uint64_t position() const { return stream_.position() + to_skip_; }
  // How many headers, interfaces and other blocks have come that later packets depend on. To read a
  // packet out of turn, first read from each place after which this rose.
  [[nodiscard]] std::uint64_t descriptions() const { return descriptions_; }
  void seek(std::uint64_t offset) {
    stream_.seek(offset);
    to_skip_ = 0;
  }
  InputStream& stream() { return stream_; }

  // If set, it is given the time and the comment of each pcapng statistics block.
  std::function<void(Time, std::string_view)> on_statistics;

 private:
  enum class Format { unknown, pcap, pcapng };
  struct Interface {
    std::uint32_t link_type = 0;
    std::uint32_t snap_length = 0;
    std::uint64_t ticks_per_second = 1'000'000;
    std::int64_t offset_seconds = 0;
    std::size_t fcs_size = 0;
    std::uint32_t annotation = 0;
    Reframer reframe = reframer_of(link_type);

    [[nodiscard]] bool is_known() const { return link_type == ethernet_link || reframe != nullptr; }
  };

  bool read_file_header();
  Status next_pcap(Record& record);
  Status next_pcapng(Record& record);
  bool read_block(std::uint32_t type, Bytes block, Record& record);
  void read_interface(Bytes block);
  void read_statistics(Bytes block) const;
  void read_packet(std::uint32_t type, Bytes block, Record& record);
  std::size_t read_packet_options(Bytes options, Record& record);
  void read_side_block(std::uint32_t type, Bytes block);
  template <typename Visit>
  Bytes each_option(Bytes options, Visit visit) const;
  void deliver(const Interface& interface, Bytes packet, std::size_t wire_length,
               std::size_t fcs_size, Record& record);
  void reframe(const Interface& interface, Record& record);
  Status starved(const char* inside);
  [[noreturn]] void damaged(const std::string& how) const;

  template <typename Number>
  Number number(const std::uint8_t* at) const {
    const auto value = load<Number>(at);
    return swapped_ ? static_cast<Number>(__builtin_bswap64(value) >> (64 - 8 * sizeof value))
                    : value;
  }

  InputStream stream_;
  ReframeNotice notice_;
  Annotations* annotations_;
  Format format_ = Format::unknown;
  bool swapped_ = false;
  std::size_t record_header_size_ = 16;
  Time tick_ = microsecond;
  std::size_t to_skip_ = 0;
  std::uint64_t packets_ = 0, packet_offset_ = 0, descriptions_ = 0;
  std::vector<Interface> interfaces_;
  std::set<std::uint32_t> reframed_;
  bool had_known_interface_ = false;
  std::optional<std::uint32_t> unknown_link_type_;  // of some packet
  bool noted_direction_ = false;
  EthernetHeader ethernet_{};
};

}  // namespace ringpipe::pcap
