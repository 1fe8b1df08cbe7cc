// Asks an output's sensor, again and again, whether it is alive. It runs on the control thread and
// never waits.
#pragma once

#include "stages/base/socket.hpp"
#include "stages/base/waker.hpp"
#include "stages/ports/own_endpoints.hpp"

namespace ringpipe {

class Probe {
 public:
  Probe(config::Probe settings, SharedState& state);

  // Starts again with other settings. If they ask the same target, the last verdict holds until the
  // first answer.
  void reconfigure(config::Probe settings, SharedState& state);

  void handle_events();
  void prepare(Wait& wait) const;

  // True until its first answer, which decides at once.
  [[nodiscard]] bool is_pending() const { return verdict_ == Verdict::pending; }
  [[nodiscard]] bool is_failing() const { return verdict_ == Verdict::failing; }
  // What it asks, and how that last failed or that it has not answered.
  [[nodiscard]] std::string cause() const;
  [[nodiscard]] const config::Probe& settings() const { return settings_; }

 private:
  enum class Verdict { pending, passing, failing };
  struct Result {
    std::string failure{};      // empty if it passed
    bool is_own_fault = false;  // this host lacked a resource, which says nothing of the sensor
  };
  using Answer = std::optional<Result>;  // none while it is not known

  [[nodiscard]] Result result_of(int error) const;
  [[nodiscard]] std::string target() const;
  [[nodiscard]] Result ask_unix_socket() const;
  Dialer dial();
  Answer ask_over_tcp(Dialer& dialer);
  Answer read_http_status(const Socket& socket);
  void note_result(const Result& result);

  config::Probe settings_;
  std::shared_ptr<OwnEndpoints> own_endpoints_;
  std::optional<Dialer> dialer_;
  bool has_asked_ = false;
  std::string reply_;
  Time began_ = 0;
  bool has_answered_ = false;
  Verdict verdict_ = Verdict::pending;
  unsigned contrary_answers_ = 0;  // in a row
  std::string failure_;
};

}  // namespace ringpipe
