#include "stages/pcap/input_file.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>

#include "config/problem.hpp"
#include "stages/base/log.hpp"

namespace ringpipe::pcap {

InputFile::InputFile(const std::string& path, Annotations* annotations,
                     const std::atomic<bool>* is_cancelled)
    : is_cancelled_(is_cancelled),
      name_(path == "-" ? "standard input" : config::quote(path)),
      file_(path == "-" ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                        : open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC)),
      reader_([this](MutableBytes room) { return read(room); },
              [this](std::uint32_t link_type) { log_link_type(link_type); }, annotations,
              [this](std::uint64_t offset) {
                lseek(file_.get(), static_cast<off_t>(position_ = offset), SEEK_SET);
              }) {
  struct stat status {};
  if (!file_ || fstat(file_.get(), &status) != 0) throw_system_error("cannot open " + name_);
  if (S_ISDIR(status.st_mode)) throw_system_error("cannot open " + name_, EISDIR);
  if (isatty(file_.get()) != 0) throw std::runtime_error(name_ + " is a terminal, not a capture");
  is_regular_ = S_ISREG(status.st_mode);
  if (is_regular_) size_ = status.st_size;
}

void InputFile::log_link_type(std::uint32_t link_type) const {
  if (quiet_) return;
  if (reframer_of(link_type) != nullptr)
    return log::info("{}: reframing link type {} as Ethernet", name_, link_type_name(link_type));
  log::warning(
      "{}: packets of link type {} cannot be framed as Ethernet, and are dropped as link_type",
      name_, link_type_name(link_type));
}

std::optional<std::size_t> InputFile::read(MutableBytes room) {
  if (is_cancelled_ != nullptr && *is_cancelled_) throw std::runtime_error("reading was cancelled");
  // Standard input is shared with the shell, so it is asked rather than made non-blocking.
  pollfd ready{file_.get(), POLLIN, 0};
  if (!is_regular_ && poll(&ready, 1, 0) <= 0) return std::nullopt;
  const ssize_t count = ::read(file_.get(), room.data(), room.size());
  if (count < 0 && (errno == EAGAIN || errno == EINTR)) return std::nullopt;
  if (count < 0) throw_system_error("cannot read");
  if (count == 0 && is_growing_ && !reader_.stream().is_compressed()) return std::nullopt;
  position_ += count;
  return count;
}

Reader::Status InputFile::next(Record& record) {
  try {
    return reader_.next(record);
  } catch (const std::runtime_error& error) {
    throw std::runtime_error(name_ + ": " + error.what());
  }
}

}  // namespace ringpipe::pcap
