// Reads a capture: any packet of it by its offset, or all of them in turn to index them.
#pragma once

#include "stages/pcap/input_file.hpp"
#include "stages/recording/folder.hpp"
#include "stages/recording/indexer.hpp"

namespace ringpipe::recording {

// Every call throws std::runtime_error, which names the file.
class CaptureReader {
 public:
  CaptureReader(const std::string& path, pcap::Annotations* annotations) : file(path, annotations) {
    file.keep_quiet();
  }

  // The first packet at or after `offset`, which never goes back. False if there is none.
  bool read_from(std::uint64_t offset, std::span<const std::uint64_t> landmarks,
                 pcap::Record& record);

  pcap::InputFile file;

 private:
  std::size_t landmarks_read_ = 0;
};

class Scanner {
 public:
  struct Setting {
    bool is_growing = false;      // so its last packet may be there only in part
    bool adopts_tunnels = false;  // the process's tunnel ports become those that a recording notes
    const std::atomic<bool>* is_cancelled = nullptr;
  };

  // It goes on from the end of `earlier`, if that is given. Throws std::runtime_error.
  Scanner(const Folder& folder, const Capture& capture, Indexer& indexer, Setting setting,
          Index* earlier);

  // None if no more is there. A fault ends the capture, after the slice that holds what came
  // before.
  std::optional<IndexContents> next_slice();
  void set_growing(bool is_growing) { setting_.is_growing = is_growing; }
  [[nodiscard]] bool has_ended() const { return has_ended_; }
  [[nodiscard]] bool is_waiting() const { return is_waiting_; }
  // Why the rest of the file cannot be read, if that is so.
  [[nodiscard]] const std::string& fault() const { return fault_; }
  [[nodiscard]] bool is_capture() { return reader_.file.reader().descriptions() != 0; }

 private:
  bool read_some();
  void take_note(Time time, std::string_view comment);

  const Folder& folder_;
  std::string name_;
  Indexer& indexer_;
  Setting setting_;
  CaptureReader reader_;
  std::vector<std::uint64_t> landmarks_;
  std::uint64_t begin_ = 0, end_ = 0;  // of the slice, as far as it has been read
  std::uint64_t after_packet_ = 0, descriptions_ = 0;
  bool has_ended_ = false, is_waiting_ = false;
  std::string fault_;
};

// Lets the indexer see the last packets of the file before, in which a datagram's first fragment
// may be. It does nothing if that one has no index.
void prime(Indexer& indexer, const Folder& folder, const Capture& previous);

// Takes out of `capture` the indexes that are not of what the file holds now, and returns them.
// With `deeply` it reads each one whole; otherwise only as much as the file's stamp calls for.
std::vector<IndexName> drop_unsound_indexes(const Folder& folder, Capture& capture, bool deeply);
// Whether its indexes reach the end of the file as that is now.
bool is_fully_indexed(const Folder& folder, const Capture& capture);

}  // namespace ringpipe::recording
