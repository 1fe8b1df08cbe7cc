// PCAP-over-IP in: a pcap or pcapng stream from each peer, read in turn.
#pragma once

#include "stages/pcap/reader.hpp"
#include "stages/ports/port.hpp"
#include "stages/ports/stream/stream_peer.hpp"

namespace ringpipe {

// A peer that sends packets.
class Publisher final : public StreamPeer {
 public:
  using StreamPeer::StreamPeer;

  // So that no stream of blocks without packets can keep the lcore.
  void start_turn() { reads_left_ = 4; }
  // False if none is ready. It hangs up at the end, and at a fault.
  bool next(pcap::Record& record);
  // Ends the stream behind the bytes that have arrived.
  void drain();

 private:
  std::optional<std::size_t> read(MutableBytes room);

  pcap::Reader reader_{[this](MutableBytes room) { return read(room); },
                       [](std::uint32_t /*link_type*/) {}};
  bool has_begun_ = false;
  unsigned reads_left_ = 0;
  std::size_t bytes_left_ = ~std::size_t{0};
};

class StreamSource final : public Source {
 public:
  StreamSource(const PortContext& context, PeerMailbox& mailbox, Traffic& received);

  std::size_t receive(Packets room, Ledger& ledger) override;
  void prepare(Wait& wait) override;
  void drain() override;

 private:
  const PortContext& context_;
  PeerMailbox& mailbox_;
  Traffic& received_;
  std::vector<std::shared_ptr<Publisher>> peers_;
  std::size_t turn_ = 0;
  bool may_have_more_ = false;
  bool draining_ = false;
};

}  // namespace ringpipe
