// A folder of captures and their indexes. An index's name says which slice of which capture it has,
// and that slice's times, so that a query opens only those that it needs.
#pragma once

#include <string>
#include <vector>

#include "stages/recording/index.hpp"

namespace ringpipe::recording {

struct IndexName {
  std::string file;
  std::uint64_t begin = 0, end = 0;
  Time first = 0, last = 0;  // rounded outwards
  std::uint64_t stamp = 0;   // of its capture, if the slice reached that one's end; otherwise 0
};

struct Capture {
  std::string name;
  std::uint64_t sequence = 0;        // from 1 for a file of a `record` port; otherwise 0
  std::vector<IndexName> indexes{};  // that follow one another from its start

  // Also if it has since been compressed, and so is no longer that port's own.
  [[nodiscard]] bool is_from_recorder() const;
};

class Folder {
 public:
  struct Listing {
    std::vector<Capture> captures;           // by name; any file that may be one
    std::vector<std::string> stray_indexes;  // that continue no capture's, or are half written
  };

  // This and `list` throw std::runtime_error.
  explicit Folder(std::string path);

  [[nodiscard]] Listing list() const;
  // Whether its path has stopped leading to the folder that is open.
  [[nodiscard]] bool is_replaced() const;
  // Goes on with the folder that is there now, under the same descriptor. With `claims`, it makes
  // that if need be, and locks it against other recorders. False, with errno set, if it cannot.
  bool reopen(bool claims) const;
  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] std::string path_of(const std::string& name) const { return path_ + "/" + name; }
  [[nodiscard]] int descriptor() const { return descriptor_.get(); }

  // Changes with the file's size and time. 0 if it is no regular file.
  [[nodiscard]] std::uint64_t stamp_of(const std::string& name) const;
  // Of the file's first `size` bytes.
  [[nodiscard]] Fingerprint fingerprint_of(const std::string& name, std::uint64_t size) const;
  // Whether a daemon is recording into that file now.
  [[nodiscard]] bool is_being_written(const std::string& name) const;

  // Throws DamagedIndex.
  [[nodiscard]] Index open_index(const IndexName& name) const;
  // Whole or not at all. Throws std::runtime_error.
  IndexName save_index(const std::string& capture, const Slice& slice, Bytes encoded,
                       bool reaches_end) const;
  // False, with errno set, if it is still there.
  bool remove(const std::string& name) const;

  static std::string own_name(std::uint64_t sequence, Time created);
  static Time creation_time(const std::string& own_name);
  static bool is_own_index(const std::string& name);
  // Such a file must not be passed over in silence if it cannot be read.
  static bool is_named_as_capture(std::string_view name);

 private:
  std::string path_;
  Descriptor descriptor_;
};

}  // namespace ringpipe::recording
