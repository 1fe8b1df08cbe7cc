// What is wrong now, whose fault it is and what to do. The page, `status` and `top` all show this.
#pragma once

#include "pipeline/status/event_log.hpp"
#include "pipeline/status/snapshot.hpp"

namespace ringpipe {

struct Problem {
  Level level = Level::warning;
  std::string kind{};  // a drop reason, a port's state, or another word of docs/metrics.md
  std::string port{}, rule{};
  std::string text{};
  std::string error{};  // quoted from elsewhere, and perhaps of several lines
  std::string remedy{}, command{};
  std::string_view unit = "packets";
  double rate = 0;  // these two are zero for a problem that has cost nothing
  std::uint64_t total = 0;
};

struct Verdict {
  Level level = Level::ok;
  std::string summary{};
  std::vector<Problem> problems{};  // the worst first
  std::vector<Problem> earlier{};   // losses of packets that have stopped, the largest first
};

// `grown` is the recent growth of `now`.
Verdict verdict_of(const Snapshot& now, const Snapshot& grown);

}  // namespace ringpipe
