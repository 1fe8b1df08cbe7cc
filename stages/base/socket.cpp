#include "stages/base/socket.hpp"

#include <bit>

#include <poll.h>

#include <netinet/in.h>

#include <fmt/core.h>

namespace ringpipe {

using config::Family;

SocketAddress::SocketAddress(const config::Endpoint& endpoint, int wildcard_family) {
  const auto keep = [this](const auto& address) {
    size_ = sizeof address;
    std::memcpy(&storage_, &address, size_);
  };
  const config::Prefix& host = endpoint.host;
  if (host.family == Family::ipv6 || (host.family == Family::none && wildcard_family == AF_INET6)) {
    sockaddr_in6 address{AF_INET6, htons(endpoint.port), 0, {}, 0};
    std::memcpy(&address.sin6_addr, host.address.data(), sizeof address.sin6_addr);
    keep(address);
  } else {
    sockaddr_in address{AF_INET, htons(endpoint.port), {}, {}};
    std::memcpy(&address.sin_addr, host.address.data(), sizeof address.sin_addr);
    keep(address);
  }
}

config::Endpoint SocketAddress::to_endpoint(const sockaddr_storage& address) {
  config::Endpoint endpoint{{.family = Family::ipv4, .length = 32}, 0};
  std::uint8_t* const host = endpoint.host.address.data();
  if (address.ss_family == AF_INET) {
    sockaddr_in ipv4{};
    std::memcpy(&ipv4, &address, sizeof ipv4);
    std::memcpy(host, &ipv4.sin_addr, sizeof ipv4.sin_addr);
    endpoint.port = ntohs(ipv4.sin_port);
    return endpoint;
  }
  sockaddr_in6 ipv6{};
  std::memcpy(&ipv6, &address, sizeof ipv6);
  endpoint.port = ntohs(ipv6.sin6_port);
  if (IN6_IS_ADDR_V4MAPPED(&ipv6.sin6_addr)) {
    std::memcpy(host, &ipv6.sin6_addr.s6_addr[sizeof(in6_addr) - sizeof(in_addr)], sizeof(in_addr));
  } else {
    endpoint.host = {std::bit_cast<config::Address>(ipv6.sin6_addr), Family::ipv6, 128};
  }
  return endpoint;
}

Socket Socket::listen_on(const config::Endpoint& endpoint, int type) {
  const bool dual_stack = endpoint.host.family == Family::none && Socket{AF_INET6, type};
  const SocketAddress address{endpoint, dual_stack ? AF_INET6 : AF_INET};
  Socket made{address.family(), type | SOCK_NONBLOCK};
  // On UDP, SO_REUSEADDR would let a second daemon take the datagrams unnoticed.
  const bool is_stream = type == SOCK_STREAM;
  if (made && (!is_stream || made.try_set(SOL_SOCKET, SO_REUSEADDR, 1)) &&
      (!dual_stack || made.try_set(IPPROTO_IPV6, IPV6_V6ONLY, 0)) &&
      bind(made.get(), address.get(), address.size()) == 0 &&
      (!is_stream || listen(made.get(), SOMAXCONN) == 0)) {
    return made;
  }
  const int cause = errno;
  throw std::runtime_error(
      fmt::format("cannot listen on {}: {}{}", to_setting(endpoint), std::strerror(cause),
                  cause == EADDRINUSE ? "; stop what is using the port, or choose another" : ""));
}

Socket Socket::connect_to(const config::Endpoint& endpoint, Time patience) {
  const SocketAddress address{endpoint};
  Socket made{address.family(), SOCK_STREAM};
  const timeval limit{static_cast<time_t>(patience / second),
                      static_cast<suseconds_t>(patience % second / microsecond)};
  if (!made || !made.try_set(SOL_SOCKET, SO_RCVTIMEO, limit) ||
      !made.try_set(SOL_SOCKET, SO_SNDTIMEO, limit) ||
      connect(made.get(), address.get(), address.size()) != 0) {
    throw_system_error("no answer from " + to_text(endpoint));
  }
  return made;
}

Dialer::Dialer(const config::Endpoint& endpoint)
    : Dialer(endpoint, Socket{SocketAddress{endpoint}.family(), SOCK_STREAM | SOCK_NONBLOCK}) {}

Dialer::Dialer(const config::Endpoint& endpoint, Socket unconnected)
    : socket(std::move(unconnected)), endpoint_(endpoint) {
  const SocketAddress address{endpoint};
  if (!socket || connect(socket.get(), address.get(), address.size()) != 0) result_ = errno;
}

int Dialer::result() {
  pollfd ready{socket.get(), POLLOUT, 0};
  if (result_ != EINPROGRESS || poll(&ready, 1, 0) <= 0) return result_;
  result_ = socket.option<int>(SOL_SOCKET, SO_ERROR);
  // With nobody listening, the kernel may pick the wanted port as the source, and connect the
  // socket to itself.
  if (result_ == 0 && socket.local_endpoint() == endpoint_) result_ = ECONNREFUSED;
  return result_;
}

std::string to_setting(const config::Endpoint& endpoint) {
  return endpoint.host.family == Family::none ? fmt::format(":{}", endpoint.port)
                                              : to_text(endpoint);
}

std::string to_text(const config::Endpoint& endpoint) {
  const Family family = endpoint.host.family;
  const std::string host =
      family == Family::none ? "localhost" : config::to_text(endpoint.host.address, family);
  return fmt::format("{}:{}", family == Family::ipv6 ? "[" + host + "]" : host, endpoint.port);
}

}  // namespace ringpipe
