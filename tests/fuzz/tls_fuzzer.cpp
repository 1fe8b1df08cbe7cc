// Any bytes as a TCP stream: a hello has the same name whole and in segments that come in reverse.
#include <cstdlib>
#include <string>

#include "stages/flows/hello_collector.hpp"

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
    flow.hello_looks = HelloCollector::looks_per_flow;
    std::string found;
    bool is_ambiguous = false;
    for (std::size_t i = 0; i < count && flow.hello_looks != 0; ++i) {
      const std::size_t at = (reversed ? count - 1 - i : i) * piece;
      const Bytes segment = stream.subspan(at, std::min(piece, size - at));
      is_ambiguous = is_ambiguous || (at != 0 && may_start_hello(segment));
      found = collector.add_tcp(flow, false, start + at, segment);
    }
    if (!is_ambiguous && found != whole) std::abort();
  }
  return 0;
}
