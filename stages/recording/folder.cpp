#include "stages/recording/folder.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <charconv>
#include <map>

#include <fmt/core.h>
#include <xxhash.h>

#include "config/date.hpp"
#include "config/problem.hpp"

namespace ringpipe::recording {
namespace {

constexpr std::string_view own_start = "ringpipe-", own_end = ".pcapng";
constexpr std::size_t sequence_digits = 10, date_letters = 16;
constexpr std::string_view index_start = "index-", index_end = ".idx", unfinished_end = ".idx.part";

std::uint64_t sequence_of(std::string_view name) {
  constexpr std::string_view shape = "ringpipe-9999999999-99999999T999999Z.pcapng";
  const auto fits = [](char letter, char wanted) {
    return wanted == '9' ? letter >= '0' && letter <= '9' : letter == wanted;
  };
  std::uint64_t sequence = 0;
  if (std::ranges::equal(name, shape, fits))
    std::from_chars(&name[own_start.size()], &name[own_start.size() + sequence_digits], sequence);
  return sequence;
}

// It has no dot, so no pattern for the captures, such as *.pcap*, matches their indexes too.
std::string key_of(const std::string& capture) {
  constexpr std::size_t longest = 120;
  if (sequence_of(capture) != 0) return capture.substr(0, capture.size() - own_end.size());
  std::string key = capture.substr(0, longest);
  std::ranges::replace(key, '.', '_');
  return fmt::format("{:08x}-{}", XXH32(capture.data(), capture.size(), 0), key);
}

// index-KEY.BEGIN-END.FIRST-LAST.STAMP.idx, with times in milliseconds.
std::optional<std::pair<std::string, IndexName>> parse_index_name(const std::string& file) {
  const std::size_t dot = file.find('.');
  if (!file.starts_with(index_start) || dot == std::string::npos) return std::nullopt;
  IndexName name{file};
  const char* at = &file[dot];
  const char* const end = file.data() + file.size();
  for (std::uint64_t* const number :
       {&name.begin, &name.end, &name.first, &name.last, &name.stamp}) {
    if (at == end) return std::nullopt;
    const std::from_chars_result read =
        std::from_chars(at + 1, end, *number, number == &name.stamp ? 16 : 10);
    if (read.ec != std::errc{}) return std::nullopt;
    at = read.ptr;
  }
  if (at != index_end && at != unfinished_end) return std::nullopt;
  for (Time* const time : {&name.first, &name.last})
    *time = std::min(*time, never / millisecond) * millisecond;
  return {{file.substr(index_start.size(), dot - index_start.size()), std::move(name)}};
}

}  // namespace

bool Capture::is_from_recorder() const {
  return sequence != 0 || sequence_of(name.substr(0, name.rfind('.'))) != 0;
}

Folder::Folder(std::string path)
    : path_(std::move(path)), descriptor_(open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)) {
  if (!descriptor_) throw_system_error("cannot open the folder " + config::quote(path_));
}

bool Folder::is_replaced() const {
  struct stat held = {};
  struct stat named = {};
  if (stat(path_.c_str(), &named) != 0) return errno == ENOENT;
  return fstat(descriptor(), &held) == 0 &&
         (held.st_ino != named.st_ino || held.st_dev != named.st_dev);
}

bool Folder::reopen(bool claims) const {
  // Only the last step of the path: if more is missing, so is perhaps the disk that was meant.
  if (claims) mkdir(path_.c_str(), 0777);
  const Descriptor fresh{open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)};
  return fresh && (!claims || flock(fresh.get(), LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK) &&
         dup3(fresh.get(), descriptor(), O_CLOEXEC) >= 0;
}

Folder::Listing Folder::list() const {
  const std::unique_ptr<DIR, int (*)(DIR*)> entries{
      fdopendir(openat(descriptor(), ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC)), closedir};
  if (!entries) throw_system_error("cannot list the folder " + config::quote(path_));
  Listing listing;
  std::map<std::string, std::vector<IndexName>> indexes;
  for (const dirent* entry = nullptr; errno = 0, (entry = readdir(entries.get())) != nullptr;) {
    std::string name = entry->d_name;
    if (auto index = parse_index_name(name)) {
      indexes[index->first].push_back(std::move(index->second));
    } else if (entry->d_type == DT_REG || entry->d_type == DT_LNK || entry->d_type == DT_UNKNOWN) {
      const std::uint64_t sequence = sequence_of(name);
      listing.captures.push_back({std::move(name), sequence});
    }
  }
  if (errno != 0) throw_system_error("cannot list the folder " + config::quote(path_));
  std::ranges::sort(listing.captures, {}, &Capture::name);
  for (Capture& capture : listing.captures) {
    const auto own = indexes.find(key_of(capture.name));
    if (own == indexes.end()) continue;
    std::ranges::sort(own->second, {}, [](const IndexName& it) {
      return std::pair{it.begin, ~it.end};
    });
    std::erase_if(own->second, [&](const IndexName& index) {
      const bool follows =
          index.file.ends_with(index_end) &&
          index.begin == (capture.indexes.empty() ? 0 : capture.indexes.back().end);
      if (follows) capture.indexes.push_back(index);
      return follows;
    });
  }
  for (const auto& [key, rest] : indexes)
    std::ranges::transform(rest, std::back_inserter(listing.stray_indexes), &IndexName::file);
  return listing;
}

