#include "stages/ports/stream/stream_source.hpp"

#include <cstring>

#include <sys/ioctl.h>

namespace ringpipe {

std::optional<std::size_t> Publisher::read(MutableBytes room) {
  if (bytes_left_ == 0) throw std::runtime_error("the run is ending");
  if (reads_left_ == 0) return std::nullopt;
  --reads_left_;
  const ssize_t count = recv(socket.get(), room.data(), std::min(room.size(), bytes_left_), 0);
  if (count < 0 && (errno == EAGAIN || errno == EINTR)) return std::nullopt;
  if (count < 0) throw std::runtime_error(std::strerror(errno));
  bytes_left_ -= count;
  if (std::exchange(has_begun_, true)) return count;
  if (count == 0) throw std::runtime_error("it closed the connection without a word");
  // No compression's magic starts so. A little of that could keep an lcore busy for long.
  constexpr std::array<std::uint8_t, 5> first_bytes{0xa1, 0xd4, 0x4d, 0x34, 0x0a};
  if (std::ranges::count(first_bytes, room.front()) == 0)
    throw std::runtime_error("what it sent is not an uncompressed pcap or pcapng stream");
  return count;
}

bool Publisher::next(pcap::Record& record) {
  try {
    const pcap::Reader::Status status = reader_.next(record);
    if (status == pcap::Reader::Status::ended) hang_up("it closed the connection");
    return status == pcap::Reader::Status::packet;
  } catch (const std::runtime_error& error) {
    hang_up(error.what());
    return false;
  }
}

void Publisher::drain() {
  int waiting = 0;
  ioctl(socket.get(), FIONREAD, &waiting);
  bytes_left_ = waiting;
}

StreamSource::StreamSource(const PortContext& context, PeerMailbox& mailbox, Traffic& received)
    : context_(context), mailbox_(mailbox), received_(received) {
  peers_.reserve(2 * config::limits::stream_peers);
}

std::size_t StreamSource::receive(Packets room, Ledger& ledger) {
  if (!draining_) mailbox_.collect(peers_);
  std::size_t count = 0;
  std::size_t taken = 0;
  std::size_t segments = 0;
  pcap::Record record;
  for (std::size_t asked = 0; asked < peers_.size() && taken == 0; ++asked) {
    Publisher& peer = *peers_[turn_++ % peers_.size()];
    peer.start_turn();
    for (; taken < room.size() && segments < segments_per_burst && peer.next(record); ++taken) {
      received_.add(1, record.front.size() + record.rest.size());
      Packet* const packet = make_packet(context_.pool, record.front, record.rest);
      if (packet == nullptr) {
        ledger.count_lost(1, DropReason{"no_buffer"});
        continue;
      }
      segments += packet->nb_segs;
      label(packet, context_.id, record);
      record.is_framed ? void(room[count++] = packet)
                       : ledger.drop(packet, DropReason{"link_type"});
    }
  }
  std::erase_if(peers_, [](const auto& peer) { return peer->is_gone(); });
  may_have_more_ = taken != 0;
  ended_ = draining_ && peers_.empty();
  return count;
}

void StreamSource::prepare(Wait& wait) {
  if (may_have_more_ || draining_) return wait.at_most(0);
  wait.for_input(mailbox_.descriptor());
  for (const auto& peer : peers_) wait.for_input(peer->socket.get());
}

void StreamSource::drain() {
  mailbox_.collect(peers_);
  draining_ = true;
  for (const auto& peer : peers_) peer->drain();
}

}  // namespace ringpipe
