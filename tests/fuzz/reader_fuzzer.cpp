// Any bytes as a capture file: the same packets and the same error, whole or trickling from a pipe.
#include <cstdlib>
#include <stdexcept>

#include "stages/pcap/reader.hpp"

namespace {

using namespace ringpipe;

std::string digest(Bytes file, std::size_t piece) {
  bool pause = false;
  const auto read = [&](MutableBytes room) -> std::optional<std::size_t> {
    pause = !pause;
    if (pause) return std::nullopt;
    const std::size_t count = std::min({piece, room.size(), file.size()});
    std::copy_n(file.begin(), count, room.begin());
    file = file.subspan(count);
    return count;
  };
  pcap::Reader reader{read, [](std::uint32_t /*link_type*/) {}};
  std::string seen;
  try {
    pcap::Record record;
    for (pcap::Reader::Status status{};
         (status = reader.next(record)) != pcap::Reader::Status::ended;) {
      if (status != pcap::Reader::Status::packet) continue;
      if (record.front.size() + record.rest.size() > max_frame_size) std::abort();
      seen.append(record.front.begin(), record.front.end())
          .append(record.rest.begin(), record.rest.end());
      seen += std::to_string(record.time + record.cut);
    }
  } catch (const std::runtime_error& error) {
    seen += error.what();
  }
  return seen;
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  if (digest({data, size}, size) != digest({data, size}, 37)) std::abort();
  return 0;
}
