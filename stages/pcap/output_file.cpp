#include "stages/pcap/output_file.hpp"

#include <algorithm>
#include <climits>

#include <fcntl.h>
#include <poll.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <fmt/core.h>

#include "config/problem.hpp"
#include "config/text.hpp"
#include "stages/pcap/input_file.hpp"

namespace ringpipe::pcap {
namespace fs = std::filesystem;
namespace {

constexpr int write_flags = O_WRONLY | O_CLOEXEC | O_NOCTTY;

// "out" of "out.pcap" and of "out.pcap.zst".
std::string stem_of(const fs::path& path) {
  return fs::path{without_compression(path.filename().native())}.stem();
}

fs::path rotated_path(const fs::path& path, std::uint64_t number) {
  const std::string stem = stem_of(path);
  return path.parent_path() /
         fmt::format("{}.{:06}{}", stem, number, path.filename().native().substr(stem.size()));
}

// False only for nothing at all, or a capture's header alone.
bool may_hold_packets(const fs::path& path) {
  constexpr std::uintmax_t longest_header = 4096;
  std::error_code unknown;
  const std::uintmax_t size = fs::file_size(path, unknown);
  if (size == 0 || size > longest_header) return size != 0;
  try {
    Record record;
    InputFile file{path};
    file.keep_quiet();
    return file.next(record) != Reader::Status::ended;
  } catch (const std::runtime_error&) {
    return true;
  }
}

// Fails with EEXIST rather than replace a file.
bool rename_if_free(const fs::path& from, const fs::path& to) {
  if (renameat2(AT_FDCWD, from.c_str(), AT_FDCWD, to.c_str(), RENAME_NOREPLACE) == 0) return true;
  if (errno != EINVAL && errno != ENOSYS) return false;
  // NFS and some others lack that flag, so there the name is claimed first.
  if (!Descriptor{open(to.c_str(), write_flags | O_CREAT | O_EXCL, 0666)}) return false;
  if (rename(from.c_str(), to.c_str()) == 0) return true;
  const int cause = errno;
  unlink(to.c_str());
  errno = cause;
  return false;
}

}  // namespace

Format format_by_name(std::string_view path) {
  return config::lower_case(without_compression(path)).ends_with(".pcapng") ? Format::pcapng
                                                                            : Format::pcap;
}

std::optional<std::uint64_t> rotation_number(const fs::path& path, const fs::path& file) {
  const std::string prefix = stem_of(path) + ".", name = file.filename();
  if (!name.starts_with(prefix)) return std::nullopt;
  const std::string_view rest = std::string_view{name}.substr(prefix.size());
  const auto number = config::parse_integer(rest.substr(0, rest.find('.')));
  // A longer number is more likely somebody's date than a count of ours.
  return number && *number < 10'000'000 && file == rotated_path(path, *number) ? number
                                                                               : std::nullopt;
}

std::map<std::uint64_t, fs::path> rotated_files(const fs::path& path) {
  std::map<std::uint64_t, fs::path> files;
  std::error_code unreadable;
  for (fs::directory_iterator entry{path.parent_path(), unreadable}, end; entry != end;
       entry.increment(unreadable)) {
    if (const auto number = rotation_number(path, entry->path())) files[*number] = entry->path();
  }
  return files;
}

OutputFile::OutputFile(const std::string& path, Rotation rotation, bool preserve, bool is_text)
    : name_(path == "-" ? "standard output" : config::quote(path)),
      path_(path),
      rotation_(rotation),
      preserve_(preserve),
      is_text_(is_text),
      compression_(compression_by_name(path)) {
  struct stat status {};
  if (path == "-" || path == "/dev/stdout") {
    file_ = Descriptor{fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0)};
  } else if (const bool exists = stat(path.c_str(), &status) == 0;
             exists && S_ISFIFO(status.st_mode)) {
    kind_ = Kind::named_pipe;  // opening it waits for a reader
    if (access(path.c_str(), W_OK) != 0) throw_system_error("cannot write " + name_);
    departures_ = Descriptor{inotify_init1(IN_NONBLOCK | IN_CLOEXEC)};
    inotify_add_watch(departures_.get(), path.c_str(), IN_CLOSE_NOWRITE);
  } else {
    file_ = Descriptor{open(path.c_str(), write_flags | O_CREAT, 0666)};
    created_ = !exists && file_;
    if (file_ && (!exists || S_ISREG(status.st_mode))) kind_ = Kind::regular;
  }
  if (!file_ && !is_named_pipe()) throw_system_error("cannot write " + name_);
  if (!is_text && isatty(file_.get()) != 0)
    throw std::runtime_error(name_ + " is a terminal; use a pipe");
  const bool rotates = rotation.size != 0 || rotation.age != 0;
  if (!is_regular()) {
    if (rotates) throw std::runtime_error(name_ + " is not a regular file, so it cannot rotate");
    return;
  }
  try {
    std::array<char, PATH_MAX> real{};
    if (realpath(path.c_str(), real.data()) == nullptr) throw_system_error("cannot write " + name_);
    path_ = fs::path{real.data()};
    if ((rotates || (preserve && status.st_size > 0)) &&
        access(path_.parent_path().c_str(), W_OK) != 0) {
      throw_system_error("cannot set " + name_ + " aside in its directory");
    }
    if (rotation.keep != 0 && access(path_.parent_path().c_str(), R_OK) != 0)
      throw_system_error("cannot list the directory of " + name_ + ", as \"keep\" needs to");
  } catch (...) {
    if (created_) unlink(path.c_str());  // no destructor will run
    throw;
  }
}

