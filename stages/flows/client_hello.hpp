// Finds the server name (SNI) in a TLS ClientHello.
#pragma once

#include <array>
#include <string_view>

#include "stages/packet/bytes.hpp"

namespace ringpipe {

namespace tls {
inline constexpr std::size_t record_header_size = 5;
// The types of record, and then of handshake message.
inline constexpr std::uint8_t change_cipher_spec = 20, handshake = 22, application_data = 23,
                              heartbeat = 24;
inline constexpr std::uint8_t client_hello = 1, server_hello = 2;
}  // namespace tls

inline constexpr std::size_t longest_hello = 16384;
using HelloBytes = std::array<std::uint8_t, longest_hello>;

struct Hello {
  enum class Status { invalid, incomplete, complete };

  Status status = Status::invalid;
  std::size_t needed = 0;   // if incomplete: the fewest bytes with which it could be complete
  std::string_view name{};  // empty if it names no server, or the name has not come yet
};

// Whether a TCP payload starts like one, as far as it goes.
inline bool may_start_hello(Bytes payload) {
  return !payload.empty() && payload[0] == tls::handshake &&
         (payload.size() < 2 || payload[1] == 3) &&
         (payload.size() < 6 || payload[5] == tls::client_hello);
}

// How long the text is that may share a segment with the hello after it, or 0: a PROXY protocol
// header of either version, a CONNECT request, or MySQL's SSLRequest.
std::size_t preamble_size(Bytes payload);

// A bare handshake message, as QUIC carries it.
Hello read_hello(Bytes message);
// One in TLS records. It is put together in `message`, where the name then lies.
Hello read_hello_records(Bytes stream, HelloBytes& message);

}  // namespace ringpipe
