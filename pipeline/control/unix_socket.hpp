// The two ends of the control socket. Both throw std::runtime_error.
#pragma once

#include <string>

#include "stages/base/descriptor.hpp"

namespace ringpipe {

// Mode 0600. It replaces a socket that a crash left behind, but neither a live one nor a file.
class UnixListener {
 public:
  explicit UnixListener(std::string path);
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