OutputFile::~OutputFile() {
  if (created_ && !begun_ && is_still_at_its_path() && lseek(file_.get(), 0, SEEK_END) == 0)
    unlink(path_.c_str());
}

bool OutputFile::is_at(const fs::path& path) const {
  struct stat held {
  }, named{};
  return fstat(file_.get(), &held) == 0 && stat(path.c_str(), &named) == 0 &&
         held.st_dev == named.st_dev && held.st_ino == named.st_ino;
}

bool OutputFile::set_aside() {
  const auto older = rotated_files(path_);
  // The listing is empty if the folder cannot be read, or no descriptor is free.
  std::uint64_t number = std::max(last_number_, older.empty() ? 0 : older.rbegin()->first) + 1;
  for (; !rename_if_free(path_, rotated_path(path_, number)); ++number) {
    if (errno == ENOENT) break;  // somebody has collected the file already
    if (errno != EEXIST) return false;
  }
  last_number_ = number;
  file_ = {};
  return true;
}

void OutputFile::name_by_time(Time first_packet) {
  const auto seconds = static_cast<std::time_t>(first_packet / second);
  std::tm local{};
  std::array<char, NAME_MAX + 1> name{};
  if (!rotation_.by_time || std::strftime(name.data(), name.size(), path_.filename().c_str(),
                                          localtime_r(&seconds, &local)) == 0)
    return;
  const fs::path timed = path_.parent_path() / name.data();
  // After any other failure, it is set aside by number.
  fs::path free = timed;
  for (std::uint64_t number = 1; !rename_if_free(path_, free) && errno == EEXIST; ++number)
    free = rotated_path(timed, number);
  timed_path_ = free;
}

void OutputFile::prune() const {
  if (rotation_.keep == 0) return;
  const auto older = rotated_files(path_);
  std::size_t kept = 1;
  for (auto file = older.rbegin(); file != older.rend(); ++file) {
    if (kept == rotation_.keep) {
      unlink(file->second.c_str());
    } else if (may_hold_packets(file->second)) {
      ++kept;
    }
  }
}

bool OutputFile::reader_has_left() {
  std::array<char, 4096> events{};
  bool left = false;
  while (read(departures_.get(), events.data(), events.size()) > 0) left = true;
  // Closing it throws away what that reader did not take, but would end a new reader's stream.
  if (left && !has_reader()) file_ = {};
  return left;
}

std::size_t OutputFile::unread() const {
  int bytes = 0;
  if (is_regular() || ioctl(file_.get(), FIONREAD, &bytes) != 0) return 0;
  return bytes != 0 && compression_ != nullptr ? size_ : bytes;
}

bool OutputFile::has_reader() const {
  pollfd state{file_.get(), 0, 0};
  return file_ && poll(&state, 1, 0) == 0;
}

