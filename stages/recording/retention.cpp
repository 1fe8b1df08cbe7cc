#include "stages/recording/retention.hpp"

#include <sys/stat.h>
#include <sys/statvfs.h>

#include "config/problem.hpp"
#include "stages/base/log.hpp"

namespace ringpipe::recording {
namespace {

constexpr std::uint64_t least_file = 64 << 10, largest_file = 128 << 20, files_per_limit = 16;

std::uint64_t in_blocks(std::uint64_t bytes) { return (bytes + 4095) / 4096 * 4096; }

}  // namespace

std::uint64_t Retention::file_size_for(const Keep& keep) {
  return keep.size == 0 ? largest_file
                        : std::clamp(keep.size / files_per_limit, least_file, largest_file);
}

std::uint64_t Retention::file_size() const {
  struct statvfs disk {};
  if (fstatvfs(folder_.descriptor(), &disk) != 0 || disk.f_blocks == 0) return file_size_for(keep_);
  return std::clamp(disk.f_blocks * disk.f_frsize / (2 * files_per_limit), least_file,
                    file_size_for(keep_));
}

Time Retention::file_age() const {
  constexpr Time hour = 3600 * second;
  return keep_.age == 0 ? hour : std::min(keep_.age / files_per_limit, hour);
}

std::uint64_t Retention::size_on_disk(const File& file) const {
  const auto size_of = [this](const std::string& name) {
    struct stat status {};
    return fstatat(folder_.descriptor(), name.c_str(), &status, 0) == 0 ? in_blocks(status.st_size)
                                                                        : 0;
  };
  std::uint64_t bytes = size_of(file.name);
  for (const std::string& index : file.indexes) bytes += size_of(index);
  return bytes;
}

void Retention::adopt(const Capture& capture) {
  const std::scoped_lock lock{mutex_};
  File& file = files_.emplace_back(File{capture.name, Folder::creation_time(capture.name)});
  if (struct stat status{}; fstatat(folder_.descriptor(), file.name.c_str(), &status, 0) == 0)
    file.created = std::min<Time>(file.created, status.st_mtim.tv_sec * second);
  for (const IndexName& index : capture.indexes) {
    file.indexes.push_back(index.file);
    file.first = std::min(file.first, index.first);
  }
  resize(file, size_on_disk(file));
}

void Retention::forget_all() {
  const std::scoped_lock lock{mutex_};
  files_.clear();
  bytes_.set(0);
  publish();
}

void Retention::open(const std::string& name, Time created) {
  const std::scoped_lock lock{mutex_};
  files_.push_back({name, created});
  has_open_file_ = true;
  publish();
}

bool Retention::make_room(std::uint64_t bytes, std::uint64_t more) {
  const std::scoped_lock lock{mutex_};
  const std::uint64_t before = files_.back().bytes;
  resize(files_.back(), in_blocks(bytes) + in_blocks(1));
  if (delete_until_room(more)) return true;
  resize(files_.back(), before);
  return false;
}

void Retention::note_first_time(Time first) {
  const std::scoped_lock lock{mutex_};
  files_.back().first = first;
  publish();
}

void Retention::close(std::uint64_t bytes) {
  const std::scoped_lock lock{mutex_};
  has_open_file_ = false;
  resize(files_.back(), bytes == 0 ? 0 : in_blocks(bytes) + in_blocks(1));
  if (bytes == 0) files_.pop_back();
  publish();
}

void Retention::expire() {
  const std::scoped_lock lock{mutex_};
  const Time now = wall_time();
  const auto is_over = [&](const File& file) {
    return (keep_.age != 0 && file.created + keep_.age <= now) || folder_.stamp_of(file.name) == 0;
  };
  while (!files_.empty() && is_over(files_.front()) && delete_oldest()) continue;
  delete_until_room(0);
}

void Retention::save_index(const std::string& capture, const IndexContents& contents,
                           bool reaches_end) {
  const std::vector<std::uint8_t> encoded = encode_index(contents);
  const std::scoped_lock lock{mutex_};
  const auto found = std::ranges::find(files_, capture, &File::name);
  if (found == files_.end() || folder_.stamp_of(capture) == 0) return;
  File& file = *found;
  resize(file, size_on_disk(file) + in_blocks(encoded.size()));
  delete_until_room(encoded.size(), &file);
  file.indexes.push_back(folder_.save_index(capture, contents.slice, encoded, reaches_end).file);
  file.first = std::min(file.first, contents.slice.first);
  publish();
}

bool Retention::lacks_room(std::uint64_t more) const {
  if (keep_.size != 0 && bytes_.get() > keep_.size) return true;
  struct statvfs disk {};
  if ((keep_.free_bytes == 0 && keep_.free_share == 0) ||
      fstatvfs(folder_.descriptor(), &disk) != 0)
    return false;
  const auto share = static_cast<std::uint64_t>(keep_.free_share *
                                                static_cast<double>(disk.f_blocks * disk.f_frsize));
  return disk.f_bavail * disk.f_frsize < std::max(keep_.free_bytes, share) + in_blocks(more);
}

bool Retention::delete_until_room(std::uint64_t more, const File* spared) {
  while (lacks_room(more)) {
    if (files_.empty() || &files_.front() == spared || !delete_oldest()) return false;
    deleted_for_room_.add(1);
  }
  return true;
}

// A query may still have the file open. It can then read on, and its room comes free a little
// later.
bool Retention::delete_oldest() {
  if (files_.size() == (has_open_file_ ? 1 : 0)) return false;
  File& oldest = files_.front();
  if (!folder_.remove(oldest.name)) {
    log::error("cannot delete {}: {}", config::quote(folder_.path_of(oldest.name)),
               std::strerror(errno));
    return false;
  }
  for (const std::string& index : oldest.indexes) folder_.remove(index);
  resize(oldest, 0);
  files_.pop_front();
  publish();
  return true;
}

void Retention::resize(File& file, std::uint64_t bytes) {
  bytes_.set(bytes_.get() - std::exchange(file.bytes, bytes) + bytes);
  publish();
}

void Retention::publish() {
  count_.set(files_.size());
  oldest_.set(files_.empty() ? 0
                             : (files_.front().first != never ? files_.front().first
                                                              : files_.front().created));
}

Retention::State Retention::state() const {
  return {oldest_.get(), bytes_.get(), count_.get(), deleted_for_room_.get()};
}

}  // namespace ringpipe::recording
