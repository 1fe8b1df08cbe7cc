#include "stages/packet/segmenter.hpp"

#include <algorithm>

#include <rte_hash_crc.h>

namespace ringpipe {
namespace {

constexpr std::size_t sctp_checksum = 8;

Trace trace_of(Bytes frame) {
  Headers headers;
  Trace trace;
  parse_deep(frame, frame.size(), headers, &trace);
  return trace;
}

// Linux marks an IPv6 super-frame over 64 KB with a jumbo option, which its packets do not carry.
MutableBytes without_jumbo_option(MutableBytes frame, const Trace& trace) {
  constexpr std::uint32_t jumbo_option = 0x00c204;
  for (const Trace::Step& step : trace.steps()) {
    std::uint8_t* const ip = frame.data() + step.offset;
    if (step.layer != Layer::ipv6 || step.offset + 48 > frame.size() || load_be16(ip + 4) != 0 ||
        ip[6] != ip_protocol::hop_by_hop || (load_be32(ip + 40) & 0xffffff) != jumbo_option) {
      continue;
    }
    ip[6] = ip[40];
    std::memmove(frame.data() + 8, frame.data(), step.offset + 40);
    return frame.subspan(8);
  }
  return frame;
}

// The innermost header of `protocol` whose payload is the rest of the frame, or 0.
std::size_t find_transport(Bytes frame, const Trace& trace, Layer protocol) {
  std::size_t found = 0;
  for (const Trace::Step& step : trace.steps()) {
    if (step.layer != protocol || step.offset + 8 > frame.size()) continue;
    if (protocol == Layer::tcp || step.offset + load_be16(&frame[step.offset + 4]) == frame.size())
      found = step.offset;
  }
  return found;
}

// Ends the trace with the transport header. In a tunnel that the parser does not know, such as
// VXLAN on a port of its own, that takes finding the IP header in front of it.
bool end_at_transport(Trace& trace, Bytes frame, Layer protocol, std::size_t transport) {
  if (transport == 0 || transport >= frame.size()) return false;
  trace.cut_at(transport + 1);
  if (trace.steps().back().offset == transport) return trace.steps().back().layer == protocol;
  for (std::size_t size = 20; size <= 60 && size < transport; size += 4) {
    const Bytes ip = frame.subspan(transport - size);
    const bool ipv4 = ip[0] == 0x40 + size / 4 && load_be16(&ip[2]) == ip.size();
    if (!ipv4 && (size != 40 || ip[0] >> 4 != 6 || load_be16(&ip[4]) != ip.size() - size)) continue;
    trace.cut_at(transport - size);
    trace.add(ipv4 ? Layer::ipv4 : Layer::ipv6, transport - size);
    trace.add(protocol, transport);
    return trace.steps().back().offset == transport;
  }
  return false;
}

}  // namespace

void finish_checksum(MutableBytes frame, std::size_t start, std::size_t offset) {
  if (start + offset + (offset == sctp_checksum ? 4 : 2) > frame.size()) return;
  const MutableBytes covered = frame.subspan(start);
  if (offset == sctp_checksum) {
    store<std::uint32_t>(&covered[offset], 0);
    store<std::uint32_t>(&covered[offset], ~rte_hash_crc(covered.data(), covered.size(), ~0U));
    return;
  }
  // The field already holds the sum of the pseudo-header.
  const Checksum sum = Checksum{}.add(covered);
  offset == udp_checksum_offset ? sum.store_nonzero_at(&covered[offset])
                                : sum.store_at(&covered[offset]);
}

std::optional<Segmenter> Segmenter::of(MutableBytes frame, Layer protocol, std::size_t transport,
                                       std::size_t payload_size) {
  Segmenter made;
  made.trace_ = trace_of(frame);
  made.frame_ = without_jumbo_option(frame, made.trace_);
  if (made.frame_.size() != frame.size()) {
    made.trace_ = trace_of(made.frame_);
    transport -= std::min<std::size_t>(transport, 8);
  }
  if (transport == 0) transport = find_transport(made.frame_, made.trace_, protocol);
  if (!end_at_transport(made.trace_, made.frame_, protocol, transport)) return std::nullopt;
  made.transport_step_ = made.trace_.steps().size() - 1;
  made.header_size_ = transport + (protocol == Layer::tcp ? 20 : 8);
  if (protocol == Layer::tcp && made.header_size_ <= made.frame_.size())
    made.header_size_ = transport + std::max<std::size_t>(made.frame_[transport + 12] >> 4, 5) * 4;
  if (made.header_size_ > made.headers_.size() || made.header_size_ >= made.frame_.size() ||
      made.header_size_ + payload_size > 0xffff) {
    return std::nullopt;
  }
  made.payload_size_ = payload_size;
  made.count_ = (made.frame_.size() - made.header_size_ + payload_size - 1) / payload_size;
  return made;
}

Segmenter::Segment Segmenter::next() {
  const Bytes rest = frame_.subspan(header_size_ + index_ * payload_size_);
  const Bytes payload = rest.first(std::min(rest.size(), payload_size_));
  std::copy_n(frame_.begin(), header_size_, headers_.begin());
  // Innermost first, since a tunnel's checksum covers the headers inside it.
  for (std::size_t step = transport_step_; step > 0; --step) fix_layer(step, payload);
  ++index_;
  return {{headers_.data(), header_size_}, payload};
}

Checksum Segmenter::sum_from(std::size_t offset, Bytes payload) const {
  return Checksum{}.add({&headers_[offset], header_size_ - offset}).add(payload);
}

void Segmenter::fix_transport(std::size_t step, Bytes payload) {
  const std::size_t offset = trace_.steps()[step].offset;
  const std::uint8_t* const ip = &headers_[trace_.steps()[step - 1].offset];
  std::uint8_t* const header = &headers_[offset];
  const std::size_t length = header_size_ - offset + payload.size();
  if (trace_.steps()[step].layer == Layer::tcp) {
    constexpr std::uint8_t fin_and_push = 0x09;
    constexpr std::uint8_t window_reduced = 0x80;
    store_be32(header + 4, load_be32(header + 4) + index_ * payload_size_);
    if (remaining() > 1) header[13] &= ~fin_and_push;
    if (index_ > 0) header[13] &= ~window_reduced;
    store_be16(header + tcp_checksum_offset, 0);
    sum_from(offset, payload)
        .add_pseudo_header(ip, ip_protocol::tcp, length)
        .store_at(header + tcp_checksum_offset);
    return;
  }
  store_be16(header + 4, length);
  if (step != transport_step_ && load_be16(header + udp_checksum_offset) == 0) return;
  store_be16(header + udp_checksum_offset, 0);
  sum_from(offset, payload)
      .add_pseudo_header(ip, ip_protocol::udp, length)
      .store_nonzero_at(header + udp_checksum_offset);
}

void Segmenter::fix_layer(std::size_t step, Bytes payload) {
  const std::size_t offset = trace_.steps()[step].offset;
  std::uint8_t* const header = &headers_[offset];
  const std::size_t length = header_size_ - offset + payload.size();
  switch (trace_.steps()[step].layer) {
    case Layer::tcp:
    case Layer::udp: return fix_transport(step, payload);
    case Layer::ipv4:
      store_be16(header + 2, length);
      store_be16(header + 4, load_be16(header + 4) + index_);
      return set_ipv4_checksum(header);
    case Layer::ipv6: return store_be16(header + 4, length - 40);
    case Layer::pppoe: return store_be16(header + 4, length - 6);
    case Layer::gtp: return store_be16(header + 2, length - 8);
    case Layer::gre:
      if ((header[0] & 0x80) == 0) return;
      store_be16(header + 4, 0);
      return sum_from(offset, payload).store_at(header + 4);
    default: return;
  }
}

}  // namespace ringpipe
