// Makes TCP segments without payload that belong to the connection of a given packet.
#pragma once

#include <optional>

#include "stages/packet/parser.hpp"

namespace ringpipe {

class BareSegments {
 public:
  struct Fields {
    bool is_reply;  // it goes the other way than the model
    std::uint8_t flags;
    std::uint32_t sequence, acknowledgement;
  };

  // The segments get the tags and tunnels of `model`. None unless that is TCP, and no fragment.
  static std::optional<BareSegments> like(Bytes model, std::size_t wire_length);

  // A whole frame, which is valid until the next call.
  Bytes make(const Fields& fields);

 private:
  Bytes front_;  // all that is in front of the innermost IP header
  Trace trace_;
  FlowKey flow_;
  std::optional<std::size_t> macs_;  // where the connection's own Ethernet header is, if anywhere
  std::uint8_t ttl_ = 0;
  std::array<std::uint8_t, 1024> frame_{};
};

}  // namespace ringpipe
