#include "pipeline/control/supervisor.hpp"

#include "pipeline/control/reload.hpp"
#include "pipeline/metrics/status.hpp"
#include "pipeline/plan/file_conflicts.hpp"
#include "pipeline/plan/filter_check.hpp"
#include "pipeline/runtime/pipeline.hpp"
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
  if (listener != nullptr) server_.emplace(*listener, pipeline, [this] { return reload(); });
  if (options_.watch) watch_.emplace(pipeline.config());
}

void Supervisor::run() {
  pipeline_.start();
  forwarding_ = true;
  service_.notify("READY=1");
  started_ = steady_time();
  const Time end = options_.duration == 0 ? never : started_ + options_.duration;
  for (Time now = started_, next_tick = now + tick_interval;
       !pipeline_.finished() && now < give_up_at_;) {
    wait(std::min(next_tick, forwarding_ ? end : give_up_at_));
    obey_signals();
    if (server_) server_->serve();
    pipeline_.receive_reports();
    now = steady_time();
    if (now >= next_tick) {
      tick(now);
      next_tick = now + tick_interval;
    }
    // A lossless job waits for its outputs as long as they take.
    const bool lossy = pipeline_.plan().when_full != config::WhenFull::wait;
    if (now >= end || (lossy && pipeline_.inputs_ended()) || pipeline_.all_outputs_failed())
      begin_drain();
    if (options_.count != 0 && forwarding_ &&
        pipeline_.snapshot().rules.front().packets >= options_.count)
      begin_drain(!lossy);
  }
  if (progress_shown_) std::fputs("\r\033[K", stderr);
  if (!pipeline_.finished()) log::warning("an output is stalled; what waits for it is dropped");
  if (forwarding_.exchange(false)) service_.notify("STOPPING=1");
  pipeline_.stop();
  if (server_) server_->finish();
}

void Supervisor::wait(Time until) {
  Wait ports;
  pipeline_.prepare_ports(ports);
  Wait all = ports;
  all.for_input(signals_.descriptor());
  all.for_input(pipeline_.report_descriptor());
  if (server_) server_->prepare(all);
  std::vector<pollfd>& descriptors = all.descriptors;
  const Time now = steady_time();
  const Time timeout = std::min(std::max(until, now) - now, all.timeout);
  poll(descriptors.data(), descriptors.size(),
       static_cast<int>((timeout + millisecond - 1) / millisecond));
  descriptors.resize(ports.descriptors.size());
  if (steady_time() - now >= ports.timeout || std::ranges::any_of(descriptors, &pollfd::revents))
    pipeline_.attend_ports();
}

void Supervisor::obey_signals() {
  while (const int signal = signals_.take()) {
    if (signal == SIGHUP && !pipeline_.config().file.empty()) {
      reload_unasked();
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
  if (watch_ && watch_->changed()) reload_unasked();
  show_progress(now);
}

void Supervisor::begin_drain(bool waits_for_outputs) {
  if (!waits_for_outputs) give_up_at_ = std::min(give_up_at_, steady_time() + drain_limit);
  if (!forwarding_.exchange(false)) return;
  service_.notify("STOPPING=1");
  pipeline_.drain();
}

std::vector<std::string> Supervisor::reload() {
  const config::Config& running = pipeline_.config();
  if (!forwarding_) throw std::runtime_error("the daemon is stopping");
  service_.notify(fmt::format("RELOADING=1\nMONOTONIC_USEC={}", steady_time() / microsecond));
  try {
    if (running.file.empty()) throw config::Error("this run has no configuration file to reload");
    const config::Config fresh = reconcile(running, pipeline_.port_settings(),
                                           config::load_file(running.file, vocabulary()));
    refuse_unusable_filters(fresh);
    refuse_file_conflicts(fresh, options_.summary);
    std::vector<std::string> warnings = pipeline_.reconfigure(fresh);
    if (watch_) watch_->follow(fresh);
    pipeline_.count_reload(true);
    service_.notify("READY=1");
    for (const std::string& warning : warnings) log::warning("{}", warning);
    log::info("reloaded {} rules", fresh.rules.size());
    return warnings;
  } catch (const std::runtime_error& error) {
    pipeline_.count_reload(false);
    service_.notify("READY=1");
    log::write_lines(log::Level::error,
                     fmt::format("reload failed, and the old rules stay: {}", error.what()));
    throw;
  }
}

void Supervisor::reload_unasked() {
  try {
    reload();
  } catch (const std::runtime_error&) {
    return;  // logged and counted, and there is no caller to tell
  }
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
