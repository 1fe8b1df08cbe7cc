// A read-only HTTP server on a thread of its own. Idle and slow clients hold up no other.
#pragma once

#include <functional>
#include <list>
#include <string>
#include <thread>

#include "stages/base/acceptor.hpp"

struct MHD_Daemon;

namespace ringpipe {

// Listening, but not yet answering, so that a taken port fails a start before anything has changed.
struct HttpListener {
  explicit HttpListener(const config::Endpoint& wanted);

  Socket socket;
  config::Endpoint endpoint;  // with the port that the system chose, if 0 was asked for
};

struct HttpResponse {
  unsigned status;
  const char* content_type;
  std::string body;
};

class HttpServer {
 public:
  using Handler = std::function<HttpResponse(std::string_view path)>;

  HttpServer(HttpListener listener, Handler handler);
  HttpServer(const HttpServer&) = delete;
  HttpServer& operator=(const HttpServer&) = delete;
  ~HttpServer();

 private:
  struct Callbacks;

  void serve();

  Handler handler_;
  Socket listener_;
  Acceptor acceptor_{listener_.get(), "the metrics server"};
  std::size_t most_clients_;  // past this many, each new one closes the first of `clients_`
  std::list<int> clients_;    // their sockets; the one that has been silent longest comes first
  Waker waker_;
  std::atomic<bool> is_stopping_{false};
  MHD_Daemon* daemon_;
  std::thread thread_;
};

// The status code of a GET, for the container's health check. Throws std::runtime_error.
int http_status(const config::Endpoint& endpoint, const std::string& path);

}  // namespace ringpipe
