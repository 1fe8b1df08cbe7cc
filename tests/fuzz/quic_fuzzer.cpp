// Any bytes as a QUIC datagram and, since hardly any pass its authentication, as its plain frames.
#include <cstdlib>

#include "stages/flows/hello_collector.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using namespace ringpipe;
  static HelloCollector collector{false};
  static FlowEntry flow;
  flow = {};
  flow.hello_looks = HelloCollector::looks_per_flow;
  for (int copy = 0; copy < 2 && flow.hello_looks != 0; ++copy)
    collector.add_udp(flow, {data, size}, 0);
  for (std::size_t half = 2; half-- != 0 && flow.hello_looks != 0;)
    collector.add_udp_fragment(flow, 1, half * (size / 2),
                               Bytes{data, size}.subspan(half * (size / 2), size / 2), 0);
  collector.finish(flow);

  ByteReader frames{{data, size}};
  while (const std::optional<quic::CryptoFrame> frame = quic::next_crypto_frame(frames)) {
    if (read_hello(frame->bytes).name.size() > frame->bytes.size()) std::abort();
  }
  return 0;
}
