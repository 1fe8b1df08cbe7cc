// A capture file, pipe or standard input, open for reading.
#pragma once

#include <atomic>
#include <string>

#include "stages/base/descriptor.hpp"
#include "stages/pcap/reader.hpp"

namespace ringpipe::pcap {

class InputFile {
 public:
  // "-" is standard input. This and `next` throw std::runtime_error, which names the file.
  // Once another thread sets `is_cancelled`, `next` throws, even amid gigabytes of padding.
  explicit InputFile(const std::string& path, Annotations* annotations = nullptr,
                     const std::atomic<bool>* is_cancelled = nullptr);
  InputFile(const InputFile&) = delete;
  InputFile& operator=(const InputFile&) = delete;

  Reader::Status next(Record& record);
  // It says nothing of its link types in the log.
  void keep_quiet() { quiet_ = true; }

  // While it is, a plain file's end only means that no more is there yet.
  void set_growing(bool is_growing) { is_growing_ = is_growing; }
  Reader& reader() { return reader_; }

  [[nodiscard]] int descriptor() const { return file_.get(); }
  [[nodiscard]] bool is_regular() const { return is_regular_; }
  [[nodiscard]] std::uint64_t size() const { return size_; }  // 0 if it is unknown
  [[nodiscard]] std::uint64_t position() const { return position_; }

 private:
  std::optional<std::size_t> read(MutableBytes room);
  void log_link_type(std::uint32_t link_type) const;

  const std::atomic<bool>* is_cancelled_;
  std::string name_;
  Descriptor file_;
  bool is_regular_ = false;
  bool quiet_ = false, is_growing_ = false;
  std::uint64_t size_ = 0;
  std::uint64_t position_ = 0;
  Reader reader_;
};

}  // namespace ringpipe::pcap
