// A `remote` port chooses each packet's UDP source port by its flow. Only the parse stage knows the
// flow of a later fragment, or of a packet that an action has cut, so it leaves a hash in the
// packet.
#pragma once

#include "stages/packet/flow_hash.hpp"
#include "stages/packet/packet.hpp"

namespace ringpipe {

inline void note_flow_entropy(const Burst& burst) {
  for (std::size_t i = 0; i < burst.size; ++i) {
    // It is mixed again, so that it does not depend on the bits that chose the sensor.
    meta(burst.packets[i]).flow_entropy =
        static_cast<std::uint8_t>(mix(hash_flow(burst.headers[i].conversation())));
  }
}

}  // namespace ringpipe
