#include "stages/rings/intake.hpp"

#include "stages/packet/tcp_frame.hpp"

namespace ringpipe {
namespace {

// True for untunnelled TCP or UDP with a pending checksum, and for TCP super-frames. Nothing but a
// NIC's own driver can be told of an offload inside a tunnel, of SCTP's CRC, or of a frame past 64
// KB.
bool note_if_plain(Packet* packet, const Headers& headers) {
  Offload& offload = meta(packet).offload;
  const bool tcp = headers.content == Content::tcp;
  const std::size_t ip_header =
      headers.outer.family == Family::ipv4 ? sizeof(wire::Ipv4) : sizeof(wire::Ipv6);
  const std::size_t transport = headers.network + ip_header;
  const bool plain = (tcp || headers.content == Content::udp) && headers.tunnels == 0 &&
                     headers.fragment_count == 0 && offload.checksum_tail != 0 &&
                     headers.network == ethernet_header_size + headers.vlan_count * vlan_tag_size &&
                     packet->pkt_len - headers.network <= 0xffff &&
                     packet->pkt_len - offload.checksum_tail == transport &&
                     offload.checksum_offset ==
                         (tcp ? offsetof(wire::Tcp, checksum) : offsetof(wire::Udp, checksum));
  if (!plain || offload.gso_size == 0) return plain;
  const auto frame = TcpFrame::of(first_segment(packet), headers, offload.gso_size);
  if (!frame || frame->segments > std::numeric_limits<std::uint8_t>::max()) return false;
  offload.header_size = frame->header_size();
  offload.segments = frame->segments;
  return true;
}

}  // namespace

Intake::Intake(Setting setting)
    : setting_(std::move(setting)),
      reassembler_(setting_.reassembles ? std::make_unique<Reassembler>() : nullptr),
      fragments_(setting_.separate, setting_.first_fragments) {}

std::size_t Intake::process(Burst& burst, Mode mode, Ledger& ledger) {
  const std::size_t arrived = burst.size;
  std::size_t buffers = 0;
  std::uint64_t flags = 0;
#pragma GCC unroll 4
  for (Packet* const packet : Packets{burst.packets}.first(arrived)) {
    __builtin_prefetch(mode.is_parsed ? static_cast<void*>(&carried_headers(packet))
                                      : data(packet));
    buffers += packet->nb_segs;
    flags |= packet->ol_flags;
  }
  if (arrived != 0) quiet_since_ = 0;
  const bool is_simple =
      arrived != 0 && (flags & has_offload) == 0 && (!reassembler_ || mode.is_parsed);
  bool has_fragments = true;
  if (is_simple) [[likely]] {
    has_fragments = read_all_headers(burst, mode.is_parsed);
  } else {
    if (arrived != 0) {
      std::copy_n(burst.packets.begin(), arrived, unfinished_.begin());
      backlog_ = Packets{unfinished_}.first(arrived);
    }
    work_off_backlog(burst, mode, ledger);
  }
  may_have_chained_ = !is_simple || buffers != arrived || fragments_.holds_chains();
  if (!mode.is_parsed && (has_fragments || fragments_.waiting() != 0)) {
    fragments_.complete(burst, mode.holds_fragments);
    fragments_.release_completed(burst);
  }
  return std::max<std::size_t>({arrived, burst.size, 1});
}

// Returns whether any packet is a fragment.
inline bool Intake::read_all_headers(Burst& burst, bool is_parsed) {
  const Packets packets = Packets{burst.packets}.first(burst.size);
  Headers* next = burst.headers.data();
  unsigned fragments = 0;
  if (is_parsed) {
    for (Packet* const packet : packets) copy_headers(carried_headers(packet), *next++);
    return false;
  }
  for (Packet* const packet : packets) {
    Headers& headers = *next++;
    if (parse_plain(first_segment(packet), headers)) [[likely]]
      continue;
    linearizer_.parse_rest(packet, headers);
    fragments |= headers.fragment_count;
  }
  return fragments != 0;
}

// One packet may become many, and many one, so this goes a packet at a time.
void Intake::work_off_backlog(Burst& burst, Mode mode, Ledger& ledger) {
  Reassembler* const reassembler = mode.is_parsed ? nullptr : reassembler_.get();
  for (burst.size = 0; burst.size < setting_.burst && has_backlog();) {
    Headers& headers = burst.headers[burst.size];
    // Pieces whose time is up go out ahead of the packet that shows it.
    if (reassembler != nullptr && !backlog_.empty()) reassembler->expire(time_of(backlog_.front()));
    Packet* packet = nullptr;
    if (reassembler_ && reassembler_->has_output()) {
      packet = next_reassembled(headers, ledger);
    } else {
      packet = next_finished(headers, mode, ledger);
      if (packet != nullptr && reassembler != nullptr && reassembler->add(packet, headers))
        continue;
    }
    if (packet != nullptr) burst.packets[burst.size++] = packet;
  }
}

// Null if the next packet was lost, or has only begun to be cut into segments.
Packet* Intake::next_finished(Headers& headers, Mode mode, Ledger& ledger) {
  if (finisher_.has_segments()) {
    Packet* const segment = finisher_.next_segment(ledger);
    if (segment != nullptr) linearizer_.parse(segment, headers);
    return segment;
  }
  Packet* const packet = backlog_.front();
  backlog_ = backlog_.subspan(1);
  mode.is_parsed ? copy_headers(carried_headers(packet), headers)
                 : linearizer_.parse(packet, headers);
  const bool may_stay = (packet->ol_flags & has_offload) == 0 ||
                        (!mode.finishes_all && note_if_plain(packet, headers));
  return may_stay ? packet : finisher_.finish(packet, ledger);
}

// Null for a piece that has been joined into another packet.
Packet* Intake::next_reassembled(Headers& headers, Ledger& ledger) {
  const Reassembler::Output output = reassembler_->next().value();
  if (!output.is_spent) {
    headers = carried_headers(output.packet);
    return output.packet;
  }
  if (setting_.on_joined) setting_.on_joined(output.packet);
  ledger.drop(output.packet, DropReason{"reassembled"});
  return nullptr;
}

// With no packet to tell the time, the clock says how long fragments have waited. A file's times
// are not the clock's, so its fragments wait out a pause that no disk makes, and results repeat.
std::size_t Intake::release(Burst& burst, bool must) {
  burst.size = 0;
  if (!holds_fragments()) return 0;
  may_have_chained_ = true;
  fragments_.release_completed(burst);
  if (burst.size != 0) return burst.size;
  const Time now = steady_time();
  if (quiet_since_ == 0) quiet_since_ = now;
  if (!must && now - quiet_since_ < (setting_.live ? FragmentTable::longest_wait : second))
    return 0;
  if (reassembler_ && reassembler_->is_waiting()) {
    reassembler_->expire(never);
    return 1;
  }
  fragments_.release(burst, never);
  return burst.size;
}

void Intake::abandon(Burst& burst, Ledger& ledger) {
  finisher_.abandon(ledger);
  ledger.drop(std::exchange(backlog_, {}), DropReason{"shutdown"});
  burst.size = 0;
  fragments_.release(burst, never);
  ledger.drop(Packets{burst.packets}.first(burst.size), DropReason{"shutdown"});
  if (reassembler_) reassembler_->expire(never);
  while (reassembler_ && reassembler_->has_output()) {
    if (Packet* const piece = next_reassembled(burst.headers[0], ledger))
      ledger.drop(piece, DropReason{"shutdown"});
  }
}

}  // namespace ringpipe
