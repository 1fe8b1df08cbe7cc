#include "stages/packet/packet.hpp"

#include <algorithm>
#include <atomic>
#include <utility>

namespace ringpipe {

namespace {

// For writing, since this core will fill the buffer next. GCC has no such prefetch for plain
// x86-64.
void claim_line(const void* line) {
#ifdef __x86_64__
  asm volatile("prefetchw (%0)" : : "r"(line));
#else
  __builtin_prefetch(line, 1);
#endif
}

}  // namespace

void take_over(Packets packets, bool with_payloads) {
  constexpr std::size_t line = RTE_CACHE_LINE_SIZE;
  for (const Packet* packet : packets) {
    claim_line(packet);
    claim_line(&packet->next);
  }
  for (const Packet* packet : packets) {
    const std::size_t length = with_payloads ? packet->data_len : 1;
    for (std::size_t at = 0; at < length; at += line) claim_line(data(packet) + at);
  }
}

void free_packet(Packet* packet) {
  while (packet != nullptr) {
    Packet* const part = std::exchange(packet, packet->next);
    if (is_unshared(part) ||
        std::atomic_ref{part->refcnt}.fetch_sub(1, std::memory_order_acq_rel) == 1) {
      rte_mbuf_refcnt_set(part, 1);
      rte_pktmbuf_free_seg(part);
    }
  }
}

void free_packets(Packets packets) {
  // Most are single, unshared and from one pool: those go back with one call.
  std::size_t plain = 0;
  rte_mempool* const pool = packets.empty() ? nullptr : packets.front()->pool;
  for (Packet* const packet : packets) {
    if (packet->nb_segs == 1 && is_editable(packet) && packet->pool == pool) [[likely]] {
      packets[plain++] = packet;
    } else {
      free_packet(packet);
    }
  }
  if (plain != 0) rte_mempool_put_bulk(pool, reinterpret_cast<void**>(packets.data()), plain);
}

bool append(Packet* packet, Bytes bytes) {
  for (Packet* last = rte_pktmbuf_lastseg(packet); !bytes.empty();) {
    if (rte_pktmbuf_tailroom(last) == 0) {
      last->next = rte_pktmbuf_alloc(packet->pool);
      if (last->next == nullptr) return false;
      last = last->next;
      ++packet->nb_segs;
    }
    const std::size_t count = std::min<std::size_t>(bytes.size(), rte_pktmbuf_tailroom(last));
    std::memcpy(data(last) + last->data_len, bytes.data(), count);
    last->data_len += count;
    packet->pkt_len += count;
    bytes = bytes.subspan(count);
  }
  return true;
}

Packet* make_packet(rte_mempool* pool, Bytes front, Bytes rest) {
  Packet* const packet = rte_pktmbuf_alloc(pool);
  if (packet != nullptr && front.empty() && rest.size() <= segment_size) [[likely]] {
    std::ranges::copy(rest, data(packet));
    packet->pkt_len = packet->data_len = rest.size();
    return packet;
  }
  if (packet == nullptr || (append(packet, front) && append(packet, rest))) return packet;
  free_packet(packet);
  return nullptr;
}

void copy_bytes(const Packet* packet, std::size_t length, std::uint8_t* destination) {
  for (; length != 0; packet = packet->next) {
    const std::size_t count = std::min<std::size_t>(length, packet->data_len);
    std::memcpy(destination, data(packet), count);
    destination += count;
    length -= count;
  }
}

void inherit(Packet* made, Packet* original) {
  meta(made) = meta(original);
  stamp(made, original->port, time_of(original));
  made->packet_type = original->packet_type;
  made->vlan_tci = original->vlan_tci;
  made->vlan_tci_outer = original->vlan_tci_outer;
  made->ol_flags = original->ol_flags & own_flags;
}

Packet* rewritten_copy(Packet* packet, Bytes front, std::size_t from, std::size_t to) {
  Packet* const made = make_packet(packet->pool, front);
  if (made == nullptr) return nullptr;
  std::size_t start = 0;
  for (const Packet* part = packet; start < to; start += part->data_len, part = part->next) {
    const std::size_t low = std::max(from, start);
    const std::size_t high = std::min(to, start + part->data_len);
    if (low < high && !append(made, {data(part) + (low - start), high - low})) {
      free_packet(made);
      return nullptr;
    }
  }
  inherit(made, packet);
  return made;
}

bool rewrite(Packet*& packet, Bytes front, std::size_t from, std::size_t to) {
  const std::size_t trimmed = packet->pkt_len - to;
  if (is_editable(packet) && from < packet->data_len && front.size() <= packet->data_off + from &&
      (trimmed == 0 || packet->nb_segs == 1)) {
    packet->data_off = packet->data_off + from - front.size();
    packet->data_len = packet->data_len + front.size() - from - trimmed;
    packet->pkt_len = front.size() + to - from;
    std::copy(front.begin(), front.end(), data(packet));
  } else {
    Packet* const made = rewritten_copy(packet, front, from, to);
    if (made == nullptr) return false;
    free_packet(packet);
    packet = made;
  }
  packet->ol_flags &= ~is_cooked;
  return true;
}

MutableBytes Linearizer::copy(const Packet* packet) {
  const std::size_t length = std::min<std::size_t>(packet->pkt_len, max_frame_size);
  copy_bytes(packet, length, buffer_.data());
  return {buffer_.data(), length};
}

Bytes Linearizer::view_as_cooked(Packet* packet) {
  const CookedHeader& header = meta(packet).cooked;
  const std::size_t longer = header.size - ethernet_header_size;
  copy_bytes(packet, packet->pkt_len, &buffer_[longer]);
  std::copy_n(header.bytes.begin(), header.size, buffer_.begin());
  return {buffer_.data(), longer + packet->pkt_len};
}

void Linearizer::walk(Packet* packet, Headers& headers) {
  parse_deep(first_segment(packet), wire_length(packet), headers);
  if (headers.ran_out && packet->nb_segs > 1)
    parse_deep(copy(packet), wire_length(packet), headers);
}

}  // namespace ringpipe
