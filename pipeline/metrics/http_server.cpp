#include "pipeline/metrics/http_server.hpp"

#include <microhttpd.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include <fmt/core.h>

#include "config/text.hpp"

namespace ringpipe {
namespace {

constexpr unsigned most_connections = 512;
constexpr unsigned idle_seconds = 10;
constexpr std::size_t largest_request = 16384;

struct SocketAddress {
  explicit SocketAddress(const config::Endpoint& endpoint) {
    const bool ipv4 = endpoint.host.family == config::Family::ipv4;
    // The two families keep theirs, and the port, at the same offsets.
    storage.sin6_family = ipv4 ? AF_INET : AF_INET6;
    storage.sin6_port = htons(endpoint.port);
    std::memcpy(ipv4 ? static_cast<void*>(&storage.sin6_flowinfo) : &storage.sin6_addr,
                endpoint.host.address.data(), ipv4 ? 4 : 16);
  }
  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage); }

  sockaddr_in6 storage{};
  socklen_t size = sizeof storage;
};

MHD_Result answer(void* handler, MHD_Connection* connection, const char* path, const char* method,
                  const char* /*version*/, const char* /*body*/, std::size_t* /*body_size*/,
                  void** seen) {
  const std::string_view verb = method;
  const char* const length =
      MHD_lookup_connection_value(connection, MHD_HEADER_KIND, "Content-Length");
  const bool has_body =
      (length != nullptr && std::string_view{length} != "0") ||
      MHD_lookup_connection_value(connection, MHD_HEADER_KIND, "Transfer-Encoding") != nullptr;
  HttpResponse response{405, "text/plain", "only GET and HEAD are allowed\n"};
  if ((verb == "GET" || verb == "HEAD") && has_body) {
    response = {413, "text/plain", "a request cannot have a body\n"};
  } else if (verb == "GET" || verb == "HEAD") {
    // An answer to the first call, which comes with the headers, would close the connection.
    if (std::exchange(*seen, connection) == nullptr) return MHD_YES;
    response = (*static_cast<HttpServer::Handler*>(handler))(path);
  }
  MHD_Response* const made = MHD_create_response_from_buffer(
      response.body.size(), response.body.data(), MHD_RESPMEM_MUST_COPY);
  if (made == nullptr) return MHD_NO;
  MHD_add_response_header(made, "Content-Type", response.content_type);
  MHD_add_response_header(made, "Cache-Control", "no-store");
  MHD_add_response_header(made, "X-Content-Type-Options", "nosniff");
  MHD_add_response_header(
      made, "Content-Security-Policy",
      "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:");
  if (response.status == 405) MHD_add_response_header(made, "Allow", "GET, HEAD");
  const MHD_Result result = MHD_queue_response(connection, response.status, made);
  MHD_destroy_response(made);
  return result;
}

}  // namespace

std::string to_text(const config::Endpoint& endpoint) {
  const std::string host = config::to_text(endpoint.host.address, endpoint.host.family);
  return fmt::format("{}:{}",
                     endpoint.host.family == config::Family::ipv6 ? "[" + host + "]" : host,
                     endpoint.port);
}

HttpListener::HttpListener(const config::Endpoint& wanted) : endpoint(wanted) {
  SocketAddress address{wanted};
  socket = Descriptor{
      ::socket(address.storage.sin6_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)};
  const int on = 1;
  setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  if (!socket || bind(socket.get(), address.get(), address.size) != 0 ||
      listen(socket.get(), SOMAXCONN) != 0) {
    const int cause = errno;
    throw std::runtime_error(
        fmt::format("cannot listen on {}: {}{}", to_text(wanted), std::strerror(cause),
                    cause == EADDRINUSE ? "; stop what is using the port, or choose another" : ""));
  }
  getsockname(socket.get(), address.get(), &address.size);
  endpoint.port = ntohs(address.storage.sin6_port);
}

HttpServer::HttpServer(HttpListener listener, Handler handler)
    : handler_(std::move(handler)),
      daemon_(MHD_start_daemon(
          MHD_USE_EPOLL_INTERNAL_THREAD | MHD_USE_ITC, 0, nullptr, nullptr, answer, &handler_,
          MHD_OPTION_LISTEN_SOCKET, listener.socket.release(), MHD_OPTION_CONNECTION_LIMIT,
          most_connections, MHD_OPTION_CONNECTION_TIMEOUT, idle_seconds,
          MHD_OPTION_CONNECTION_MEMORY_LIMIT, largest_request, MHD_OPTION_END)) {
  if (daemon_ == nullptr) throw std::runtime_error("cannot start the HTTP server");
}

HttpServer::~HttpServer() { MHD_stop_daemon(daemon_); }

int http_status(const config::Endpoint& endpoint, const std::string& path) {
  SocketAddress address{endpoint};
  const Descriptor client{socket(address.storage.sin6_family, SOCK_STREAM | SOCK_CLOEXEC, 0)};
  const timeval patience{3, 0};
  for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO})
    setsockopt(client.get(), SOL_SOCKET, option, &patience, sizeof patience);
  const std::string request = "GET " + path + " HTTP/1.0\r\n\r\n";
  std::string reply(std::size("HTTP/1.1 200") - 1, ' ');
  if (connect(client.get(), address.get(), address.size) != 0 ||
      send(client.get(), request.data(), request.size(), MSG_NOSIGNAL) < 0 ||
      recv(client.get(), reply.data(), reply.size(), MSG_WAITALL) < 0) {
    throw_system_error("no answer from " + to_text(endpoint));
  }
  return static_cast<int>(config::parse_integer(reply.substr(reply.size() - 3)).value_or(0));
}

}  // namespace ringpipe
