// One capture, or several merged by time. Each is open only while its time lasts, so an archive of
// thousands of files takes no more than the few that overlap.
#pragma once

#include <memory>

#include "stages/base/counter.hpp"
#include "stages/pcap/input_file.hpp"

namespace ringpipe::pcap {

// The files that a pattern such as "tap.*.pcap" names. Just itself if it is a file's name, has no
// wildcard or matches nothing.
std::vector<std::string> expand_pattern(const std::string& pattern);

class InputFiles {
 public:
  // This and `next` throw std::runtime_error. A file that is damaged further on costs the others
  // nothing: its error comes at the end.
  InputFiles(const std::vector<std::string>& paths, Annotations* annotations);

  Reader::Status next(Record& record) {
    return entries_.size() == 1 ? next_of_one(record) : next_of_several(record);
  }
  void rewind();
  // From any thread: makes `next` throw soon.
  void cancel() { is_cancelled_ = true; }
  [[nodiscard]] bool is_cancelled() const { return is_cancelled_; }

  // Only a single input can be a pipe.
  [[nodiscard]] bool is_regular() const { return is_regular_; }
  [[nodiscard]] int descriptor() const { return open_.front().file->descriptor(); }
  // From any thread: the share that has been read, or 0 if the size is unknown.
  [[nodiscard]] double progress() const;

 private:
  struct Entry {
    std::string path;
    Time first_packet = 0;
    std::uint64_t inode = 0;
  };
  struct Open {
    std::unique_ptr<InputFile> file;
    Record record{};
    std::uint64_t position = 0;
  };

  Open open_next();
  void open_at_its_turn();
  void note_error(std::string error);
  Reader::Status advance(Open& input, Record& record);
  bool load(Open& input);
  Reader::Status next_of_one(Record& record) { return advance(open_.front(), record); }
  Reader::Status next_of_several(Record& record);

  Annotations* annotations_;
  std::atomic<bool> is_cancelled_{false};
  std::vector<Entry> entries_;  // by the time of their first packets
  std::size_t opened_ = 0;
  std::vector<Open> open_;
  std::optional<std::size_t> delivered_;  // the one whose record the caller has
  bool is_regular_ = true;
  bool has_spoken_ = false;
  std::string error_;
  std::uint64_t size_ = 0;
  Counter position_;
};

}  // namespace ringpipe::pcap
