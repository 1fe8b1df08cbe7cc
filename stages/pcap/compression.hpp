// gzip, zstd, lz4, xz and bzip2, each through its own library.
#pragma once

#include <memory>
#include <string_view>
#include <vector>

#include "stages/packet/bytes.hpp"

namespace ringpipe::pcap {

// Streams one member or frame, in bounded memory however far it expands.
class Decoder {
 public:
  Decoder() = default;
  Decoder(const Decoder&) = delete;
  Decoder& operator=(const Decoder&) = delete;
  virtual ~Decoder() = default;

  // Takes from the front of `input` and fills the front of `output`, and moves both on. True at the
  // member's end. Throws std::runtime_error with the cause, having moved them as far as it got.
  virtual bool step(Bytes& input, MutableBytes& output) = 0;
};

struct Compression {
  std::string_view name;
  std::string_view magic;
  std::array<std::string_view, 2> extensions;
  std::unique_ptr<Decoder> (*decoder)();
  // As one whole member. In all five formats, members that follow each other make a valid file.
  void (*encode)(Bytes plain, std::vector<std::uint8_t>& packed);
};

inline constexpr std::size_t longest_magic = 4;

// Null for what is not compressed.
const Compression* compression_by_content(Bytes start);
// Throws std::runtime_error for the name of a format that is not written, such as .zip.
const Compression* compression_by_name(std::string_view path);
// "out.pcapng" of "out.pcapng.zst".
std::string_view without_compression(std::string_view path);

}  // namespace ringpipe::pcap
