// Any bytes as a capture file: the same packets and the same error, whole or trickling from a pipe.
#include <cstdlib>
#include <stdexcept>

#include "stages/pcap/reader.hpp"

namespace {

using namespace ringpipe;

constexpr std::size_t most_bytes = 1 << 20;

std::optional<std::string> digest(Bytes file, std::size_t piece) {
  bool pause = false;
  const auto read = [&](MutableBytes room) -> std::optional<std::size_t> {
    pause = !pause;
    if (pause) return std::nullopt;
    const std::size_t count = std::min({piece, room.size(), file.size()});
    std::copy_n(file.begin(), count, room.begin());
    file = file.subspan(count);
    return count;
  };
  pcap::Annotations annotations;
  pcap::Reader reader{read, [](std::uint32_t /*link_type*/) {}, &annotations};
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
      // A few bytes can expand to gigabytes.
      if (seen.size() > most_bytes) return seen;
    }
  } catch (const std::runtime_error& error) {
    // A decompressor may notice damage sooner when it is given more at once.
    if (std::string_view{error.what()}.find(" data: ") != std::string_view::npos)
      return std::nullopt;
    seen += error.what();
  }
  pcap::Annotations::Encoded kept = annotations.file_comments();
  std::size_t next_block = 0;
  annotations.append_blocks(next_block, kept);
  return seen.append(kept.begin(), kept.end()) + annotations.lost(false);
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::optional<std::string> whole = digest({data, size}, size);
  const std::optional<std::string> trickled = digest({data, size}, 37);
  if (whole && trickled && whole != trickled) std::abort();
  return 0;
}
