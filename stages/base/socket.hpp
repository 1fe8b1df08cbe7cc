// IP socket addresses, and the few things that every kind of socket needs.
#pragma once

#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "config/model.hpp"
#include "stages/base/clock.hpp"
#include "stages/base/descriptor.hpp"

namespace ringpipe {

// An IPv4 or IPv6 address and port, as the socket calls take it.
class SocketAddress {
 public:
  // An endpoint with no host is every address of `wildcard_family`.
  explicit SocketAddress(const config::Endpoint& endpoint, int wildcard_family = AF_INET);

  // As accept or recvmsg has filled it in. An IPv4 peer of a dual-stack socket is IPv4.
  static config::Endpoint to_endpoint(const sockaddr_storage& address);

  [[nodiscard]] const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage_); }
  [[nodiscard]] socklen_t size() const { return size_; }
  [[nodiscard]] int family() const { return storage_.ss_family; }

 private:
  sockaddr_storage storage_{};
  socklen_t size_ = 0;
};

// Calls that return false leave the cause in errno.
class Socket : public Descriptor {
 public:
  Socket() = default;
  // Not valid if the system refuses.
  Socket(int family, int type) : Descriptor(socket(family, type | SOCK_CLOEXEC, 0)) {}

  explicit Socket(Descriptor accepted) : Descriptor(std::move(accepted)) {}

  // Non-blocking. With no host it takes IPv4, and IPv6 where the system has it.
  // This and `connect_to` throw std::runtime_error.
  static Socket listen_on(const config::Endpoint& endpoint, int type = SOCK_STREAM);
  // Blocking, for at most `patience` a call.
  static Socket connect_to(const config::Endpoint& endpoint, Time patience);

  template <typename Value>
  bool try_set(int level, int option, const Value& value) const {
    return setsockopt(get(), level, option, &value, sizeof value) == 0;
  }
  // Throws "cannot PURPOSE: cause".
  template <typename Value>
  void set(int level, int option, const Value& value, const char* purpose) const {
    if (!try_set(level, option, value)) throw_system_error(std::string{"cannot "} + purpose);
  }
  // All zeros if the system refuses.
  template <typename Value>
  Value option(int level, int name) const {
    Value value{};
    socklen_t size = sizeof value;
    getsockopt(get(), level, name, &value, &size);
    return value;
  }
  template <typename Address>
  [[nodiscard]] Address local_address() const {
    Address address{};
    socklen_t size = sizeof address;
    getsockname(get(), reinterpret_cast<sockaddr*>(&address), &size);
    return address;
  }
  [[nodiscard]] config::Endpoint local_endpoint() const {
    return SocketAddress::to_endpoint(local_address<sockaddr_storage>());
  }
  [[nodiscard]] config::Endpoint remote_endpoint() const {
    sockaddr_storage address{};
    socklen_t size = sizeof address;
    getpeername(get(), reinterpret_cast<sockaddr*>(&address), &size);
    return SocketAddress::to_endpoint(address);
  }
  [[nodiscard]] std::uint16_t local_port() const { return local_endpoint().port; }
  // The bytes that the kernel has not sent yet, or for TCP, that the peer has not acknowledged.
  [[nodiscard]] std::size_t send_queue() const {
    int bytes = 0;
    return ioctl(get(), SIOCOUTQ, &bytes) == 0 ? bytes : 0;
  }
};

// A TCP connection that is made without waiting for it.
class Dialer {
 public:
  explicit Dialer(const config::Endpoint& endpoint);
  // Uses a non-blocking socket of the endpoint's family.
  Dialer(const config::Endpoint& endpoint, Socket unconnected);

  // 0 once it is made, EINPROGRESS until that is known, or else the cause.
  int result();

  Socket socket;  // writable once the result is known

 private:
  config::Endpoint endpoint_;
  int result_ = EINPROGRESS;
};

// As in a URL: "127.0.0.1:9464", "[::1]:9464", or "localhost:9464" for one with no host.
std::string to_text(const config::Endpoint& endpoint);
// As in a configuration, where one with no host is ":9464".
std::string to_setting(const config::Endpoint& endpoint);

}  // namespace ringpipe
