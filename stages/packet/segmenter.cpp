#include "stages/packet/segmenter.hpp"

#include <algorithm>

#include <rte_hash_crc.h>

namespace ringpipe {
namespace {

constexpr std::size_t sctp_checksum_offset = 8;

Trace trace_of(Bytes frame) {
  Headers headers;
  Trace trace;
  parse_deep(frame, frame.size(), headers, &trace);
  return trace;
}

struct JumboOption {
  std::uint8_t next_header;
  wire::U24 units_kind_and_size;
  wire::U32 length;
};

// Linux marks an IPv6 super-frame over 64 KB with a jumbo option, which its packets do not carry.
MutableBytes without_jumbo_option(MutableBytes frame, const Trace& trace) {
  constexpr std::uint32_t jumbo = 0x00c204;
  for (const Trace::Step& step : trace.steps()) {
    const std::size_t after_ip = step.offset + sizeof(wire::Ipv6);
    const auto* const option = wire::view<JumboOption>(frame, after_ip);
    if (step.layer != layer("ipv6") || option == nullptr) continue;
    auto& ip = wire::at<wire::Ipv6>(frame, step.offset);
    if (ip.payload_length != 0 || ip.next_header != ip_protocol::hop_by_hop ||
        option->units_kind_and_size != jumbo)
      continue;
    ip.next_header = option->next_header;
    std::memmove(frame.data() + sizeof *option, frame.data(), after_ip);
    return frame.subspan(sizeof *option);
  }
  return frame;
}

// The innermost header of `protocol` whose payload is the rest of the frame, or 0.
std::size_t find_transport(Bytes frame, const Trace& trace, Layer protocol) {
  std::size_t found = 0;
  for (const Trace::Step& step : trace.steps()) {
    const auto* const udp = wire::view<wire::Udp>(frame, step.offset);
    if (step.layer != protocol || udp == nullptr) continue;
    if (protocol == layer("tcp") || step.offset + udp->length == frame.size()) found = step.offset;
  }
  return found;
}

// Ends the trace with the transport header. In a tunnel that the parser does not know, such as
// VXLAN on a port of its own, that takes finding the IP header in front of it.
bool end_at_transport(Trace& trace, Bytes frame, Layer protocol, std::size_t transport) {
  constexpr std::size_t longest_ipv4_header = 60;
  if (transport == 0 || transport >= frame.size()) return false;
  trace.cut_at(transport + 1);
  if (trace.steps().back().offset == transport) return trace.steps().back().layer == protocol;
  for (std::size_t size = sizeof(wire::Ipv4); size <= longest_ipv4_header && size < transport;
       size += 4) {
    const std::size_t ip = transport - size;
    const auto& four = *wire::view<wire::Ipv4>(frame, ip);
    const auto* const six =
        size == sizeof(wire::Ipv6) ? wire::view<wire::Ipv6>(frame, ip) : nullptr;
    const bool ipv4 =
        four.version() == 4 && four.size() == size && ip + four.length == frame.size();
    if (!ipv4 &&
        (six == nullptr || six->version() != 6 || transport + six->payload_length != frame.size()))
      continue;
    // The last header that was found must end before it.
    if (ip < trace.steps().back().offset + sizeof(wire::Udp)) return false;
    const Layer last = trace.steps().back().layer;
    if (last != layer("udp") && last != layer("gre")) return false;
    trace.add(ipv4 ? layer("ipv4") : layer("ipv6"), ip);
    trace.add(protocol, transport);
    return trace.steps().back().offset == transport;
  }
  return false;
}

}  // namespace

void finish_checksum(MutableBytes frame, std::size_t start, std::size_t offset) {
  if (start + offset + (offset == sctp_checksum_offset ? 4 : 2) > frame.size()) return;
  const MutableBytes covered = frame.subspan(start);
  if (offset == sctp_checksum_offset) {
    store<std::uint32_t>(&covered[offset], 0);
    store<std::uint32_t>(&covered[offset], ~rte_hash_crc(covered.data(), covered.size(), ~0U));
    return;
  }
  // The field already holds the sum of the pseudo-header.
  const Checksum sum = Checksum{}.add(covered);
  offset == offsetof(wire::Udp, checksum) ? sum.store_nonzero_at(&covered[offset])
                                          : sum.store_at(&covered[offset]);
}

void set_lengths_and_checksums(MutableBytes headers, const Trace& trace, Bytes payload) {
  const std::span<const Trace::Step> steps = trace.steps();
  // Innermost first, since a tunnel's checksum covers the headers inside it.
  for (std::size_t step = steps.size() - 1; step > 0; --step) {
    const Layer it = steps[step].layer;
    const std::size_t offset = steps[step].offset;
    const std::size_t length = headers.size() - offset + payload.size();
    const auto sum = [&] { return Checksum{}.add(headers.subspan(offset)).add(payload); };
    const auto addresses = [&] { return wire::addresses(headers, steps[step - 1].offset); };
    if (it == layer("tcp")) {
      auto& checksum = wire::at<wire::Tcp>(headers, offset).checksum = 0;
      sum().add_pseudo_header(addresses(), ip_protocol::tcp, length).store_at(&checksum);
    } else if (it == layer("udp")) {
      auto& udp = wire::at<wire::Udp>(headers, offset);
      udp.length = length;
      if (step + 1 != steps.size() && udp.checksum == 0) continue;
      udp.checksum = 0;
      sum()
          .add_pseudo_header(addresses(), ip_protocol::udp, length)
          .store_nonzero_at(&udp.checksum);
    } else if (it == layer("ipv4") || it == layer("ipv6")) {
      wire::set_ip_length(headers, offset, length);
    } else if (it == layer("pppoe")) {
      wire::at<wire::Pppoe>(headers, offset).length = length - sizeof(wire::Pppoe);
    } else if (it == layer("gtp")) {
      wire::at<wire::Gtp>(headers, offset).length = length - sizeof(wire::Gtp);
    } else if (it == layer("gre") &&
               wire::at<wire::Gre>(headers, offset).has(wire::Gre::checksum)) {
      auto& checksum = wire::at<wire::U16>(headers, offset + sizeof(wire::Gre)) = 0;
      sum().store_at(&checksum);
    }
  }
}

std::optional<Segmenter> Segmenter::of(MutableBytes frame, Layer protocol, std::size_t transport,
                                       std::size_t payload_size) {
  Segmenter made;
  made.trace_ = trace_of(frame);
  made.frame_ = without_jumbo_option(frame, made.trace_);
  if (made.frame_.size() != frame.size()) {
    made.trace_ = trace_of(made.frame_);
    transport -= std::min(transport, sizeof(JumboOption));
  }
  if (transport == 0) transport = find_transport(made.frame_, made.trace_, protocol);
  if (!end_at_transport(made.trace_, made.frame_, protocol, transport)) return std::nullopt;
  made.header_size_ = transport + sizeof(wire::Udp);
  if (protocol == layer("tcp")) {
    const auto* const tcp = wire::view<wire::Tcp>(made.frame_, transport);
    if (tcp == nullptr) return std::nullopt;
    made.header_size_ = transport + std::max(tcp->size(), sizeof *tcp);
  }
  if (made.header_size_ > made.headers_.size() || made.header_size_ >= made.frame_.size() ||
      made.header_size_ + payload_size > 0xffff) {
    return std::nullopt;
  }
  made.payload_size_ = payload_size;
  return made;
}

std::optional<Segmenter> Segmenter::to_fit(MutableBytes frame, std::size_t largest) {
  Headers headers;
  parse_deep(frame, frame.size(), headers);
  if (headers.content != Content::tcp || headers.fragment_count != 0) return std::nullopt;
  std::optional<Segmenter> made = of(frame.first(headers.network_end), layer("tcp"), 0, 1);
  if (!made || made->header_size_ >= largest || largest > 0xffff) return std::nullopt;
  made->payload_size_ = largest - made->header_size_;
  return made;
}

Segmenter::Segment Segmenter::next() {
  const Bytes rest = frame_.subspan(header_size_ + index_ * payload_size_);
  const Bytes payload = rest.first(std::min(rest.size(), payload_size_));
  const MutableBytes headers = MutableBytes{headers_}.first(header_size_);
  std::copy_n(frame_.begin(), header_size_, headers.begin());
  for (const Trace::Step& step : trace_.steps()) {
    if (step.layer == layer("ipv4")) {
      auto& ip = wire::at<wire::Ipv4>(headers, step.offset);
      ip.id = ip.id + index_;
    } else if (step.layer == layer("tcp")) {
      auto& tcp = wire::at<wire::Tcp>(headers, step.offset);
      tcp.sequence = tcp.sequence + index_ * payload_size_;
      if (remaining() > 1) tcp.flags &= ~(wire::Tcp::fin | wire::Tcp::push);
      if (index_ > 0) tcp.flags &= ~wire::Tcp::window_reduced;
    }
  }
  set_lengths_and_checksums(headers, trace_, payload);
  ++index_;
  return {headers, payload};
}

}  // namespace ringpipe
