#include "pipeline/metrics/http_server.hpp"

#include <microhttpd.h>
#include <sys/resource.h>

#include "config/text.hpp"

namespace ringpipe {
namespace {

constexpr unsigned most_connections = 512;
constexpr unsigned idle_seconds = 10;
constexpr std::size_t largest_request = 16384;

// Clients get a quarter of the process's descriptors at most, so that they cannot starve the ports.
std::size_t client_limit() {
  constexpr rlim_t least = 4, most = 384;
  rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(RLIMIT_NOFILE, &limit);
  return std::clamp(limit.rlim_cur / 4, least, most);
}

MHD_Result answer(const HttpServer::Handler& handler, MHD_Connection* connection, const char* path,
                  const char* method, void** seen) {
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
    response = handler(path);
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

// All on the server's thread.
struct HttpServer::Callbacks {
  static int socket_of(MHD_Connection* connection) {
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
  }

  static void on_connection(void* server, MHD_Connection* connection, void** /*context*/,
                            MHD_ConnectionNotificationCode event) {
    HttpServer& self = *static_cast<HttpServer*>(server);
    std::list<int>& clients = self.clients_;
    clients.remove(socket_of(connection));
    if (event != MHD_CONNECTION_NOTIFY_STARTED) return;
    clients.push_back(socket_of(connection));
    if (clients.size() <= self.most_clients_) return;
    shutdown(clients.front(), SHUT_RDWR);  // the library then sees it end, and closes it
    clients.pop_front();
  }

  static MHD_Result on_request(void* server, MHD_Connection* connection, const char* path,
                               const char* method, const char* /*version*/, const char* /*body*/,
                               std::size_t* /*body_size*/, void** seen) {
    HttpServer& self = *static_cast<HttpServer*>(server);
    if (self.clients_.remove(socket_of(connection)) != 0)
      self.clients_.push_back(socket_of(connection));
    return answer(self.handler_, connection, path, method, seen);
  }
};

HttpListener::HttpListener(const config::Endpoint& wanted)
    : socket(Socket::listen_on(wanted)), endpoint{wanted.host, socket.local_port()} {}

HttpServer::HttpServer(HttpListener listener, Handler handler)
    : handler_(std::move(handler)),
      listener_(std::move(listener.socket)),
      most_clients_(client_limit()),
      daemon_(MHD_start_daemon(
          MHD_USE_EPOLL | MHD_USE_NO_LISTEN_SOCKET, 0, nullptr, nullptr, Callbacks::on_request,
          this, MHD_OPTION_NOTIFY_CONNECTION, Callbacks::on_connection, this,
          MHD_OPTION_CONNECTION_LIMIT, most_connections, MHD_OPTION_CONNECTION_TIMEOUT,
          idle_seconds, MHD_OPTION_CONNECTION_MEMORY_LIMIT, largest_request, MHD_OPTION_END)) {
  if (daemon_ == nullptr) throw std::runtime_error("cannot start the HTTP server");
  thread_ = std::thread{&HttpServer::serve, this};
  // The library's own thread has this name, so tools that pin or watch it by name still find it.
  pthread_setname_np(thread_.native_handle(), "MHD-single");
}

HttpServer::~HttpServer() {
  is_stopping_ = true;
  waker_.wake();
  thread_.join();
  MHD_stop_daemon(daemon_);
}

// The library's own loop spins when it has no client and no descriptor to accept one with.
void HttpServer::serve() {
  const int events = MHD_get_daemon_info(daemon_, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd;
  for (waker_.announce_sleep(); !is_stopping_; waker_.announce_sleep()) {
    Wait wait;
    wait.for_input(events);
    acceptor_.prepare(wait);
    if (MHD_UNSIGNED_LONG_LONG due = 0; MHD_get_timeout(daemon_, &due) == MHD_YES)
      wait.at_most(due * millisecond);
    waker_.sleep(wait);
    sockaddr_storage peer{};
    if (Socket client = acceptor_.accept(peer)) {
      MHD_add_connection(daemon_, client.release(), reinterpret_cast<const sockaddr*>(&peer),
                         sizeof peer);
    }
    MHD_run(daemon_);
  }
}

int http_status(const config::Endpoint& endpoint, const std::string& path) {
  const Socket client = Socket::connect_to(endpoint, 3 * second);
  const std::string request = "GET " + path + " HTTP/1.0\r\n\r\n";
  std::string reply(std::size("HTTP/1.1 200") - 1, ' ');
  if (send(client.get(), request.data(), request.size(), MSG_NOSIGNAL) < 0 ||
      recv(client.get(), reply.data(), reply.size(), MSG_WAITALL) < 0) {
    throw_system_error("no answer from " + to_text(endpoint));
  }
  return static_cast<int>(config::parse_integer(reply.substr(reply.size() - 3)).value_or(0));
}

}  // namespace ringpipe
