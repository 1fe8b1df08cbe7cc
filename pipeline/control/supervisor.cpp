#include "pipeline/control/supervisor.hpp"

#include <future>

#include "pipeline/control/reload.hpp"
#include "pipeline/plan/file_conflicts.hpp"
#include "pipeline/plan/filter_check.hpp"
#include "pipeline/runtime/pipeline.hpp"
#include "pipeline/status/status.hpp"
#include "stages/base/interruptible_thread.hpp"
#include "stages/base/log.hpp"
#include "stages/registry.hpp"

namespace ringpipe {
namespace {

constexpr Time tick_interval = 50 * millisecond;
constexpr unsigned ticks_per_look = 5;  // at the watched files, and of the progress line

}  // namespace

Supervisor::Supervisor(Pipeline& pipeline, const Signals& signals, const UnixListener* listener,
                       Options options)
    : pipeline_(pipeline), signals_(signals), options_(std::move(options)) {
  if (listener != nullptr) server_.emplace(*listener, pipeline);
  if (options_.watch) watch_.emplace(pipeline.config());
}

void Supervisor::run() {
  pipeline_.start();
  forwarding_ = true;
  service_.notify("READY=1");
  started_ = steady_time();
  next_tick_ = started_ + tick_interval;
  while (!pipeline_.finished() && steady_time() < give_up_at_) {
    // What was asked for during one reload is done by the next.
    const bool is_asked = server_ && server_->begin_reload();
    if (std::exchange(is_reload_wanted_, false) || is_asked) {
      reload();
    } else {
      serve(tick_interval);
    }
    end_if_due();
  }
  if (progress_shown_) std::fputs("\r\033[K", stderr);
  if (!pipeline_.finished()) log::warning("an output is stalled; what waits for it is dropped");
  if (forwarding_.exchange(false)) service_.notify("STOPPING=1");
  pipeline_.stop();
  if (server_) server_->finish();
}

// One turn of the loop. A reload calls it too, while it waits.
void Supervisor::serve(Time longest) {
  const Time end = options_.duration == 0 ? never : started_ + options_.duration;
  wait(std::min({steady_time() + longest, next_tick_, forwarding_ ? end : never}));
  obey_signals();
  if (server_) server_->serve();
  pipeline_.note_port_states();  // a client may have drained one, and a reload replaced some
  pipeline_.receive_reports();
  const Time now = steady_time();
  if (now >= end) begin_drain();
  if (now < next_tick_) return;
  tick(now);
  next_tick_ = now + tick_interval;
}

void Supervisor::end_if_due() {
  // A lossless job waits for its outputs as long as they take, and can be reloaded meanwhile.
  const bool lossy = pipeline_.plan().when_full != config::WhenFull::wait;
  if (pipeline_.inputs_ended()) lossy ? begin_drain() : pipeline_.drain();
  if (pipeline_.all_outputs_failed()) begin_drain();
  if (options_.count != 0 && forwarding_ &&
      pipeline_.snapshot().rules.front().packets >= options_.count)
    begin_drain(!lossy);
}

void Supervisor::wait(Time until) {
  Wait ports;
  pipeline_.prepare_ports(ports);
  Wait all = ports;
  all.for_input(signals_.descriptor());
  all.for_input(pipeline_.report_descriptor());
  all.for_input(prepared_.get());
  if (server_) server_->prepare(all);
  std::vector<pollfd>& descriptors = all.descriptors;
  const Time now = steady_time();
  const Time timeout = std::min(std::max(until, now) - now, all.timeout);
  const timespec limit{static_cast<time_t>(timeout / second), static_cast<long>(timeout % second)};
  ppoll(descriptors.data(), descriptors.size(), &limit, nullptr);
  descriptors.resize(ports.descriptors.size());
  if (steady_time() - now >= ports.timeout || std::ranges::any_of(descriptors, &pollfd::revents))
    pipeline_.handle_port_events();
}

void Supervisor::obey_signals() {
  while (const int signal = signals_.take()) {
    if (signal == SIGHUP && !pipeline_.config().file.empty()) {
      is_reload_wanted_ = true;
    } else if (signal != SIGHUP || !Signals::is_ignored(SIGHUP)) {
      begin_drain();
    }
  }
}

void Supervisor::tick(Time now) {
  pipeline_.maintain_ports();
  if (const std::optional<std::size_t> stuck = pipeline_.stuck_lcore()) {
    log::error("lcore {} has stopped polling", *stuck);
  } else {
    service_.keep_alive(now);
  }
  if (++ticks_ % ticks_per_look != 0) return;
  if (watch_ && watch_->changed()) is_reload_wanted_ = true;
  show_progress(now);
}

void Supervisor::begin_drain(bool waits_for_outputs) {
  if (!waits_for_outputs) give_up_at_ = std::min(give_up_at_, steady_time() + drain_limit);
  if (!forwarding_.exchange(false)) return;
  service_.notify("STOPPING=1");
  pipeline_.drain();
}

// Reading lists, compiling rules and opening ports can take seconds, and links, probes and clients
// cannot wait that long.
std::unique_ptr<NextState> Supervisor::prepare_in_background() {
  std::packaged_task prepare{[this] {
    const config::Config& running = pipeline_.config();
    config::Config fresh = reconcile(running, config::load_file(running.file, vocabulary()));
    refuse_unusable_filters(fresh);
    refuse_file_conflicts(fresh, options_.summary);
    return pipeline_.prepare(std::move(fresh));
  }};
  std::future next = prepare.get_future();
  InterruptibleThread worker{"reload", [&] {
                               prepare();
                               eventfd_write(prepared_.get(), 1);
                             }};
  worker.start();
  for (eventfd_t count = 0; eventfd_read(prepared_.get(), &count) != 0; serve(tick_interval)) {
    if (!forwarding_) worker.interrupt();  // a file that never answers must not delay the end
  }
  return next.get();
}

void Supervisor::reload() {
  if (!forwarding_) {
    if (server_) server_->end_reload(std::runtime_error("the daemon is stopping"));
    return;
  }
  service_.notify(fmt::format("RELOADING=1\nMONOTONIC_USEC={}", steady_time() / microsecond));
  const auto fail = [this](const std::runtime_error& error) {
    pipeline_.count_reload(error.what());
    log::write_lines(log::Level::error,
                     fmt::format("reload failed, and the old rules stay: {}", error.what()));
    if (server_) server_->end_reload(error);
  };
  try {
    if (pipeline_.config().file.empty())
      throw config::Error("this run has no configuration file to reload");
    const std::vector<std::string> warnings =
        pipeline_.switch_to(prepare_in_background(), [this](Time longest) { serve(longest); });
    if (watch_) watch_->follow(pipeline_.config());
    pipeline_.count_reload(std::nullopt);
    for (const std::string& warning : warnings) log::warning("{}", warning);
    log::info("reloaded {} rules", pipeline_.config().rules.size());
    if (server_) server_->end_reload(warnings);
  } catch (const std::runtime_error& error) {
    fail(error);
  } catch (const std::bad_alloc&) {
    fail(std::runtime_error("out of memory"));
  }
  if (forwarding_) service_.notify("READY=1");
}

void Supervisor::show_progress(Time now) {
  if (!pipeline_.config().reads_only_files() || isatty(STDERR_FILENO) == 0 || log::is_json() ||
      now - started_ < second / 2) {
    return;
  }
  const std::uint64_t received = pipeline_.snapshot().received;
  const double share = pipeline_.progress();
  const std::string percent = share > 0 ? fmt::format("{:3.0f}%  ", 100 * share) : "";
  fmt::print(stderr, "\r\033[K{}{} packets", percent, grouped(received));
  progress_shown_ = true;
}

}  // namespace ringpipe
