#pragma once

#include "pipeline/status/verdict.hpp"

namespace ringpipe {

// What is wrong with the port's state, if anything, whether or not it loses packets.
std::optional<Problem> state_problem(const Snapshot::Port& port, const Snapshot& now);

}  // namespace ringpipe
