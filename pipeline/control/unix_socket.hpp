// The two ends of the control socket. Both throw std::runtime_error.
#pragma once

#include <optional>
#include <string>

#include "stages/base/descriptor.hpp"

namespace ringpipe {

// The socket has mode 0600, or 0660 if it is given to a group. It replaces a socket that a crash
// left behind, but neither a live one nor a file.
class UnixListener {
 public:
  UnixListener(std::string path, std::optional<gid_t> group);
  UnixListener(const UnixListener&) = delete;
  UnixListener& operator=(const UnixListener&) = delete;
  ~UnixListener();

  [[nodiscard]] int descriptor() const { return socket_.get(); }

 private:
  std::string path_;
  Descriptor socket_;
  ino_t inode_ = 0;
};

Descriptor connect_unix(const std::string& path);

}  // namespace ringpipe
