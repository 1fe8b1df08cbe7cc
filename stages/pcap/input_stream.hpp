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

// Makes the next read start at this offset.
using SeekFunction = std::function<void(std::uint64_t)>;

class InputStream {
 public:
  static constexpr std::size_t largest_request = std::size_t{16} << 20;

  static constexpr std::size_t most_read = std::size_t{128} << 10;  // so that it stays in the cache

  explicit InputStream(ReadFunction read, SeekFunction seek = {})
      : read_(std::move(read)), seek_(std::move(seek)) {}

  // True once `count` bytes are at hand. It may move them. Throws std::runtime_error.
  bool has(std::size_t count) { return end_ - begin_ >= count || refill(count); }
  [[nodiscard]] const std::uint8_t* data() const { return buffer_.data() + begin_; }
  [[nodiscard]] std::size_t size() const { return end_ - begin_; }
  void consume(std::size_t count) { begin_ += count; }
  // The offset of `data`, among the bytes as they are after decompression.
  [[nodiscard]] std::uint64_t position() const { return buffer_position_ + begin_; }
  // Compressed bytes are passed over by reading them, so there it cannot go back. Throws
  // std::runtime_error.
  void seek(std::uint64_t offset);
  // Reads what is at hand again, since the end of a file that is being written can change.
  void forget_buffered();
  [[nodiscard]] bool is_compressed() const { return is_compressed_; }
  // No more will come than is at hand.
  [[nodiscard]] bool ended() const { return ended_; }

 private:
  bool refill(std::size_t count);
  void decompress_if_needed();

  ReadFunction read_;
  SeekFunction seek_;
  std::uint64_t buffer_position_ = 0;
  std::size_t read_size_ = most_read;
  bool is_compressed_ = false;
  std::vector<std::uint8_t> buffer_;
  std::size_t begin_ = 0;
  std::size_t end_ = 0;
  bool sniffed_ = false;
  bool ended_ = false;
};

}  // namespace ringpipe::pcap
