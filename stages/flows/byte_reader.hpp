// Reads the length-prefixed fields of TLS and QUIC. Past the end it gives zeros, and remembers.
#pragma once

#include "stages/packet/bytes.hpp"

namespace ringpipe {

class ByteReader {
 public:
  explicit ByteReader(Bytes bytes) : rest_(bytes) {}

  Bytes take(std::uint64_t count) {
    ran_out_ = ran_out_ || count > rest_.size();
    const Bytes taken = ran_out_ ? Bytes{} : rest_.first(count);
    rest_ = ran_out_ ? Bytes{} : rest_.subspan(count);
    return taken;
  }

  std::uint64_t number(std::size_t size) {
    std::uint64_t value = 0;
    for (const std::uint8_t byte : take(size)) value = value << 8 | byte;
    return value;
  }

  // What follows a length of `size` bytes.
  Bytes vector(std::size_t size) { return take(number(size)); }

  // QUIC's variable-length integer, whose first two bits give its size.
  std::uint64_t varint() {
    const std::uint64_t first = number(1);
    const std::size_t more = (std::size_t{1} << (first >> 6)) - 1;
    return (first & 0x3f) << 8 * more | number(more);
  }

  [[nodiscard]] Bytes rest() const { return rest_; }
  [[nodiscard]] bool ran_out() const { return ran_out_; }

 private:
  Bytes rest_;
  bool ran_out_ = false;
};

}  // namespace ringpipe
