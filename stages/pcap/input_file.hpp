// A capture file, pipe or standard input, open for reading.
#pragma once

#include <string>

#include "stages/base/counter.hpp"
#include "stages/base/descriptor.hpp"
#include "stages/pcap/reader.hpp"

namespace ringpipe::pcap {

class InputFile {
 public:
  // "-" is standard input. This and `next` throw std::runtime_error, which names the file.
  explicit InputFile(const std::string& path);
  InputFile(const InputFile&) = delete;
  InputFile& operator=(const InputFile&) = delete;

  Reader::Status next(Record& record);
  void rewind();

  [[nodiscard]] int descriptor() const { return file_.get(); }
  [[nodiscard]] bool is_regular() const { return is_regular_; }
  // From any thread: the share that has been read, or 0 if the size is unknown.
  [[nodiscard]] double progress() const;

 private:
  std::optional<std::size_t> read(MutableBytes room);
  Reader new_reader();

  std::string name_;
  Descriptor file_;
  bool is_regular_ = false;
  bool rewound_ = false;
  std::uint64_t size_ = 0;
  Counter position_;
  Reader reader_ = new_reader();
};

}  // namespace ringpipe::pcap
