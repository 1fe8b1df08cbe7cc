// Replaces the addresses in a frame, and says how much of it may leave. It fails closed: a byte
// leaves only if it lies in a header that is understood, or in a payload that was asked for. It
// needs nothing of DPDK, and is for one thread.
#pragma once

#include "stages/anonymize/address_cache.hpp"
#include "stages/anonymize/fragment_memory.hpp"
#include "stages/packet/headers.hpp"

namespace ringpipe::anonymize {

enum class Payload { cut, keep };

class Anonymizer {
 public:
  explicit Anonymizer(AddressMap map, Payload payload = Payload::cut)
      : addresses_(std::move(map)), payload_(payload) {}

  // Returns how many of the frame's first bytes may leave, or 0 if it must be dropped. The rest
  // still holds real addresses. It allocates nothing.
  [[nodiscard]] std::size_t rewrite(MutableBytes frame, std::size_t wire_length);

  // The same without any short path, for the fuzzer to compare.
  [[nodiscard]] std::size_t rewrite_slowly(MutableBytes frame, std::size_t wire_length) {
    fragments_.count_packet();
    return walk_layers(frame, wire_length);
  }

  // Returns what may leave, in a buffer that lasts until the next call and may have to grow.
  [[nodiscard]] Bytes copy(Bytes frame, std::size_t wire_length) {
    copy_.assign(frame.begin(), frame.end());
    return Bytes{copy_}.first(rewrite(copy_, wire_length));
  }

  [[nodiscard]] const AddressMap& map() const { return addresses_.map(); }

 private:
  class Walk;

  std::size_t walk_plain(MutableBytes frame, std::size_t wire_length);
  std::size_t walk_layers(MutableBytes frame, std::size_t wire_length);

  Headers headers_;
  AddressCache addresses_;
  FragmentMemory fragments_;
  Payload payload_;
  std::vector<std::uint8_t> copy_;
};

}  // namespace ringpipe::anonymize
