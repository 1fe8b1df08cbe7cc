#include "stages/pcap/input_stream.hpp"

#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include "stages/pcap/compression.hpp"

namespace ringpipe::pcap {
namespace {

class Decompressor {
 public:
  Decompressor(const Compression& compression, ReadFunction read, Bytes start)
      : compression_(compression), read_(std::move(read)), buffer_(start.begin(), start.end()) {
    buffer_.resize(std::max(InputStream::most_read, start.size()));
    input_ = Bytes{buffer_}.first(start.size());
  }

  // What was decompressed before a fault is delivered first.
  std::optional<std::size_t> read(MutableBytes room) {
    MutableBytes rest = room;
    while (rest.size() == room.size()) {
      if (!fault_.empty()) throw std::runtime_error(fault_);
      if (input_.empty() && !output_pending_) {
        const std::optional<std::size_t> count = read_(buffer_);
        if (count == 0 && decoder_)
          throw std::runtime_error(fmt::format("cut off inside its {} data", compression_.name));
        if (count.value_or(0) == 0) return count;
        input_ = Bytes{buffer_}.first(*count);
      }
      step(rest);
    }
    return room.size() - rest.size();
  }

 private:
  void step(MutableBytes& room) {
    // Tape and some archivers pad a file with zeros.
    while (!decoder_ && !input_.empty() && input_.front() == 0) input_ = input_.subspan(1);
    if (!decoder_ && input_.empty()) return;
    if (!decoder_) decoder_ = compression_.decoder();
    try {
      const std::size_t before = room.size();
      if (decoder_->step(input_, room)) decoder_.reset();
      output_pending_ = decoder_ && room.size() != before;
    } catch (const std::runtime_error& error) {
      fault_ = fmt::format("damaged {} data: {}", compression_.name, error.what());
    }
  }

  const Compression& compression_;
  ReadFunction read_;
  std::vector<std::uint8_t> buffer_;
  Bytes input_;
  std::unique_ptr<Decoder> decoder_;  // null between members
  bool output_pending_ = false;
  std::string fault_;
};

}  // namespace

bool InputStream::refill(std::size_t count) {
  std::copy(buffer_.begin() + static_cast<std::ptrdiff_t>(begin_),
            buffer_.begin() + static_cast<std::ptrdiff_t>(end_), buffer_.begin());
  end_ -= begin_;
  buffer_position_ += std::exchange(begin_, 0);
  const std::size_t wanted = std::max(count, read_size_);
  read_size_ = std::min(2 * read_size_, most_read);
  if (buffer_.size() < wanted) buffer_.resize(wanted);
  while ((end_ < count || !sniffed_) && !ended_) {
    const std::optional<std::size_t> read = read_({&buffer_[end_], wanted - end_});
    if (!read) return false;
    ended_ = *read == 0;
    end_ += *read;
    if (!sniffed_ && end_ >= longest_magic) decompress_if_needed();
  }
  return end_ >= count;
}

void InputStream::seek(std::uint64_t offset) {
  constexpr std::size_t least_read = 2048;
  const auto is_at_hand = [&] {
    return offset >= buffer_position_ && offset <= buffer_position_ + end_;
  };
  while (is_compressed_ && offset > buffer_position_ + end_ && !ended_) {
    begin_ = end_;
    refill(1);
  }
  if (is_at_hand()) {
    begin_ = offset - buffer_position_;
    return;
  }
  if (is_compressed_ || !seek_) throw std::runtime_error("it is shorter than its index says");
  // Packets that lie far apart are read one by one, and those that lie close in growing runs.
  if (offset - (buffer_position_ + end_) > least_read * 8) read_size_ = least_read;
  seek_(buffer_position_ = offset);
  begin_ = end_ = 0;
  ended_ = false;
}

void InputStream::forget_buffered() {
  if (is_compressed_ || !seek_) return;
  end_ = begin_;
  seek_(position());
}

void InputStream::decompress_if_needed() {
  sniffed_ = true;
  const Compression* const compression = compression_by_content({data(), size()});
  if (compression == nullptr) return;
  is_compressed_ = true;
  const auto decompressor =
      std::make_shared<Decompressor>(*compression, std::move(read_), Bytes{data(), size()});
  read_ = [decompressor](MutableBytes room) { return decompressor->read(room); };
  end_ = 0;
}

}  // namespace ringpipe::pcap
