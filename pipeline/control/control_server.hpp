// Answers the control socket, on the control thread, without ever waiting for a client.
//
// A client sends one line of JSON, {"command": "status" | "reload" | "drain" | ...}, and gets one
// back, with "error" and "exit_status" if it failed. After that line a capture is a pcapng stream,
// which the client ends by shutting down its own side.
#pragma once

#include <list>

#include "pipeline/control/live_capture.hpp"
#include "pipeline/control/shunt_list.hpp"
#include "pipeline/control/unix_socket.hpp"
#include "stages/base/acceptor.hpp"

namespace ringpipe {

class Pipeline;

class ControlServer {
 public:
  ControlServer(const UnixListener& listener, Pipeline& pipeline)
      : acceptor_(listener.descriptor(), "the control socket"), pipeline_(pipeline) {}

  // Adds what `serve` waits for.
  void prepare(Wait& wait) const;
  void serve();
  // A request to reload waits for its answer, while other clients are served. `begin_reload` says
  // whether any waits, and those then get what `end_reload` is told. Later ones wait for the next.
  bool begin_reload();
  void end_reload(const std::vector<std::string>& warnings);
  void end_reload(const std::runtime_error& error);
  // Gives captures a moment to send their last packets.
  void finish();

 private:
  enum class Reload { none, wanted, under_way };
  struct Client {
    Descriptor socket;
    Time deadline;
    std::string request{};
    std::string reply{};
    std::size_t sent = 0;
    bool answered = false;
    Reload reload = Reload::none;
    std::unique_ptr<LiveCapture> capture{};
    bool capturing = false;  // its feeds are on the lcores
  };

  void answer_reloads(const std::string& reply);
  bool serve(Client& client);
  bool read_request(Client& client);
  std::string answer(Client& client);
  void feed_capture(Client& client);
  void stop_capturing(Client& client);
  void publish_captures();

  Acceptor acceptor_;
  Pipeline& pipeline_;
  std::list<Client> clients_;
  ShuntList shunts_{pipeline_};
};

}  // namespace ringpipe
