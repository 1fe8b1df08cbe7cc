#include "stages/packet/bare_segment.hpp"

#include <algorithm>

#include "stages/packet/segmenter.hpp"

namespace ringpipe {

std::optional<BareSegments> BareSegments::like(Bytes model, std::size_t wire_length) {
  BareSegments made;
  Headers headers;
  parse_deep(model, wire_length, headers, &made.trace_);
  const std::size_t ip = headers.inner_packet().begin;
  if (headers.content != Content::tcp || headers.fragment_count != 0 ||
      !headers.inner().has_ports || made.trace_.steps().back().layer != layer("tcp") ||
      ip + sizeof(wire::Ipv6) + sizeof(wire::Tcp) > made.frame_.size()) {
    return std::nullopt;
  }
  made.front_ = model.first(ip);
  made.flow_ = headers.inner();
  made.trace_.cut_at(ip);
  for (const Trace::Step& step : made.trace_.steps()) {
    if (step.layer == layer("eth")) made.macs_ = step.offset;
    if (step.layer == layer("ipv4") || step.layer == layer("ipv6")) made.macs_.reset();
  }
  const bool ipv4 = made.flow_.family == Family::ipv4;
  made.ttl_ = model[ip + (ipv4 ? offsetof(wire::Ipv4, ttl) : offsetof(wire::Ipv6, hop_limit))];
  made.trace_.add(ipv4 ? layer("ipv4") : layer("ipv6"), ip);
  made.trace_.add(layer("tcp"), ip + (ipv4 ? sizeof(wire::Ipv4) : sizeof(wire::Ipv6)));
  return made;
}

// A reply keeps the model's tunnel, whose far end is the sensor whichever way a packet went.
Bytes BareSegments::make(const Fields& fields) {
  const std::size_t transport = trace_.steps().back().offset;
  const MutableBytes frame = MutableBytes{frame_}.first(transport + sizeof(wire::Tcp));
  std::ranges::copy(front_, frame.begin());
  const FlowKey flow = fields.is_reply ? flow_.reversed() : flow_;
  if (fields.is_reply && macs_) {
    auto& ethernet = wire::at<wire::Ethernet>(frame, *macs_);
    std::swap(ethernet.src, ethernet.dst);
  }
  wire::put_ip_header(frame, front_.size(), flow.family == Family::ipv6, flow.src, flow.dst,
                      ip_protocol::tcp, ttl_);
  auto& tcp = wire::at<wire::Tcp>(frame, transport) = {};
  tcp.ports.src = flow.src_port.value();
  tcp.ports.dst = flow.dst_port.value();
  tcp.sequence = fields.sequence;
  tcp.acknowledgement = fields.acknowledgement;
  tcp.size_and_reserved = sizeof tcp / 4 * 16;
  tcp.flags = fields.flags;
  tcp.window = (fields.flags & wire::Tcp::reset) != 0 ? 0 : 0xffff;
  set_lengths_and_checksums(frame, trace_, {});
  return frame;
}

}  // namespace ringpipe