bool OutputFile::begin(bool wait_for_reader) {
  const bool keep = preserve_ || begun_;
  begun_ = true;
  size_ = 0;
  // Since it was opened, an earlier writer or a collector may have set the file aside. What is
  // then judged and replaced must be the file that has the name now.
  if (is_regular() && file_ && !is_still_at_its_path()) {
    file_ = Descriptor{open(path_.c_str(), write_flags | O_CREAT, 0666)};
    if (!file_) return false;
  }
  if (is_regular() && file_) {
    const off_t held = lseek(file_.get(), 0, SEEK_END);
    if (held != 0 && keep && may_hold_packets(path_)) {
      if (!set_aside()) return false;
    } else if (held != 0) {
      if (ftruncate(file_.get(), 0) != 0) return false;
      lseek(file_.get(), 0, SEEK_SET);
    }
  }
  if (!file_) {
    const int flags = is_regular() ? O_CREAT | O_EXCL : (wait_for_reader ? 0 : O_NONBLOCK);
    file_ = Descriptor{open(path_.c_str(), write_flags | flags, 0666)};
    // A reload may have opened the name for the next writer, in the moment for which it was free.
    // That writer looks again when it begins.
    while (!file_ && errno == EEXIST &&
           (may_hold_packets(path_) ? set_aside() : unlink(path_.c_str()) == 0 || errno == ENOENT))
      file_ = Descriptor{open(path_.c_str(), write_flags | flags, 0666)};
    if (!file_ && errno == ENXIO) errno = EPIPE;
    if (file_ && is_named_pipe()) reader_has_left();  // that was an earlier one
  }
  // Once logrotate has truncated a log, any other write would leave a hole before it.
  if (file_ && is_regular() && is_text_) fcntl(file_.get(), F_SETFL, O_APPEND);
  return static_cast<bool>(file_);
}

bool OutputFile::follow_external_rotation() {
  if (!is_regular() || !file_) return false;
  if (compression_ == nullptr) size_ = std::max<off_t>(lseek(file_.get(), 0, SEEK_END), 0);
  return !is_still_at_its_path() && !is_at(timed_path_);
}

bool OutputFile::is_deleted() const {
  struct stat status {};
  return is_regular() && fstat(file_.get(), &status) == 0 && status.st_nlink == 0;
}

ssize_t OutputFile::write(Bytes bytes) {
  if (compression_ == nullptr) {
    const ssize_t written = write_plain(bytes);
    size_ += std::max<ssize_t>(written, 0);
    return written;
  }
  compression_->encode(bytes, packed_);
  const off_t start = lseek(file_.get(), 0, is_text_ ? SEEK_END : SEEK_CUR);
  for (Bytes rest = packed_; !rest.empty();) {
    const ssize_t written = write_plain(rest);
    if (written < 0) {
      const int cause = errno;
      if (is_regular() && ftruncate(file_.get(), start) == 0) lseek(file_.get(), start, SEEK_SET);
      errno = cause;
      return -1;
    }
    rest = rest.subspan(written);
  }
  size_ += bytes.size();
  return std::ssize(bytes);
}

ssize_t OutputFile::write_plain(Bytes bytes) {
  // A pipe's worth at a time, so that the counters follow a slow reader.
  std::size_t count = is_regular() ? bytes.size() : std::min<std::size_t>(bytes.size(), 1 << 16);
  // A pipe takes this much whole or not at all, so its reader is never left with half a line.
  if (!is_regular() && is_text_ && compression_ == nullptr && count > PIPE_BUF) {
    const std::string_view text{reinterpret_cast<const char*>(bytes.data()), PIPE_BUF};
    count = std::min(text.rfind('\n'), text.size() - 1) + 1;
  }
  const ssize_t written = ::write(file_.get(), bytes.data(), count);
  if (written >= 0 || errno != EAGAIN) return written;
  pollfd ready{file_.get(), POLLOUT, 0};  // the shell left it non-blocking
  poll(&ready, 1, -1);
  return 0;
}

void OutputFile::take_back(std::size_t count) {
  if (is_named_pipe()) file_ = {};  // closing it empties it
  if (count == 0 || !is_regular() ||
      ftruncate(file_.get(), lseek(file_.get(), 0, SEEK_CUR) - static_cast<off_t>(count)) != 0)
    return;
  size_ -= count;
  lseek(file_.get(), 0, SEEK_END);
}

}  // namespace ringpipe::pcap
