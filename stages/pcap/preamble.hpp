// What a file needs in front of its packets: its header and, in pcapng, the interfaces of its own
// packets, and all the secrets and names that are known so far.
#pragma once

#include "stages/packet/packet.hpp"
#include "stages/pcap/annotations.hpp"
#include "stages/pcap/format.hpp"

namespace ringpipe::pcap {

class Preamble {
 public:
  // Packets that have no interface of their own get one called `port`.
  Preamble(Format format, std::string port, Annotations& annotations)
      : format_(format), port_(std::move(port)), annotations_(annotations) {}

  // For one lcore. Gives the record the packet's options, which last until the next call.
  void annotate(Annotation annotation, PacketRecord& record);

  // The rest is for the writing thread. What a file starts with; one that gets no packet needs an
  // interface.
  std::vector<std::uint8_t> start(bool with_interface);
  // What has become known since, for the same file.
  std::vector<std::uint8_t> news();
  // Before the `start` of a further file.
  void forget_interfaces();
  // The interface's id in this file. The next `news` describes one that is new.
  std::uint32_t id_of(InterfaceNames::Number interface);
  // Gives the first few of a chunk's `records` the ids of their `interfaces`.
  void set_ids(MutableBytes records, std::span<const InterfaceNames::Number> interfaces);

 private:
  Format format_;
  std::string port_;
  Annotations& annotations_;
  std::vector<std::uint8_t> options_;
  std::map<InterfaceNames::Number, std::uint32_t> ids_;
  std::vector<InterfaceNames::Number> interfaces_;  // by id, in the order of their first packets
  bool has_set_ids_ = false;  // in records that may have to go into another file after all
  std::size_t interfaces_written_ = 0, blocks_written_ = 0;
  std::size_t comment_bytes_written_ = 0;
};

}  // namespace ringpipe::pcap
