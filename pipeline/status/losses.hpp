// Who has lost what: each lost packet, laid at the door of a port, a rule or a stage.
#pragma once

#include "pipeline/status/event_log.hpp"
#include "pipeline/status/snapshot.hpp"

namespace ringpipe {

struct LossReport {
  std::string kind{};             // a drop reason, "missed", or one of the flow table's troubles
  std::string port{}, rule{};     // either or both may be empty
  std::string subject{};          // as in `Output "zeek"`
  std::string present{}, past{};  // what follows the subject, while it goes on and afterwards
  std::string remedy{}, command{};
  std::string_view unit = "packets";
  Level level = Level::critical;
  std::uint64_t count = 0;
  std::uint64_t total = 0;  // since the start
};

// Those that `counted` has any of. It is `now`, or a growth up to `now`.
std::vector<LossReport> losses(const Snapshot& counted, const Snapshot& now);

// False for a reason that is no output's own fault, though its packets were on their way to one.
bool is_laid_on_outputs(std::size_t reason);

// As in `Input "tap"` or `Output "zeek"`.
std::string subject_of(const Snapshot::Port& port);

}  // namespace ringpipe
