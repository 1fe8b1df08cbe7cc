#include "stages/recording/capture_file.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include "stages/pcap/format.hpp"

namespace ringpipe::recording {

std::size_t CaptureFile::pad(std::uint64_t end, MutableBytes room) {
  constexpr std::size_t least_block = 12;
  std::size_t size = (alignment - end % alignment) % alignment;
  if (size == 0) return 0;
  if (size < least_block) size += alignment;
  std::ranges::fill(room.first(size), 0);
  store(room.data(), pcap::block::padding);
  for (const std::size_t at : {std::size_t{4}, size - 4}) store<std::uint32_t>(&room[at], size);
  return size;
}

bool CaptureFile::create(int folder, const std::string& name) {
  is_direct_ = false;
  file_ = Descriptor{openat(folder, name.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666)};
  if (!file_) return false;
  struct flock lock {};  // by which a query knows that the recording goes on
  lock.l_type = F_WRLCK;
  fcntl(file_.get(), F_OFD_SETLK, &lock);
  return true;
}

bool CaptureFile::is_deleted() const {
  struct stat status = {};
  return fstat(file_.get(), &status) == 0 && status.st_nlink == 0;
}

void CaptureFile::set_direct(bool is_direct) {
  if (is_direct == is_direct_) return;
  // What is cached goes first, or a power cut could leave a hole in the middle of the file.
  if (is_direct) sync_file_range(file_.get(), 0, 0, SYNC_FILE_RANGE_WRITE);
  if (fcntl(file_.get(), F_SETFL, is_direct ? O_DIRECT : 0) == 0) {
    is_direct_ = is_direct;
  } else {
    may_bypass_cache_ = false;
  }
}

std::size_t CaptureFile::append(Bytes bytes, bool bypasses_cache) {
  set_direct(bypasses_cache);
  std::size_t done = 0;
  while (done < bytes.size()) {
    const ssize_t count = write(file_.get(), &bytes[done], bytes.size() - done);
    if (count >= 0) {
      done += count;
    } else if (errno == EINVAL && is_direct_) {
      may_bypass_cache_ = done != 0;  // what is left of a short write need not be aligned
      set_direct(false);
      if (is_direct_) break;
    } else if (errno != EINTR) {
      break;
    }
  }
  return done;
}

}  // namespace ringpipe::recording
