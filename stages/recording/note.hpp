// What a recording says beside its packets. A note is a comment in a pcapng statistics block, so it
// outlives the index, and other tools pass over it.
#pragma once

#include <optional>
#include <string>
#include <variant>

#include "stages/base/clock.hpp"
#include "stages/packet/headers.hpp"

namespace ringpipe::recording {

// Packets that were meant for the recording, or may have been, and are not in it.
struct Loss {
  Time first = 0, last = 0;
  std::uint64_t packets = 0;
  bool is_at_input = false;  // so no rule had seen them
};

namespace note {
struct Recording {};  // ringpipe was recording at the note's time
struct Cut {          // a rule has dropped packets of this flow
  FlowKey key;
  std::uint8_t reason;
};
struct Tunnels {
  std::string ports;  // as in TunnelPorts
};
struct Label {  // what `names` calls the address, for flows that begin from the note's time on
  config::Address address;
  Family family;
  std::string text;
};
}  // namespace note

struct Note {
  Time time = 0;
  std::variant<note::Recording, Loss, note::Cut, note::Tunnels, note::Label> says{};
};

std::string to_comment(const Note& note);
// None for any other comment.
std::optional<Note> parse_note(Time time, std::string_view comment);

}  // namespace ringpipe::recording
