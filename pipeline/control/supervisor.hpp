// The control thread's loop, from the first packet to the last.
#pragma once

#include <atomic>
#include <optional>

#include "pipeline/control/control_server.hpp"
#include "pipeline/control/file_watch.hpp"
#include "pipeline/control/service_manager.hpp"
#include "pipeline/control/signals.hpp"

namespace ringpipe {

struct NextState;

class Supervisor {
 public:
  // How long a drain may take before what is left is dropped as `shutdown`.
  static constexpr Time drain_limit = 3 * second;

  struct Options {
    Time duration = 0;  // 0: until the inputs end or a signal comes
    bool watch = false;
    std::uint64_t count = 0;  // unless 0, it ends once the first rule has matched this many
    std::string summary{};    // a file that no output may take
  };

  Supervisor(Pipeline& pipeline, const Signals& signals, const UnixListener* listener,
             Options options);

  // Starts the pipeline, and returns once it has stopped.
  void run();
  // For any thread.
  [[nodiscard]] bool is_forwarding() const { return forwarding_; }

 private:
  void serve(Time longest);
  void wait(Time until);
  void end_if_due();
  void obey_signals();
  void tick(Time now);
  void begin_drain(bool waits_for_outputs = false);
  void reload();
  std::unique_ptr<NextState> prepare_in_background();
  void show_progress(Time now);

  Pipeline& pipeline_;
  const Signals& signals_;
  Options options_;
  ServiceManager service_;
  std::optional<ControlServer> server_;
  std::optional<FileWatch> watch_;
  std::atomic<bool> forwarding_{false};
  bool is_reload_wanted_ = false;                                // by a signal, or a watched file
  Descriptor prepared_{eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};  // readable once a reload is built
  Time started_ = 0, next_tick_ = 0;
  Time give_up_at_ = never;
  unsigned ticks_ = 0;
  bool progress_shown_ = false;
};

}  // namespace ringpipe
