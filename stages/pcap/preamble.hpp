// What a file needs in front of its packets: its header and, in pcapng, the interfaces, secrets and
// names that are known so far. Each file of a rotation gets all of them.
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

  // For one lcore. Gives the record the packet's interface and options, which last until the next.
  void annotate(Annotation annotation, PacketRecord& record);

  // For the writing thread. What a new file starts with; one that gets no packet needs an
  // interface.
  std::vector<std::uint8_t> start(bool with_interface);
  // What has become known since, for the same file.
  std::vector<std::uint8_t> news();

 private:
  std::uint32_t id_of(std::uint32_t interface);

  Format format_;
  std::string port_;
  Annotations& annotations_;
  std::uint32_t last_interface_ = ~0U, last_id_ = 0;
  std::vector<std::uint8_t> options_;
  std::mutex mutex_;  // taken only where the interface changes
  std::map<std::uint32_t, std::uint32_t> ids_;
  std::vector<std::uint32_t> interfaces_;  // by id, in the order of their first packets
  std::size_t interfaces_written_ = 0, blocks_written_ = 0;
  std::size_t comment_bytes_written_ = 0;
};

}  // namespace ringpipe::pcap
