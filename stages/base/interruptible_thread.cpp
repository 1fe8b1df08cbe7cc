#include "stages/base/interruptible_thread.hpp"

#include <csignal>

namespace ringpipe {
namespace {

// Ignored by default, so it is free for this.
constexpr int interruption = SIGURG;

}  // namespace

InterruptibleThread::InterruptibleThread(const char* name, std::function<void()> work)
    : thread_([this, work = std::move(work)] {
        gate_.wait();
        if (is_started_) work();
        has_finished_ = true;
      }) {
  struct sigaction action {};
  action.sa_handler = [](int /*signal*/) {};
  sigaction(interruption, &action, nullptr);
  pthread_setname_np(thread_.native_handle(), name);
}

void InterruptibleThread::start() noexcept {
  is_started_ = true;
  gate_.count_down();
}

void InterruptibleThread::interrupt() { pthread_kill(thread_.native_handle(), interruption); }

void InterruptibleThread::join() {
  if (!thread_.joinable()) return;
  if (!is_started_) gate_.count_down();
  for (; is_running(); std::this_thread::sleep_for(std::chrono::microseconds{200})) interrupt();
  thread_.join();
}

}  // namespace ringpipe
