// What the status page fetches besides /status, as JSON.
#pragma once

#include <string>

namespace ringpipe {

struct ShownFlows;
struct Snapshot;

// What each rule does, in their order. That changes only with a reload.
std::string rules_json(const Snapshot& snapshot);
// Each drop reason's meaning and remedy.
std::string reasons_json();
// The largest flows, each with the commands that fetch its packets and that cut it off.
std::string flows_json(const ShownFlows& shown);

}  // namespace ringpipe
