#include "pipeline/control/unix_socket.hpp"

#include <filesystem>

#include <fcntl.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "config/problem.hpp"

namespace ringpipe {
namespace {

// An address holds 107 bytes, so a longer path goes by way of its open directory.
class UnixAddress {
 public:
  explicit UnixAddress(const std::filesystem::path& path)
      : directory_(open(path.has_parent_path() ? path.parent_path().c_str() : ".",
                        O_RDONLY | O_DIRECTORY | O_CLOEXEC)) {
    std::string name = path;
    if (name.size() >= sizeof address_.sun_path) {
      name = "/proc/self/fd/" + std::to_string(directory_.get()) + "/" + path.filename().string();
    }
    if (name.size() >= sizeof address_.sun_path)
      throw_system_error(config::quote(path.native()), ENAMETOOLONG);
    address_.sun_family = AF_UNIX;
    name.copy(address_.sun_path, name.size());
  }

  // `call` is bind or connect.
  bool use(int (*call)(int, const sockaddr*, socklen_t), const Descriptor& socket) const {
    return call(socket.get(), reinterpret_cast<const sockaddr*>(&address_), sizeof address_) == 0;
  }
  // Until this is destroyed, no other daemon claims a socket here. Somebody else's lock on the
  // directory is waited for only briefly.
  void lock_directory() const {
    for (int tries = 0;
         tries < 200 && flock(directory_.get(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK;
         ++tries) {
      usleep(1000);
    }
  }

 private:
  Descriptor directory_;
  sockaddr_un address_{};
};

Descriptor new_socket(int flags) {
  return Descriptor{socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | flags, 0)};
}

}  // namespace

UnixListener::UnixListener(std::string path)
    : path_(std::move(path)), socket_(new_socket(SOCK_NONBLOCK)) {
  const std::string name = "the control socket " + config::quote(path_);
  const UnixAddress address{path_};
  address.lock_directory();
  struct stat status {};
  if (lstat(path_.c_str(), &status) == 0) {
    if (!S_ISSOCK(status.st_mode))
      throw std::runtime_error(name + " exists and is not a socket; choose another path");
    if (address.use(connect, new_socket(SOCK_NONBLOCK)) || errno != ECONNREFUSED) {
      throw std::runtime_error(name +
                               " is in use by a running daemon; stop it, or choose another path");
    }
    unlink(path_.c_str());
  }
  fchmod(socket_.get(), 0600);  // before it has a name, so it is never open to others
  if (!address.use(bind, socket_) || listen(socket_.get(), SOMAXCONN) != 0 ||
      lstat(path_.c_str(), &status) != 0) {
    throw_system_error("cannot create " + name);
  }
  inode_ = status.st_ino;
}

UnixListener::~UnixListener() {
  struct stat status {};
  if (lstat(path_.c_str(), &status) == 0 && status.st_ino == inode_) unlink(path_.c_str());
}

Descriptor connect_unix(const std::string& path) {
  Descriptor client = new_socket(0);
  if (UnixAddress{path}.use(connect, client)) return client;
  const int cause = errno;
  throw std::runtime_error(
      "cannot reach ringpipe at " + config::quote(path) + ": " + std::strerror(cause) +
      (cause == EACCES ? "; run as the daemon's user"
                       : "; is it running, with that \"control: {socket: ...}\"?"));
}

}  // namespace ringpipe
