// Answers the control socket, on the control thread, without ever waiting for a client.
//
// A client sends one line of JSON, {"command": "status" | "reload" | "drain" | ...}, and gets one
// back, with "error" and "exit_status" if it failed. After that line a capture is a pcapng stream,
// which the client ends by shutting down its own side.
#pragma once

#include <functional>
#include <list>

#include "pipeline/control/live_capture.hpp"
#include "pipeline/control/shunt_list.hpp"
#include "pipeline/control/unix_socket.hpp"
#include "stages/base/acceptor.hpp"

namespace ringpipe {

class Pipeline;

class ControlServer {
 public:
  // Returns the new configuration's warnings, or throws.
  using Reload = std::function<std::vector<std::string>()>;

  ControlServer(const UnixListener& listener, Pipeline& pipeline, Reload reload)
      : acceptor_(listener.descriptor(), "the control socket"),
        pipeline_(pipeline),
        reload_(std::move(reload)) {}

  // Adds what `serve` waits for.
  void prepare(Wait& wait) const;
  void serve();
  // Gives captures a moment to send their last packets.
  void finish();

 private:
  struct Client {
    Descriptor socket;
    Time deadline;
    std::string request{};
    std::string reply{};
    std::size_t sent = 0;
    bool answered = false;
    std::unique_ptr<LiveCapture> capture{};
    bool capturing = false;  // its feeds are on the lcores
  };

  bool serve(Client& client);
  bool read_request(Client& client);
  std::string answer(Client& client);
  void feed_capture(Client& client);
  void stop_capturing(Client& client);
  void publish_captures();

  Acceptor acceptor_;
  Pipeline& pipeline_;
  Reload reload_;
  std::list<Client> clients_;
  ShuntList shunts_{pipeline_};
};

}  // namespace ringpipe
