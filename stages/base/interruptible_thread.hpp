// A thread that reads or writes files and pipes, and can be got out of a call that blocks.
#pragma once

#include <functional>
#include <latch>
#include <thread>

namespace ringpipe {

class InterruptibleThread {
 public:
  // Making a thread can fail, so that happens here. Its `work` waits for `start`, which cannot
  // fail.
  InterruptibleThread(const char* name, std::function<void()> work);
  InterruptibleThread(const InterruptibleThread&) = delete;
  InterruptibleThread& operator=(const InterruptibleThread&) = delete;
  ~InterruptibleThread() { join(); }

  void start() noexcept;
  [[nodiscard]] bool is_running() const { return is_started_ && !has_finished_; }
  // Its call fails with EINTR. Repeat this, since one may land just before the call that blocks.
  void interrupt();
  // Interrupts it until its work has returned. Work that was never started is left undone.
  void join();

 private:
  std::latch gate_{1};
  bool is_started_ = false;
  std::atomic<bool> has_finished_{false};
  std::thread thread_;
};

}  // namespace ringpipe
