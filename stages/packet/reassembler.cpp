#include "stages/packet/reassembler.hpp"

#include <algorithm>
#include <random>
#include <utility>

#include "stages/packet/flow_hash.hpp"
#include "stages/packet/layers/network.hpp"

namespace ringpipe {
namespace {

constexpr std::size_t longest_datagram = 0xffff;

// False only if the fragment shows that its datagram is no tunnel. Only a first one has the ports.
bool may_be_tunnel(const Fragment& fragment) {
  const FlowKey& flow = fragment.flow;
  if (flow.proto == ip_protocol::udp)
    return !flow.has_ports ||
           tunnel_ports.may_be_tunnel(flow.src_port.value(), flow.dst_port.value());
  const Layer next = layers_by_ip_protocol[flow.proto];
  if (next != Layer::done) return row_of(next).wraps != LayerRow::Wraps::nothing;
  return flow.proto == ip_protocol::ipv4 || flow.proto == ip_protocol::ipv6 ||
         flow.proto == ip_protocol::mpls || flow.proto == ip_protocol::ethernet ||
         layers::is_extension(flow.family, flow.proto);
}

// Makes a first fragment's headers, which end `frame`, those of a whole packet. Returns their size.
std::size_t clear_fragmentation(MutableBytes frame, std::size_t ip, Family family) {
  if (family == Family::ipv4) {
    auto& header = wire::at<wire::Ipv4>(frame, ip);
    header.placement = header.placement & wire::Ipv4::dont_fragment;
    return frame.size();
  }
  const std::size_t fragment_header = frame.size() - sizeof(wire::Extension);
  std::uint8_t* kind = &wire::at<wire::Ipv6>(frame, ip).next_header;
  for (std::size_t at = ip + sizeof(wire::Ipv6); at < fragment_header;) {
    auto& extension = wire::at<wire::Extension>(frame, at);
    at += layers::extension_size(*std::exchange(kind, &extension.next_header), extension);
  }
  *kind = wire::at<wire::Extension>(frame, fragment_header).next_header;
  return fragment_header;
}

}  // namespace

Reassembler::Reassembler()
    : buckets_(2 * most_datagrams),
      seed_(std::random_device{}()),
      joined_(2 * max_frame_size + longest_datagram) {
  output_.reserve(most_buffers + 2 * burst_size);
}

bool Reassembler::add(Packet* packet, const Headers& headers) {
  const Fragment& fragment = headers.fragments[0];
  if (headers.fragment_count == 0 || !fragment.outermost || headers.network_end > packet->pkt_len ||
      (fragment.offset != 0 && !may_be_tunnel(fragment))) {
    return false;
  }
  carried_headers(packet) = headers;
  while (buffers_ + packet->nb_segs > most_buffers) forget_oldest(Result::table_full);
  const Key key{fragment.flow.src, fragment.flow.dst, fragment.id, packet->port,
                network_of(headers, {.vlan = true}, fragment)};
  Datagram& datagram = find_or_start(key, time_of(packet));
  if (!may_be_tunnel(fragment)) release(datagram, std::nullopt);
  collect(datagram,
          {packet, fragment.offset, fragment.length, headers.network_end - fragment.length},
          !fragment.more);
  return true;
}

Reassembler::Datagram*& Reassembler::bucket_of(const Key& key) {
  const std::uint64_t hash =
      mix(mix(hash_endpoint(key.src, seed_) + key.id) + hash_endpoint(key.dst, key.port));
  return buckets_[scale_hash(hash, buckets_.size())];
}

Reassembler::Datagram& Reassembler::find_or_start(const Key& key, Time now) {
  for (Datagram* known = bucket_of(key); known != nullptr; known = known->next_in_bucket) {
    if (known->key == key) return *known;
  }
  if (newest_ - oldest_ == most_datagrams) forget_oldest(Result::table_full);
  Datagram& made = datagrams_[newest_++ % most_datagrams];
  made.key = key;
  made.first_seen = now;
  made.state = Datagram::State::collecting;
  made.bytes = made.length = made.count = 0;
  made.next_in_bucket = std::exchange(bucket_of(key), &made);
  return made;
}

void Reassembler::collect(Datagram& datagram, const Piece& piece, bool is_last) {
  const std::uint32_t end = piece.offset + piece.length;
  bool contradicts =
      end > longest_datagram ||
      (datagram.length != 0 && (is_last ? end != datagram.length : end >= datagram.length));
  for (const Piece& known : std::span{datagram.pieces}.first(datagram.count)) {
    // A mirror often sends a packet twice, which contradicts nothing.
    if (is_copy(piece, known)) {
      results_[static_cast<std::size_t>(Result::overlap)].add(1);
      return output_.push_back({piece.packet, false});
    }
    const std::uint32_t known_end = known.offset + known.length;
    contradicts = contradicts || (known.offset < end && piece.offset < known_end) ||
                  (is_last && known_end > end);
  }
  if (datagram.state == Datagram::State::collecting &&
      (contradicts || datagram.count == most_pieces))
    release(datagram, contradicts ? Result::overlap : Result::table_full);

  datagram.pieces[datagram.count++] = piece;
  buffers_ += piece.packet->nb_segs;
  datagram.bytes += piece.length;
  if (is_last) datagram.length = end;
  if (datagram.state == Datagram::State::passing) return release(datagram, datagram.passing_as);
  if (datagram.bytes != datagram.length || datagram.length == 0) return;

  Packet* const whole = join(datagram);
  release(datagram, whole != nullptr ? std::optional{Result::joined} : std::nullopt);
  if (whole != nullptr) free_packet(std::exchange(output_.back(), {whole, false}).packet);
  forget(datagram);
}

bool Reassembler::is_copy(const Piece& piece, const Piece& known) {
  if (piece.offset != known.offset || piece.length != known.length) return false;
  const void* const earlier =
      rte_pktmbuf_read(known.packet, known.start, known.length, joined_.data());
  return std::memcmp(earlier, linearizer_.view(piece.packet).data() + piece.start, piece.length) ==
         0;
}

// Null if the whole turns out to be no tunnel, is too long, or finds no buffer.
Packet* Reassembler::join(const Datagram& datagram) {
  const std::span<const Piece> pieces = std::span{datagram.pieces}.first(datagram.count);
  const Piece& first =
      *std::ranges::find_if(pieces, [](const Piece& piece) { return piece.offset == 0; });
  Headers headers = carried_headers(first.packet);
  const std::size_t ip = headers.network;
  copy_bytes(first.packet, first.start, joined_.data());
  const std::size_t payload =
      clear_fragmentation({joined_.data(), first.start}, ip, headers.outer.family);
  std::size_t size = payload + datagram.length;
  if (size - ip > longest_datagram) return nullptr;
  wire::set_ip_length(joined_, ip, size - ip);
  for (const Piece& piece : pieces)
    std::ranges::copy(linearizer_.view(piece.packet).subspan(piece.start, piece.length),
                      &joined_[payload + piece.offset]);
  // The parser will look for the check value that MACsec has after the packet.
  if ((headers.tunnels & bit_of(layer("macsec"))) != 0) {
    const Bytes trailer = linearizer_.view(first.packet).subspan(first.start + first.length);
    size = std::ranges::copy(trailer, &joined_[size]).out - joined_.data();
  }

  const Bytes frame{joined_.data(), size};
  parse_deep(frame, size, headers);
  const bool is_tunnel = headers.has_inner || (headers.is_wrapped && headers.frame.begin > ip);
  Packet* const whole =
      is_tunnel && size <= max_frame_size ? make_packet(first.packet->pool, frame) : nullptr;
  if (whole == nullptr) return nullptr;
  inherit(whole, pieces.back().packet);
  whole->ol_flags &= ~(is_truncated | is_cooked);
  carried_headers(whole) = headers;
  return whole;
}

// Puts out its pieces in the order that they came. Any that follow pass at once.
void Reassembler::release(Datagram& datagram, std::optional<Result> result) {
  for (const Piece& piece : std::span{datagram.pieces}.first(datagram.count)) {
    buffers_ -= piece.packet->nb_segs;
    output_.push_back({piece.packet, result == Result::joined});
  }
  if (result) results_[static_cast<std::size_t>(*result)].add(datagram.count);
  datagram.count = 0;
  datagram.state = Datagram::State::passing;
  datagram.passing_as = result;
}

void Reassembler::forget(Datagram& datagram) {
  Datagram** entry = &bucket_of(datagram.key);
  while (*entry != &datagram) entry = &(*entry)->next_in_bucket;
  *entry = datagram.next_in_bucket;
  datagram.state = Datagram::State::unused;
}

void Reassembler::forget_oldest(Result result) {
  Datagram& oldest = datagrams_[oldest_++ % most_datagrams];
  if (oldest.state == Datagram::State::unused) return;
  release(oldest, result);
  forget(oldest);
}

void Reassembler::expire(Time now) {
  while (oldest_ != newest_) {
    const Datagram& oldest = datagrams_[oldest_ % most_datagrams];
    if (oldest.state != Datagram::State::unused && distance(now, oldest.first_seen) <= longest_wait)
      return;
    forget_oldest(Result::timeout);
  }
}

std::optional<Reassembler::Output> Reassembler::next() {
  if (!has_output()) return std::nullopt;
  const Output output = output_[taken_++];
  if (!has_output()) {
    output_.clear();
    taken_ = 0;
  }
  return output;
}

}  // namespace ringpipe
