#include "stages/pcap/input_stream.hpp"

#include <stdexcept>
#include <string>

#include <zlib.h>

namespace ringpipe::pcap {
namespace {

// Small enough for what was read to be in the cache still when it is copied on.
constexpr std::size_t read_size = std::size_t{128} << 10;

class Inflater {
 public:
  Inflater(ReadFunction read, Bytes start)
      : read_(std::move(read)), input_(start.begin(), start.end()) {
    constexpr int gzip_window = 15 + 16;
    input_.resize(std::max(read_size, start.size()));
    stream_.next_in = input_.data();
    stream_.avail_in = start.size();
    if (inflateInit2(&stream_, gzip_window) != Z_OK) throw std::bad_alloc();
  }
  Inflater(const Inflater&) = delete;
  Inflater& operator=(const Inflater&) = delete;
  ~Inflater() { inflateEnd(&stream_); }

  // What was inflated before a fault is delivered first.
  std::optional<std::size_t> read(MutableBytes room) {
    stream_.next_out = room.data();
    stream_.avail_out = room.size();
    while (stream_.avail_out == room.size()) {
      if (!fault_.empty()) throw std::runtime_error(fault_);
      if (stream_.avail_in == 0 && !output_pending_) {
        const std::optional<std::size_t> count = read_(input_);
        if (count == 0 && !between_members_)
          throw std::runtime_error("cut off inside its gzip data");
        if (count.value_or(0) == 0) return count;
        stream_.next_in = input_.data();
        stream_.avail_in = *count;
      }
      step();
    }
    return room.size() - stream_.avail_out;
  }

 private:
  void step() {
    // Tape and some archivers pad a file with zeros.
    for (; between_members_ && stream_.avail_in != 0 && *stream_.next_in == 0; --stream_.avail_in) {
      ++stream_.next_in;
    }
    if (between_members_ && stream_.avail_in == 0) return;
    const int status = inflate(&stream_, Z_NO_FLUSH);
    between_members_ = status == Z_STREAM_END;
    output_pending_ = !between_members_ && stream_.avail_out == 0;
    if (between_members_) {
      inflateReset(&stream_);
    } else if (status != Z_OK && status != Z_BUF_ERROR) {
      fault_ =
          std::string{"damaged gzip data: "} + (stream_.msg != nullptr ? stream_.msg : "unknown");
    }
  }

  ReadFunction read_;
  std::vector<std::uint8_t> input_;
  z_stream stream_{};
  bool between_members_ = false;
  bool output_pending_ = false;
  std::string fault_;
};

}  // namespace

bool InputStream::refill(std::size_t count) {
  std::memmove(buffer_.get(), data(), size());
  end_ -= begin_;
  begin_ = 0;
  while ((end_ < count || !sniffed_) && !ended_) {
    const std::optional<std::size_t> read =
        read_({buffer_.get() + end_, std::max(count, read_size) - end_});
    if (!read) return false;
    ended_ = *read == 0;
    end_ += *read;
    if (!sniffed_ && end_ >= 2) inflate_if_gzip();
  }
  return end_ >= count;
}

void InputStream::inflate_if_gzip() {
  sniffed_ = true;
  if (load_be16(data()) != 0x1f8b) return;
  const auto inflater = std::make_shared<Inflater>(std::move(read_), Bytes{data(), size()});
  read_ = [inflater](MutableBytes room) { return inflater->read(room); };
  end_ = 0;
}

}  // namespace ringpipe::pcap
