// Every kind of port and action.
#pragma once

#include "stages/actions/action.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

const config::Vocabulary& vocabulary();

// Throws std::runtime_error, which names the port.
std::unique_ptr<Port> open_port(const PortContext& context);

std::unique_ptr<Action> build_action(const config::Action& action, const ActionContext& context);

}  // namespace ringpipe
