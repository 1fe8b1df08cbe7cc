// Finds the server name (SNI) in a TLS ClientHello.
#pragma once

#include <array>
#include <string_view>

#include "stages/packet/bytes.hpp"

namespace ringpipe {

inline constexpr std::size_t longest_hello = 16384;
using HelloBytes = std::array<std::uint8_t, longest_hello>;

struct Hello {
  enum class Status { invalid, incomplete, complete };

  Status status = Status::invalid;
  std::size_t needed = 0;   // if incomplete: the fewest bytes with which it could be complete
  std::string_view name{};  // if complete; empty if it names no server
};

// Whether a TCP payload starts like one, as far as it goes.
inline bool may_start_hello(Bytes payload) {
  constexpr std::uint8_t handshake = 22, client_hello = 1;
  return !payload.empty() && payload[0] == handshake && (payload.size() < 2 || payload[1] == 3) &&
         (payload.size() < 6 || payload[5] == client_hello);
}

// A bare handshake message, as QUIC carries it.
Hello read_hello(Bytes message);
// One in TLS records. It is put together in `message`, where the name then lies.
Hello read_hello_records(Bytes stream, HelloBytes& message);

}  // namespace ringpipe
