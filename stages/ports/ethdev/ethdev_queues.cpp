#include "stages/ports/ethdev/ethdev_queues.hpp"

#include <rte_ethdev.h>

namespace ringpipe {
namespace {

// Some NICs pad a shorter frame in place, even one that another output shares.
constexpr std::size_t shortest_on_a_wire = shortest_frame;
// Intel's NICs hang on less, and one may be behind a software device.
constexpr std::size_t shortest_for_any_device = 17;

}  // namespace

std::size_t EthdevSource::receive(Packets room, Ledger& /*ledger*/) {
  const std::size_t count = rte_eth_rx_burst(device_, queue_, room.data(), room.size());
  if (count == 0) return 0;
  const Time now = wall_time();
  const config::PortId port = port_;
  std::uint64_t bytes = 0;
  std::size_t segments = 0;
#pragma GCC unroll 4
  for (Packet* const packet : room.first(count)) {
    stamp(packet, port, now);
    bytes += packet->pkt_len;
    segments += packet->nb_segs;
  }
  may_have_chained_ = segments != count;
  received_.add(count, bytes);
  return count;
}

EthdevSink::EthdevSink(const Ethdev& device, unsigned queue, bool waits, Traffic& sent)
    : device_(device.id()),
      queue_(queue),
      shortest_frame_(device.traits().software ? shortest_for_any_device : shortest_on_a_wire),
      largest_frame_(device.largest_frame()),
      most_segments_(device.largest_frame() == max_frame_size ? ~0U : device.most_segments()),
      mtu_(device.mtu()),
      waits_(waits),
      sent_(sent) {}

inline bool EthdevSink::fits(const Packet* packet) const {
  return packet->pkt_len - shortest_frame_ <= largest_frame_ - shortest_frame_ &&
         packet->nb_segs <= most_segments_;
}

Sink::Outcome EthdevSink::send(Packets packets, std::uint64_t bytes) {
  std::size_t fitting = 0;
#pragma GCC unroll 4
  for (; fitting < packets.size(); ++fitting) {
    if (!fits(packets[fitting])) break;
  }
  if (fitting == 0) return make_fit(packets);

  const std::size_t valid = rte_eth_tx_prepare(device_, queue_, packets.data(), fitting);
  if (valid == 0)
    return {.refused = DropReason{"tx_error"}, .cause = "the driver finds them unfit to send"};
  const std::size_t count = rte_eth_tx_burst(device_, queue_, packets.data(), valid);
  if (count == 0 && is_stuck())
    return {.refused = DropReason{"tx_error"}, .cause = "the device has taken none for a second"};
  if (count != 0) refused_since_ = 0;
  sent_.add(count, bytes - total_bytes(packets.subspan(count)));
  return {count};
}

// Pads short frames and packs loose chains, in copies, since other outputs may share them.
Sink::Outcome EthdevSink::make_fit(Packets packets) {
  constexpr std::array<std::uint8_t, shortest_on_a_wire> zeros{};
  for (Packet*& packet : packets) {
    const std::size_t length = packet->pkt_len;
    if (fits(packet) || length > largest_frame_ || length > most_segments_ * segment_size) continue;
    Packet* const copy = rewritten_copy(packet, {}, 0, length);
    if (copy == nullptr && packet == packets.front()) return {.refused = DropReason{"no_buffer"}};
    if (copy == nullptr) break;
    if (length < zeros.size()) append(copy, Bytes{zeros}.subspan(length));
    free_packet(std::exchange(packet, copy));
  }
  if (!fits(packets.front())) return {.refused = DropReason{"too_big"}};
  return send(packets, total_bytes(packets));
}

// A driver says "full" and "never" alike, and one packet must not block its queue for good.
bool EthdevSink::is_stuck() {
  const Time now = steady_time();
  if (refused_since_ == 0) refused_since_ = now;
  return !waits_ && now - refused_since_ > second;
}

}  // namespace ringpipe
