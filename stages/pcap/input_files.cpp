#include "stages/pcap/input_files.hpp"

#include <glob.h>

#include <algorithm>
#include <utility>

#include "config/problem.hpp"
#include "stages/base/log.hpp"

namespace ringpipe::pcap {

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
    if (file.size() != 0 && file.next(first) == Status::packet)
      entries_.push_back({path, first.time});
  }
  std::ranges::stable_sort(entries_, {}, &Entry::first_packet);
  if (entries_.size() == 1) open_.push_back(open_next());
}

InputFiles::Open InputFiles::open_next() {
  Open input{std::make_unique<InputFile>(entries_[opened_++].path, annotations_, &is_cancelled_)};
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
    if (!error_.empty()) log::error("{}", error_);
    error_ = error.what();
    return false;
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
      Open input = open_next();
      if (load(input)) open_.push_back(std::move(input));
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