std::uint64_t Folder::stamp_of(const std::string& name) const {
  struct stat status {};
  if (fstatat(descriptor(), name.c_str(), &status, 0) != 0 || !S_ISREG(status.st_mode)) return 0;
  const std::array<std::int64_t, 3> marks{status.st_size, status.st_mtim.tv_sec,
                                          status.st_mtim.tv_nsec};
  return XXH32(marks.data(), sizeof marks, 0) | 1;
}

Fingerprint Folder::fingerprint_of(const std::string& name, std::uint64_t size) const {
  const Descriptor file{openat(descriptor(), name.c_str(), O_RDONLY | O_CLOEXEC)};
  const std::size_t each = std::min<std::uint64_t>(size, 1024);
  std::vector<std::uint8_t> ends(2 * each + 1);
  for (const std::size_t half : {0, 1}) {
    if (pread(file.get(), &ends[half * each], each, static_cast<off_t>(half * (size - each))) !=
        static_cast<ssize_t>(each))
      return {};
  }
  return {size, XXH3_64bits(ends.data(), 2 * each)};
}

bool Folder::is_being_written(const std::string& name) const {
  const Descriptor file{openat(descriptor(), name.c_str(), O_RDONLY | O_CLOEXEC)};
  struct flock lock {};
  lock.l_type = F_RDLCK;
  return fcntl(file.get(), F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

Index Folder::open_index(const IndexName& name) const {
  Index index{
      Descriptor{openat(descriptor(), name.file.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK)}};
  if (index.slice().begin != name.begin || index.slice().end != name.end)
    throw DamagedIndex("it is of another slice than its name says");
  return index;
}

IndexName Folder::save_index(const std::string& capture, const Slice& slice, Bytes encoded,
                             bool reaches_end) const {
  const Time last = slice.last / millisecond + (slice.last % millisecond != 0 ? 1 : 0);
  const std::string stem =
      fmt::format("{}{}.{}-{}.{}-{}.{:x}", index_start, key_of(capture), slice.begin, slice.end,
                  slice.first / millisecond, last, reaches_end ? stamp_of(capture) : 0);
  const std::string unfinished = stem + std::string{unfinished_end},
                    name = stem + std::string{index_end};
  // It tells as much as its capture does, so nobody else may read it.
  struct stat status {};
  const mode_t mode =
      fstatat(descriptor(), capture.c_str(), &status, 0) == 0 ? status.st_mode & 0666 : 0600;
  remove(unfinished);
  const Descriptor file{
      openat(descriptor(), unfinished.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode)};
  for (ssize_t count = 0;
       file && !encoded.empty() && (count = write(file.get(), encoded.data(), encoded.size())) > 0;)
    encoded = encoded.subspan(count);
  if (!encoded.empty() ||
      renameat(descriptor(), unfinished.c_str(), descriptor(), name.c_str()) != 0) {
    const int cause = errno;
    remove(unfinished);
    throw_system_error("cannot write the index of " + config::quote(path_of(capture)), cause);
  }
  return parse_index_name(name).value().second;
}

bool Folder::remove(const std::string& name) const {
  return unlinkat(descriptor(), name.c_str(), 0) == 0 || errno == ENOENT;
}

std::string Folder::own_name(std::uint64_t sequence, Time created) {
  return fmt::format("{}{:0{}}-{}{}", own_start, sequence, sequence_digits,
                     config::compact_date_text(created), own_end);
}

Time Folder::creation_time(const std::string& own_name) {
  return config::parse_date(own_name.substr(own_start.size() + sequence_digits + 1, date_letters),
                            0)
      .value_or(0);
}

bool Folder::is_named_as_capture(std::string_view name) {
  for (const std::string_view packing : {".gz", ".zst", ".lz4", ".xz", ".bz2"}) {
    if (name.ends_with(packing)) name.remove_suffix(packing.size());
  }
  name = name.substr(0, name.find_last_not_of("0123456789.") + 1);
  return name.ends_with(".pcap") || name.ends_with(".pcapng") || name.ends_with(".cap");
}

bool Folder::is_own_index(const std::string& name) {
  const auto parsed = parse_index_name(name);
  return parsed && sequence_of(parsed->first + std::string{own_end}) != 0;
}

}  // namespace ringpipe::recording
