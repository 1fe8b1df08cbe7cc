// Where a write port's records go: a pipe, a device, or a file that may be rotated. Calls block,
// and a signal interrupts them.
#pragma once

#include <filesystem>
#include <map>
#include <string>

#include "config/model.hpp"
#include "stages/base/clock.hpp"
#include "stages/base/descriptor.hpp"
#include "stages/pcap/compression.hpp"
#include "stages/pcap/format.hpp"

namespace ringpipe::pcap {

using config::Rotation;

// pcapng for such as out.pcapng.zst, and otherwise pcap.
Format format_by_name(std::string_view path);
// The number of `file`, if that is a name which `path` is rotated to.
std::optional<std::uint64_t> rotation_number(const std::filesystem::path& path,
                                             const std::filesystem::path& file);
// The files that `path` has been rotated to, by number: out.pcap becomes out.000001.pcap.
std::map<std::uint64_t, std::filesystem::path> rotated_files(const std::filesystem::path& path);

// On a quiet link, no later packet or record shows that a file's time is up. This says when it is,
// a little late, so that on a busy link their own times decide.
inline Time quiet_rotation_time(const Rotation& rotation) {
  return rotation.age != 0 ? steady_time() + rotation.age + second / 4 : never;
}

class OutputFile {
 public:
  // Shows that the file can be written, and leaves what it holds. Throws std::runtime_error.
  OutputFile(const std::string& path, Rotation rotation, bool preserve, bool is_text = false);
  OutputFile(const OutputFile&) = delete;
  OutputFile& operator=(const OutputFile&) = delete;
  // Removes a file that was made here and never begun.
  ~OutputFile();

  // Starts an empty file. Packets that were there are set aside if they are to be preserved, or are
  // this run's.
  // False, with errno set, on failure.
  bool begin(bool wait_for_reader = true);
  // Catches up with a program such as logrotate. True if that has taken the file away, so that it
  // is time to `begin` another.
  bool follow_external_rotation();
  // True if somebody has deleted the file, so that what is written to it is lost.
  [[nodiscard]] bool is_deleted() const;
  // Under a compressed name, each call makes a whole member, so the file is valid between calls.
  ssize_t write(Bytes bytes);
  // Gives a file whose name has a % the name that its time makes of that, as `tcpdump -G` does.
  void name_by_time(Time first_packet);
  // Removes the rotated files that are past `keep`. Call once the current one has a packet.
  void prune() const;
  // After a failure, takes back the part of a record that was written.
  void take_back(std::size_t count);

  // For a named pipe. True, once, after its reader has closed it, even if another has come since.
  bool reader_has_left();
  // How many of the last bytes that were written may still be in a pipe. Of compressed ones, it is
  // all or none.
  [[nodiscard]] std::size_t unread() const;
  // Readable when a reader may have left.
  [[nodiscard]] int departure_descriptor() const { return departures_.get(); }

  [[nodiscard]] int descriptor() const { return file_.get(); }
  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] const Rotation& rotation() const { return rotation_; }
  [[nodiscard]] std::uint64_t size() const { return size_; }
  [[nodiscard]] bool is_regular() const { return kind_ == Kind::regular; }
  [[nodiscard]] bool is_named_pipe() const { return kind_ == Kind::named_pipe; }

 private:
  enum class Kind { regular, named_pipe, stream };

  [[nodiscard]] bool is_still_at_its_path() const { return is_at(path_); }
  [[nodiscard]] bool is_at(const std::filesystem::path& path) const;
  bool set_aside();
  ssize_t write_plain(Bytes bytes);
  [[nodiscard]] bool has_reader() const;

  std::string name_;
  std::filesystem::path path_;
  std::filesystem::path timed_path_;  // that the current file has been given, if any
  Rotation rotation_;
  bool preserve_;
  bool is_text_;
  Kind kind_ = Kind::stream;
  Descriptor file_;
  Descriptor departures_;  // inotify
  bool created_ = false;
  bool begun_ = false;
  const Compression* compression_;
  std::vector<std::uint8_t> packed_;
  std::uint64_t last_number_ = 0;  // that a file was set aside under
  std::uint64_t size_ = 0;         // before compression
};

}  // namespace ringpipe::pcap
