#include "pipeline/control/unix_socket.hpp"

#include <sys/stat.h>

#include "stages/base/unix_address.hpp"

namespace ringpipe {
namespace {

Descriptor new_socket(int flags) {
  return Descriptor{socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | flags, 0)};
}

// Neither call follows a link, which another user of the directory might have put in its place.
bool give_to_group(const std::string& path, gid_t group) {
  return lchown(path.c_str(), static_cast<uid_t>(-1), group) == 0 &&
         fchmodat(AT_FDCWD, path.c_str(), 0660, AT_SYMLINK_NOFOLLOW) == 0;
}

}  // namespace

UnixListener::UnixListener(std::string path, std::optional<gid_t> group)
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
  if (!group || give_to_group(path_, *group)) return;
  const int cause = errno;
  unlink(path_.c_str());
  throw std::runtime_error(
      "cannot give " + name + " to group " + std::to_string(*group) + ": " + std::strerror(cause) +
      (cause == EPERM ? "; the daemon's user must be a member of \"control.group\"" : ""));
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
      (cause == EACCES ? "; run as the daemon's user, or as a member of its \"control.group\""
                       : "; is it running, with that \"control: {socket: ...}\"?"));
}

}  // namespace ringpipe
