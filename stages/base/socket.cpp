#include "stages/base/socket.hpp"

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

Socket Socket::listen_on(const config::Endpoint& endpoint) {
  const bool dual_stack = endpoint.host.family == Family::none && Socket{AF_INET6, SOCK_STREAM};
  const SocketAddress address{endpoint, dual_stack ? AF_INET6 : AF_INET};
  Socket made{address.family(), SOCK_STREAM | SOCK_NONBLOCK};
  if (made && made.try_set(SOL_SOCKET, SO_REUSEADDR, 1) &&
      (!dual_stack || made.try_set(IPPROTO_IPV6, IPV6_V6ONLY, 0)) &&
      bind(made.get(), address.get(), address.size()) == 0 && listen(made.get(), SOMAXCONN) == 0) {
    return made;
  }
  const int cause = errno;
  throw std::runtime_error(
      fmt::format("cannot listen on {}: {}{}", to_text(endpoint), std::strerror(cause),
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

std::uint16_t Socket::local_port() const {
  const bool ipv6 = option<int>(SOL_SOCKET, SO_DOMAIN) == AF_INET6;
  return ntohs(ipv6 ? local_address<sockaddr_in6>().sin6_port
                    : local_address<sockaddr_in>().sin_port);
}

std::string to_text(const config::Endpoint& endpoint) {
  const Family family = endpoint.host.family;
  const std::string host =
      family == Family::none ? "localhost" : config::to_text(endpoint.host.address, family);
  return fmt::format("{}:{}", family == Family::ipv6 ? "[" + host + "]" : host, endpoint.port);
}

}  // namespace ringpipe
