// Any bytes as a TCP stream: a hello has the same name whole and in segments that come in reverse,
// and an echo of the stream hides nothing.
#include <cstdlib>
#include <string>

#include "stages/flows/encryption.hpp"
#include "stages/flows/hello_collector.hpp"
#include "stages/packet/protocols.hpp"

namespace {

ringpipe::Arrival arrival_of(ringpipe::Bytes payload, std::uint32_t position) {
  const auto size = static_cast<std::uint32_t>(payload.size());
  return {.position = position, .end = size, .length = size};
}

// Both sides send the stream, as a client and an echo do. That must never pass for encryption.
void check_echo(ringpipe::Bytes stream, std::size_t piece) {
  using namespace ringpipe;
  Encryption over_tcp{}, over_udp{};
  const FlowKey udp{.dst_port = Be16{4500}, .proto = ip_protocol::udp};
  for (std::size_t at = 0; at < stream.size(); at += piece) {
    const Bytes part = stream.subspan(at, std::min(piece, stream.size() - at));
    const Arrival arrival = arrival_of(part, 1 + at);
    for (const std::size_t side : {0, 1}) {
      if (over_tcp.add_segment(side, arrival, part, 1 + at + side * part.size()) ||
          over_udp.add_datagram(side, udp, arrival, part))
        std::abort();
    }
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using namespace ringpipe;
  static HelloCollector collector{false};
  static HelloBytes message;
  const Bytes stream{data, size};
  const std::string whole{may_start_hello(stream) ? read_hello_records(stream, message).name : ""};

  for (const bool reversed : {false, true}) {
    const std::size_t piece = reversed ? size / 8 + 6 : 61;
    const std::size_t count = (size + piece - 1) / piece;
    const std::uint32_t start = 0xffffff00 + size;
    static FlowEntry flow;
    flow = {};
    flow.key.proto = ip_protocol::tcp;
    flow.hello_looks = HelloCollector::looks_per_flow;
    std::string found;
    bool is_ambiguous = false;
    for (std::size_t i = 0; i < count && flow.hello_looks != 0; ++i) {
      const std::size_t at = (reversed ? count - 1 - i : i) * piece;
      const Bytes segment = stream.subspan(at, std::min(piece, size - at));
      is_ambiguous =
          is_ambiguous || (at != 0 && may_start_hello(segment)) || preamble_size(segment) != 0;
      found = collector.add_tcp(flow, false, arrival_of(segment, start + at), segment);
    }
    if (flow.hello_looks != 0) found = collector.finish(flow);
    if (!is_ambiguous && found != whole) std::abort();
  }
  for (const std::size_t piece : {7, 32, 148}) check_echo(stream, piece);
  return 0;
}
