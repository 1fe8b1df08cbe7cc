#include "stages/pcap/input_files.hpp"

#include <glob.h>
#include <sys/stat.h>

#include <algorithm>
#include <filesystem>
#include <utility>

#include "config/problem.hpp"
#include "stages/base/log.hpp"

namespace ringpipe::pcap {
namespace {

namespace fs = std::filesystem;

// 0 if there is no such file.
ino_t inode_of(const std::string& path) {
  struct stat status {};
  return stat(path.c_str(), &status) == 0 ? status.st_ino : 0;
}

// A recorder may have rotated the file since it was looked at, and given its name to a newer one.
std::string present_name(const std::string& path, ino_t inode) {
  if (inode == 0 || inode_of(path) == inode) return path;
  std::error_code unreadable;
  for (fs::directory_iterator
           entry{fs::weakly_canonical(fs::absolute(path)).parent_path(), unreadable},
       end;
       entry != end; entry.increment(unreadable)) {
    if (inode_of(entry->path()) == inode) return entry->path();
  }
  return path;
}

}  // namespace

using Status = Reader::Status;

std::vector<std::string> expand_pattern(const std::string& pattern) {
  if (pattern.find_first_of("*?[") == std::string::npos || access(pattern.c_str(), F_OK) == 0)
    return {pattern};
  glob_t found{};
  const std::unique_ptr<glob_t, void (*)(glob_t*)> owner{&found, globfree};
  if (glob(pattern.c_str(), 0, nullptr, &found) != 0) return {pattern};
  return {found.gl_pathv, found.gl_pathv + found.gl_pathc};
}

InputFiles::InputFiles(const std::vector<std::string>& paths, Annotations* annotations)
    : annotations_(annotations) {
  if (paths.size() == 1) {
    entries_.push_back({paths.front()});
    open_.push_back(open_next());
    is_regular_ = open_.front().file->is_regular();
    size_ = open_.front().file->size();
    return;
  }
  for (const std::string& path : paths) {
    InputFile file{path, annotations};
    if (!file.is_regular() || path == "-")
      throw std::runtime_error(config::quote(path) +
                               " is not a regular file, so it cannot be merged with others");
    file.keep_quiet();
    size_ += file.size();
    Record first;
    // A recorder's newest file may have nothing in it yet.
    if (file.size() == 0) log::warning("{} is empty", config::quote(path));
    if (struct stat status{}; file.size() != 0 && file.next(first) == Status::packet &&
                              fstat(file.descriptor(), &status) == 0)
      entries_.push_back({path, first.time, status.st_ino});
  }
  std::ranges::stable_sort(entries_, {}, &Entry::first_packet);
  if (entries_.size() == 1) open_.push_back(open_next());
}

InputFiles::Open InputFiles::open_next() {
  const Entry& entry = entries_[opened_++];
  Open input{std::make_unique<InputFile>(present_name(entry.path, entry.inode), annotations_,
                                         &is_cancelled_)};
  if (std::exchange(has_spoken_, true)) input.file->keep_quiet();
  return input;
}

Status InputFiles::advance(Open& input, Record& record) {
  const Status status = input.file->next(record);
  if (input.file->position() != input.position)
    position_.add(input.file->position() - std::exchange(input.position, input.file->position()));
  return status;
}

// False at its end.
bool InputFiles::load(Open& input) {
  try {
    return advance(input, input.record) == Status::packet;
  } catch (const std::runtime_error& error) {
    if (is_cancelled_) throw;
    note_error(error.what());
    return false;
  }
}

void InputFiles::note_error(std::string error) {
  if (!error_.empty()) log::error("{}", error_);
  error_ = std::move(error);
}

// A file that has gone meanwhile costs the others nothing either.
void InputFiles::open_at_its_turn() {
  const Entry& entry = entries_[opened_];
  try {
    Open input = open_next();
    if (advance(input, input.record) != Status::packet || input.record.time != entry.first_packet)
      throw std::runtime_error(config::quote(entry.path) +
                               " was replaced before its turn to be read");
    open_.push_back(std::move(input));
  } catch (const std::runtime_error& error) {
    if (is_cancelled_) throw;
    note_error(error.what());
  }
}

Status InputFiles::next_of_several(Record& record) {
  if (delivered_ && !load(open_[*delivered_]))
    open_.erase(open_.begin() + static_cast<std::ptrdiff_t>(*delivered_));
  delivered_.reset();
  for (;;) {
    const auto earliest =
        std::ranges::min_element(open_, {}, [](const Open& input) { return input.record.time; });
    if (opened_ != entries_.size() &&
        (open_.empty() || entries_[opened_].first_packet < earliest->record.time)) {
      open_at_its_turn();
    } else if (!open_.empty()) {
      record = earliest->record;
      delivered_ = earliest - open_.begin();
      return Status::packet;
    } else if (!error_.empty()) {
      throw std::runtime_error(error_);
    } else {
      return Status::ended;
    }
  }
}

void InputFiles::rewind() {
  if (entries_.size() == 1 && entries_.front().path == "-") lseek(STDIN_FILENO, 0, SEEK_SET);
  open_.clear();
  opened_ = 0;
  position_.set(0);
  if (entries_.size() == 1) open_.push_back(open_next());
}

double InputFiles::progress() const {
  return size_ == 0
             ? 0
             : std::min(1.0, static_cast<double>(position_.get()) / static_cast<double>(size_));
}

}  // namespace ringpipe::pcap
