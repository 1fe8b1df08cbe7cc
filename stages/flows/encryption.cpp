#include "stages/flows/encryption.hpp"

#include <algorithm>
#include <utility>

#include "stages/flows/byte_reader.hpp"
#include "stages/flows/client_hello.hpp"
#include "stages/flows/quic_initial.hpp"
#include "stages/packet/protocols.hpp"

namespace ringpipe {
namespace {

// STARTTLS, CONNECT and their retransmissions may come before the greetings.
constexpr std::uint8_t most_payloads_before_greetings = 32;
// No handshake has this many encrypted segments, so the other side's last flight was missed.
constexpr std::uint8_t most_sealed_payloads = 64;

constexpr std::size_t ssh_header_size = 6;  // a length, the padding's length and the message
constexpr std::uint16_t ipsec_port = 4500;

std::string_view as_text(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

bool starts_with_hello(Bytes payload, std::uint8_t kind) {
  return payload.size() > tls::record_header_size && payload[0] == tls::handshake &&
         payload[1] == 3 && payload[tls::record_header_size] == kind;
}

// How long the text up to the end of SSH's banner is, or 0. A server may send other lines first.
std::size_t end_of_ssh_banner(Bytes payload) {
  constexpr std::size_t reach = 512;
  const std::string_view text = as_text(payload).substr(0, reach);
  const std::size_t start = text.starts_with("SSH-") ? 0 : text.find("\nSSH-");
  return start != std::string_view::npos ? text.find('\n', start + 1) + 1 : 0;
}

// A proxy's consent to CONNECT has no body, unlike a web server's answer.
bool opens_tunnel(std::string_view answer) {
  return answer.starts_with("HTTP/1.") && answer.substr(7).find(" 2") == 1 &&
         answer.ends_with("\r\n\r\n") && answer.find("ontent-") == std::string_view::npos &&
         answer.find("ransfer-") == std::string_view::npos;
}

// Whether this is how HTTP, HTTP/2, SMB or NFS answers. Their clients choose what the server sends,
// and could have it send a ServerHello. With a tiny window they also choose where its segments end.
bool serves_files(std::string_view answer, bool from_server) {
  using namespace std::string_view_literals;
  const auto may_start = [&](std::string_view start) {
    return start.starts_with(answer.substr(0, start.size()));
  };
  if (from_server && (may_start("\0\0"sv) || may_start("\x80\0"sv))) return true;
  const bool asks_for_password = answer.substr(0, 12).ends_with(" 407");
  return (from_server ? may_start("HTTP/") : answer.starts_with("HTTP/")) && !asks_for_password &&
         !opens_tunnel(answer);
}

// Whether a ServerHello chooses a cipher suite that only authenticates.
bool chooses_null_cipher(Bytes server_hello) {
  constexpr std::size_t before_session = tls::record_header_size + 4 + 2 + 32;
  constexpr std::array<std::uint16_t, 22> null_suites{
      0x0001, 0x0002, 0x002c, 0x002d, 0x002e, 0x003b, 0x00b0, 0x00b1, 0x00b4, 0x00b5, 0x00b8,
      0x00b9, 0xc001, 0xc006, 0xc00b, 0xc010, 0xc015, 0xc039, 0xc03a, 0xc03b, 0xc0b4, 0xc0b5};
  ByteReader fields{server_hello};
  fields.take(before_session);
  fields.vector(1);
  return std::ranges::count(null_suites, fields.number(2)) != 0;
}

// Ciphertext of this length is printable once in six million times.
bool starts_like_text(Bytes payload) {
  constexpr std::size_t sample = 16;
  return payload.size() >= sample &&
         std::ranges::all_of(payload.first(sample), [](std::uint8_t byte) {
           return (byte >= ' ' && byte <= '~') || byte == '\r' || byte == '\n';
         });
}

// The kind of handshake message, in a DTLS record of the first epoch; or 0.
std::uint8_t dtls_handshake_kind(Bytes payload) {
  constexpr std::size_t epoch_offset = 3, record_header_size = 13;
  constexpr std::uint8_t major_version = 0xfe;
  const bool is_handshake = payload.size() > record_header_size && payload[0] == tls::handshake &&
                            payload[1] == major_version && load_be16(&payload[epoch_offset]) == 0;
  return is_handshake ? payload[record_header_size] : 0;
}

enum class WireGuard : std::uint8_t { none, handshake, data };

WireGuard wireguard_kind(Bytes payload, std::size_t length) {
  constexpr std::size_t initiation_size = 148, response_size = 92, keep_alive_size = 32;
  const std::uint32_t type = payload.size() >= 8 ? load<std::uint32_t>(payload.data()) : 0;
  if ((type == 1 && length == initiation_size) || (type == 2 && length == response_size))
    return WireGuard::handshake;
  return type == 4 && length >= keep_alive_size ? WireGuard::data : WireGuard::none;
}

// IKE shares the port, and has zeros where ESP has its SPI.
bool may_be_esp_in_udp(const FlowKey& flow, Bytes payload) {
  return (flow.src_port.value() == ipsec_port || flow.dst_port.value() == ipsec_port) &&
         payload.size() >= 8 && load_be32(payload.data()) != 0;
}

}  // namespace

bool Encryption::add_segment(std::size_t side, const Arrival& arrival, Bytes payload,
                             std::uint32_t peer_sequence) {
  if (protocol_ == Protocol::plain) return false;
  const bool was_past_handshake = is_past_handshake_;
  if (arrival.length == 0) return was_past_handshake;
  if (stage_[side] == Stage::silent) look_for_greeting(side, arrival, payload, peer_sequence);
  if (stage_[side] == Stage::silent) return false;
  follow_records(side, arrival, payload);
  if (!was_past_handshake && stage_[1 - side] != Stage::silent) {
    payloads_ += stage_[side] == Stage::sealed && protocol_ == Protocol::tls ? 1 : 0;
    is_past_handshake_ = has_finished_handshake();
  }
  return was_past_handshake && protocol_ != Protocol::plain;
}

void Encryption::look_for_greeting(std::size_t side, const Arrival& arrival, Bytes payload,
                                   std::uint32_t peer_sequence) {
  const auto greet = [&](Protocol protocol, std::size_t first_record) {
    protocol_ = protocol;
    stage_[side] = Stage::greeted;
    position_[side] = arrival.position + first_record;
    payloads_ = 0;
  };
  const std::size_t preamble = preamble_size(payload);
  const Bytes rest = payload.subspan(preamble);
  if (!payload.empty() && serves_files(as_text(payload), side == 1)) {
    protocol_ = Protocol::plain;
  } else if (protocol_ == Protocol::tls) {
    if (starts_with_hello(payload, tls::server_hello))
      return greet(chooses_null_cipher(payload) ? Protocol::plain : Protocol::tls, 0);
    if (arrival.position == position_[side] && opens_tunnel(as_text(payload)))
      position_[side] += arrival.length;
    // The server has answered the ClientHello with something else.
    if (arrival.position == position_[side]) protocol_ = Protocol::plain;
  } else if (const std::size_t banner = end_of_ssh_banner(rest); banner != 0) {
    if (protocol_ == Protocol::unknown) server_spoke_first_ = side == 1 && payloads_ == 0;
    return greet(Protocol::ssh, preamble + banner);
  } else if (protocol_ == Protocol::unknown && starts_with_hello(rest, tls::client_hello)) {
    position_[1 - side] = peer_sequence;
    return greet(Protocol::tls, preamble);
  }
  if (++payloads_ > most_payloads_before_greetings) protocol_ = Protocol::plain;
}

// Steps from each record's header to the next. TLS is followed to its end, since a connection may
// go back to plain text; SSH encrypts its lengths from NEWKEYS on.
void Encryption::follow_records(std::size_t side, const Arrival& arrival, Bytes payload) {
  std::uint8_t& have = header_bytes_[side];
  while (have != out_of_step) {
    const bool is_tls = protocol_ == Protocol::tls;
    if (!is_tls && (protocol_ != Protocol::ssh || stage_[side] == Stage::sealed)) return;
    const std::size_t size = is_tls ? tls::record_header_size : ssh_header_size;
    const std::int64_t offset =
        static_cast<std::int32_t>(position_[side] + have - arrival.position);
    if (offset >= arrival.length) return;
    if (offset < 0 || offset >= std::ssize(payload)) {
      have = out_of_step;
      break;
    }
    const Bytes part = payload.subspan(offset, std::min(size - have, payload.size() - offset));
    std::uint64_t header = have != 0 ? mark_[side] : 0;
    for (const std::uint8_t byte : part) header = header << 8 | byte;
    mark_[side] = static_cast<std::uint32_t>(header);
    have = (have + part.size()) % size;
    if (have == 0) is_tls ? take_tls_record(side, header) : take_ssh_message(side, header);
  }
  if (stage_[side] != Stage::sealed) search_for_seal(side, payload);
  // No header will show now that TLS has ended, so only the look of the bytes can.
  if (is_past_handshake_ && starts_like_text(payload)) protocol_ = Protocol::plain;
}

void Encryption::take_tls_record(std::size_t side, std::uint64_t header) {
  constexpr std::size_t longest_record = (1 << 14) + 2048;
  const std::uint64_t type = header >> 32, major_version = header >> 24 & 0xff;
  const std::size_t length = header & 0xffff;
  if (type < tls::change_cipher_spec || type > tls::heartbeat || major_version != 3 ||
      length > longest_record) {
    protocol_ = Protocol::plain;
  }
  position_[side] += tls::record_header_size + length;
  if (type == tls::change_cipher_spec) stage_[side] = std::max(stage_[side], Stage::keyed);
  if (type == tls::application_data) stage_[side] = Stage::sealed;
}

void Encryption::take_ssh_message(std::size_t side, std::uint64_t header) {
  constexpr std::uint8_t new_keys = 21, key_reply = 31;
  constexpr std::size_t least_length = 2, most_length = 256 << 10;
  const std::uint64_t length = header >> 16, message = header & 0xff;
  if (length < least_length || length > most_length) protocol_ = Protocol::plain;
  position_[side] += sizeof(std::uint32_t) + length;
  if (message == key_reply) ssh_replies_ |= 1U << side;
  if (message == new_keys) stage_[side] = Stage::sealed;
}

// With the records' boundaries lost, the one that ends the handshake is known by its first bytes.
void Encryption::search_for_seal(std::size_t side, Bytes payload) {
  using namespace std::string_view_literals;
  const auto holds = [&](std::string_view start) {
    return as_text(payload).find(start) != std::string_view::npos;
  };
  const bool is_sealed = protocol_ == Protocol::tls ? holds("\x17\3\3"sv) || holds("\x17\3\1"sv)
                                                    : holds("\0\0\0\x0c\x0a\x15"sv);
  if (is_sealed) stage_[side] = Stage::sealed;
}

bool Encryption::has_finished_handshake() const {
  const auto [earlier, later] = std::minmax(stage_[0], stage_[1]);
  if (protocol_ == Protocol::ssh) {
    // An echo neither speaks first, nor sends a message that the client has not sent. If the
    // server's messages could not be followed, there is no telling.
    const bool has_server = server_spoke_first_ || ssh_replies_ == 1 || ssh_replies_ == 2 ||
                            header_bytes_[1] == out_of_step;
    return earlier == Stage::sealed && has_server;
  }
  return later == Stage::sealed && (earlier >= Stage::keyed || payloads_ >= most_sealed_payloads);
}

bool Encryption::add_datagram(std::size_t side, const FlowKey& flow, const Arrival& arrival,
                              Bytes payload) {
  if (arrival.is_later_fragment) return was_ciphertext_;
  if (is_past_handshake_) return was_ciphertext_ = is_ciphertext(flow, arrival, payload);
  if (stage_[side] != Stage::silent) return false;
  constexpr std::uint8_t hello_verify_request = 3;
  if (flow.proto == ip_protocol::esp) {
    note_opening(side, Protocol::esp, side);
  } else if (const std::optional<Bytes> id = quic::destination_id(payload)) {
    note_opening(side, Protocol::quic, quic::hash_id(*id));
  } else if (const std::uint8_t kind = dtls_handshake_kind(payload);
             kind >= tls::client_hello && kind <= hello_verify_request) {
    note_opening(side, Protocol::dtls, kind == tls::client_hello ? 1 : 0);
  } else if (wireguard_kind(payload, arrival.length) != WireGuard::none) {
    // The message's type, and the index that one of the ends has chosen.
    note_opening(side, Protocol::wireguard, payload[0] + load<std::uint32_t>(&payload[4]));
  } else if (may_be_esp_in_udp(flow, payload)) {
    note_esp_in_udp(side, payload);
  }
  return false;
}

// Only each side's first such packet counts. An echo's has the same `mark` as the client's.
void Encryption::note_opening(std::size_t side, Protocol protocol, std::uint32_t mark) {
  if (protocol_ != Protocol::unknown && protocol_ != protocol) return;
  protocol_ = protocol;
  stage_[side] = Stage::greeted;
  mark_[side] = mark;
  is_past_handshake_ = stage_[1 - side] == Stage::greeted && mark_[0] != mark_[1];
}

// A client can choose the port, so it takes two packets with one SPI and rising sequence numbers.
void Encryption::note_esp_in_udp(std::size_t side, Bytes payload) {
  constexpr std::uint32_t longest_step = 64;
  const std::uint32_t spi = load_be32(payload.data()), sequence = load_be32(&payload[4]);
  const bool has_same_spi = std::exchange(mark_[side], spi) == spi;
  const std::uint32_t step = sequence - std::exchange(position_[side], sequence);
  if (has_same_spi && step != 0 && step <= longest_step) note_opening(side, Protocol::esp, spi);
}

// Each datagram is judged by itself, so a later handshake and STUN beside DTLS stay readable.
bool Encryption::is_ciphertext(const FlowKey& flow, const Arrival& arrival, Bytes payload) const {
  if (flow.proto == ip_protocol::esp) return true;
  if (payload.empty()) return false;
  constexpr std::uint8_t with_connection_id = 25, unified_header = 0x20, unified_bits = 0xe0;
  switch (protocol_) {
    case Protocol::quic: return (payload[0] & quic::long_header) == 0;
    case Protocol::dtls:
      return payload[0] == tls::application_data || payload[0] == with_connection_id ||
             (payload[0] & unified_bits) == unified_header;
    case Protocol::wireguard: return wireguard_kind(payload, arrival.length) == WireGuard::data;
    default: return may_be_esp_in_udp(flow, payload);
  }
}

}  // namespace ringpipe
