// Any bytes as a frame: nothing reads outside them, and the offsets that actions trust are inside.
#include <cstdlib>
#include <vector>

#include <arpa/inet.h>

#include "stages/packet/community_id.hpp"
#include "stages/packet/parser.hpp"
#include "stages/packet/segmenter.hpp"
#include "stages/packet/tcp_frame.hpp"
#include "stages/ports/interface/sighting.hpp"

#include "tests/unit/same_headers.hpp"

namespace ringpipe {
namespace {

void require(bool holds) { holds ? void() : std::abort(); }

// What is counted by arithmetic must be what cutting would give.
void compare_segments(Bytes frame) {
  Headers headers;
  if (!parse_plain(frame, headers) || headers.network_end != frame.size()) return;
  const std::optional<TcpFrame> counted = TcpFrame::of(frame, headers, 100);
  std::vector<std::uint8_t> copy{frame.begin(), frame.end()};
  auto segmenter = Segmenter::of(copy, layer("tcp"), 0, 100);
  if (!counted || !segmenter) return;
  require(segmenter->remaining() == counted->segments);
  for (std::uint32_t segment = 0; segment < counted->segments; ++segment)
    require(segmenter->next().payload.size() == counted->length_of(segment));
}

void sight_in_ring(Bytes frame) {
  tpacket3_hdr entry{};
  entry.tp_snaplen = frame.size();
  entry.tp_net = entry.tp_mac = sizeof entry + 16;
  std::vector<std::uint8_t> ring(entry.tp_mac + frame.size());
  store(ring.data(), entry);
  std::ranges::copy(frame, ring.begin() + entry.tp_mac);
  for (const std::uint16_t hardware : {ARPHRD_ETHER, ARPHRD_NONE}) {
    ReceiveRing::Frame in_ring{reinterpret_cast<const tpacket3_hdr*>(ring.data())};
    in_ring.source.sll_hatype = hardware;
    in_ring.source.sll_protocol = htons(ethertype::ipv4);
    const Sighting seen{in_ring, 1};
    require(!seen.is_ip || seen.src.family == seen.dst.family);
  }
}

}  // namespace
}  // namespace ringpipe

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using namespace ringpipe;
  const Bytes frame{data, size};
  compare_segments(frame);
  sight_in_ring(frame);
  for (const std::size_t cut : {0, 100, 70000}) {
    Headers deep;
    Headers plain;
    parse_deep(frame, size + cut, deep);
    require(deep.network <= size && deep.network_end <= size + cut);
    if (deep.is_wrapped) {
      std::size_t kept_from = deep.frame.begin;
      for (const InnerFrame::Span tags :
           std::span{deep.frame.switch_tags}.first(deep.frame.switch_tag_count)) {
        require(kept_from <= tags.begin && tags.begin < tags.end);
        kept_from = tags.end;
      }
      require(kept_from <= size && kept_from <= deep.frame.end && deep.frame.end <= size + cut);
      require(deep.frame.dst_mac + 6U <= size && deep.frame.src_mac + 6U <= size);
    }
    require(deep.network_end != 0 ||
            (deep.network <= deep.content_end && deep.content_end <= size + cut));
    tunnel_in_udp_payload(frame, size + cut);
    require(deep.network_end == 0 ||
            deep.network + 20U <= std::min<std::size_t>(deep.network_end, size));
    require(!parse_plain(frame, plain) ||
            (plain.outer == deep.outer && static_cast<HeaderSummary&>(plain) == deep));
    Headers common;
    require(!parse_common(frame, size + cut, common) || test::says_the_same(common, deep));
    community_id(deep);
    const InnerPacket inner = deep.inner_packet();
    require(deep.conversation().family == Family::none ||
            (inner.begin < size && inner.payload <= size));
  }
  std::vector<std::uint8_t> merged{frame.begin(), frame.end()};
  for (auto segmenter = Segmenter::to_fit(merged, 200); segmenter && segmenter->remaining() != 0;) {
    const Segmenter::Segment segment = segmenter->next();
    require(segment.headers.size() + segment.payload.size() <= 200);
  }
  // The kernel may give any offset for the transport header, or none.
  for (const Layer protocol : {layer("tcp"), layer("udp")}) {
    for (const std::size_t transport : {0, size == 0 ? 0 : int{data[0]}}) {
      std::vector<std::uint8_t> copy{frame.begin(), frame.end()};
      auto segmenter = Segmenter::of(copy, protocol, transport, 100);
      while (segmenter && segmenter->remaining() != 0)
        require(segmenter->next().payload.size() <= 100);
    }
  }
  return 0;
}
