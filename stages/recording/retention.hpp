// Keeps a `record` port's folder within its limits, by deleting that port's oldest files and
// nothing else. Any thread may call it.
#pragma once

#include <deque>
#include <mutex>

#include "stages/base/counter.hpp"
#include "stages/recording/folder.hpp"

namespace ringpipe::recording {

// 0 is no limit.
struct Keep {
  std::uint64_t size = 0;
  Time age = 0;
  std::uint64_t free_bytes = 0;
  double free_share = 0;
};

class Retention {
 public:
  struct State {
    Time oldest = 0;  // of what is kept; 0 if that is nothing
    std::uint64_t bytes = 0, files = 0;
    std::uint64_t deleted_for_room = 0;  // files
  };

  Retention(const Folder& folder, Keep keep) : folder_(folder), keep_(keep) {}

  // How large and how old a file may get, so that deleting one takes only a small part away.
  static std::uint64_t file_size_for(const Keep& keep);
  [[nodiscard]] std::uint64_t file_size() const;
  [[nodiscard]] Time file_age() const;

  // Takes over a file that an earlier run wrote.
  void adopt(const Capture& capture);
  // For when no file is open, and the folder has become another.
  void forget_all();
  // The file that is being written is always the newest, and is never deleted.
  void open(const std::string& name, Time created);
  // Makes room for the open file and its index to take this much, of which `more` is not yet on the
  // disk. False if deleting every other file is not enough.
  bool make_room(std::uint64_t bytes, std::uint64_t more);
  void note_first_time(Time first);
  // With 0 bytes the file is forgotten.
  void close(std::uint64_t bytes);
  // Deletes what is too old, or takes room that others have since needed.
  void expire();
  // Saves the index unless its capture has gone, and counts it. Throws std::runtime_error.
  void save_index(const std::string& capture, const IndexContents& contents, bool reaches_end);

  [[nodiscard]] State state() const;

 private:
  struct File {
    std::string name;
    Time created = 0, first = never;
    std::uint64_t bytes = 0;  // with its indexes, or the room that is kept for them
    std::vector<std::string> indexes{};
  };

  [[nodiscard]] std::uint64_t size_on_disk(const File& file) const;
  [[nodiscard]] bool lacks_room(std::uint64_t more) const;
  bool delete_until_room(std::uint64_t more, const File* spared = nullptr);
  bool delete_oldest();
  void resize(File& file, std::uint64_t bytes);
  void publish();

  const Folder& folder_;
  Keep keep_;
  std::mutex mutex_;
  std::deque<File> files_;
  bool has_open_file_ = false;
  Counter oldest_, bytes_, count_,
      deleted_for_room_;  // which a slow disk cannot keep from a scrape
};

}  // namespace ringpipe::recording
