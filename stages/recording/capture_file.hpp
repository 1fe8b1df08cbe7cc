// The file that a recorder appends to. Large writes can go past the page cache, which would cost
// more CPU than all the rest of recording, and push out what other programs have there.
#pragma once

#include "stages/base/descriptor.hpp"
#include "stages/pcap/chunk_writer.hpp"

namespace ringpipe::recording {

class CaptureFile {
 public:
  static constexpr std::size_t alignment = pcap::Chunk::alignment;

  // Fills the start of `room` with a block that leads from the file's offset `end` to an aligned
  // one, and returns its size. That is 0 if none is needed, and less than twice the alignment.
  static std::size_t pad(std::uint64_t end, MutableBytes room);

  // False, with errno set, if it cannot be made.
  bool create(int folder, const std::string& name);
  void close() { file_ = {}; }
  explicit operator bool() const { return static_cast<bool>(file_); }

  [[nodiscard]] bool is_deleted() const;
  // False once the file system has refused that.
  [[nodiscard]] bool may_bypass_cache() const { return may_bypass_cache_; }
  // Returns how many bytes went in, with errno set if that is not all. To bypass the cache, their
  // address, their size and the file's size must be aligned.
  std::size_t append(Bytes bytes, bool bypasses_cache);
  bool truncate(std::uint64_t size) {
    return ftruncate(file_.get(), static_cast<off_t>(size)) == 0;
  }

 private:
  void set_direct(bool is_direct);

  Descriptor file_;
  bool is_direct_ = false, may_bypass_cache_ = true;
};

}  // namespace ringpipe::recording
