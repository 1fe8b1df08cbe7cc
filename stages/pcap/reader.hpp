// Reads pcap and pcapng. libpcap will not do: it refuses pcapng files whose interfaces differ.
#pragma once

#include <set>

#include "stages/base/clock.hpp"
#include "stages/pcap/input_stream.hpp"
#include "stages/pcap/link_types.hpp"

namespace ringpipe::pcap {

// An Ethernet frame, in two parts if it was reframed. It lasts until the next is read.
struct Record {
  Time time = 0;
  Bytes front;
  Bytes rest;
  std::size_t cut = 0;
};

class Reader {
 public:
  enum class Status { packet, waiting, ended };
  // Called once for each link type that is reframed.
  using ReframeNotice = std::function<void(std::uint32_t link_type)>;

  Reader(ReadFunction read, ReframeNotice notice)
      : stream_(std::move(read)), notice_(std::move(notice)) {}

  // Throws std::runtime_error at a fault, having returned every whole packet before it.
  Status next(Record& record);

 private:
  enum class Format { unknown, pcap, pcapng };
  struct Interface {
    std::uint32_t link_type = 0;
    std::uint32_t snap_length = 0;
    std::uint64_t ticks_per_second = 1'000'000;
    std::int64_t offset_seconds = 0;
  };

  bool read_file_header();
  Status next_pcap(Record& record);
  Status next_pcapng(Record& record);
  bool read_block(std::uint32_t type, Bytes block, Record& record);
  void read_interface(Bytes block);
  void deliver(const Interface& interface, Bytes packet, std::size_t wire_length, Record& record);
  Status starved(const char* inside);
  [[noreturn]] void damaged(const std::string& how) const;

  template <typename Number>
  Number number(const std::uint8_t* at) const;

  InputStream stream_;
  ReframeNotice notice_;
  Format format_ = Format::unknown;
  bool swapped_ = false;
  std::size_t record_header_size_ = 16;
  Time tick_ = microsecond;
  std::size_t to_skip_ = 0;
  std::uint64_t packets_ = 0;
  std::vector<Interface> interfaces_;
  std::set<std::uint32_t> reframed_;
  EthernetHeader ethernet_{};
};

}  // namespace ringpipe::pcap
