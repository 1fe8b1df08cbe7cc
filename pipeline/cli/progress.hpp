// A line on a terminal that says how far a long command has come.
#pragma once

#include <unistd.h>

#include <fmt/core.h>

#include "pipeline/status/status.hpp"

namespace ringpipe::cli {

class Progress {
 public:
  void show(double share, std::uint64_t count, std::string_view things) {
    if (!is_terminal_ || read_clock(CLOCK_MONOTONIC_COARSE) < due_) return;
    fmt::print(stderr, "\r\033[K{:3.0f}%  {} {}", 100 * share, grouped(count), things);
    is_shown_ = true;
    due_ = steady_time() + interval;
  }
  void clear() {
    if (std::exchange(is_shown_, false)) std::fputs("\r\033[K", stderr);
  }

 private:
  static constexpr Time interval = 250 * millisecond;

  bool is_terminal_ = isatty(STDERR_FILENO) != 0;
  bool is_shown_ = false;
  Time due_ = steady_time() + interval;
};

}  // namespace ringpipe::cli
