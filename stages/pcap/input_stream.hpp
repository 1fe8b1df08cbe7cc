// Buffered bytes from a file or a pipe, decompressed if they need it. It never waits for a pipe.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "stages/packet/bytes.hpp"

namespace ringpipe::pcap {

// Fills a prefix of its argument and returns the length: 0 at the end, none if nothing is ready.
using ReadFunction = std::function<std::optional<std::size_t>(MutableBytes)>;

class InputStream {
 public:
  static constexpr std::size_t largest_request = std::size_t{16} << 20;

  explicit InputStream(ReadFunction read) : read_(std::move(read)) {}

  // True once `count` bytes are at hand. It may move them. Throws std::runtime_error.
  bool has(std::size_t count) { return end_ - begin_ >= count || refill(count); }
  [[nodiscard]] const std::uint8_t* data() const { return buffer_.data() + begin_; }
  [[nodiscard]] std::size_t size() const { return end_ - begin_; }
  void consume(std::size_t count) { begin_ += count; }
  // No more will come than is at hand.
  [[nodiscard]] bool ended() const { return ended_; }

 private:
  bool refill(std::size_t count);
  void decompress_if_needed();

  ReadFunction read_;
  std::vector<std::uint8_t> buffer_;
  std::size_t begin_ = 0;
  std::size_t end_ = 0;
  bool sniffed_ = false;
  bool ended_ = false;
};

}  // namespace ringpipe::pcap
