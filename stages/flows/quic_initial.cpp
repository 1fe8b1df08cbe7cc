#include "stages/flows/quic_initial.hpp"

#include <algorithm>
#include <string_view>

#include <nettle/aes.h>
#include <nettle/gcm.h>
#include <nettle/hmac.h>

#include "stages/packet/flow_hash.hpp"

namespace ringpipe::quic {
namespace {

using Secret = std::array<std::uint8_t, SHA256_DIGEST_SIZE>;
using Salt = std::array<std::uint8_t, 20>;

constexpr Salt salt_1{0x38, 0x76, 0x2c, 0xf7, 0xf5, 0x59, 0x34, 0xb3, 0x4d, 0x17,
                      0x9a, 0xe6, 0xa4, 0xc8, 0x0c, 0xad, 0xcc, 0xbb, 0x7f, 0x0a};
constexpr Salt salt_2{0x0d, 0xed, 0xe3, 0xde, 0xf7, 0x00, 0xa6, 0xdb, 0x81, 0x93,
                      0x81, 0xbe, 0x6e, 0x26, 0x9d, 0xcb, 0xf9, 0xbd, 0x2e, 0xd9};
constexpr std::size_t longest_number = 4;

hmac_sha256_ctx keyed(Bytes key) {
  hmac_sha256_ctx context{};
  hmac_sha256_set_key(&context, key.size(), key.data());
  return context;
}

// TLS 1.3's HKDF-Expand-Label, for no more than one block, which is then one HMAC.
void expand(hmac_sha256_ctx& secret, std::string_view label, MutableBytes output) {
  const std::array<std::uint8_t, 3> lengths{0, static_cast<std::uint8_t>(output.size()),
                                            static_cast<std::uint8_t>(label.size())};
  const std::array<std::uint8_t, 2> no_context_and_first_block{0, 1};
  hmac_sha256_update(&secret, lengths.size(), lengths.data());
  hmac_sha256_update(&secret, label.size(), reinterpret_cast<const std::uint8_t*>(label.data()));
  hmac_sha256_update(&secret, no_context_and_first_block.size(), no_context_and_first_block.data());
  hmac_sha256_digest(&secret, output.size(), output.data());
}

// RFC 9000, appendix A.3.
std::uint64_t whole_number(std::uint64_t shown, std::size_t size, std::uint64_t expected) {
  const std::uint64_t window = std::uint64_t{1} << 8 * size;
  const std::uint64_t candidate = (expected & ~(window - 1)) | shown;
  if (candidate + window / 2 <= expected) return candidate + window;
  return candidate > expected + window / 2 && candidate >= window ? candidate - window : candidate;
}

}  // namespace

std::optional<Bytes> destination_id(Bytes datagram) {
  constexpr std::uint32_t draft = 0xff0000, meta = 0xfaceb0, google = 0x513035,
                          google_tls = 0x543035;
  constexpr std::size_t longest_id = 20;
  ByteReader header{datagram};
  const bool is_long = (header.number(1) & long_header) != 0;
  const std::uint64_t family = header.number(4) >> 8;
  const Bytes id = header.vector(1);
  const bool is_known = may_be_initial(datagram) || family == draft || family == meta ||
                        family == google || family == google_tls;
  if (!is_long || !is_known || header.ran_out() || id.size() > longest_id) return std::nullopt;
  return id;
}

std::uint32_t hash_id(Bytes id) {
  return hash_name({reinterpret_cast<const char*>(id.data()), id.size()}) | 1;
}

std::optional<Initial> find_initial(Bytes datagram) {
  ByteReader header{datagram};
  const std::uint64_t first = header.number(1);
  const std::uint64_t version = header.number(4);
  const std::uint64_t type = first >> 4 & 3;
  if ((first & long_header) == 0 ||
      !((version == version_1 && type == 0) || (version == version_2 && type == 1)))
    return std::nullopt;
  const Bytes id = header.vector(1);
  header.vector(1);  // the source id
  const Bytes token = header.take(header.varint());
  const std::uint64_t length = header.varint();
  const std::size_t present = std::min(length, header.rest().size());
  if (header.ran_out() || present < longest_number + AES_BLOCK_SIZE) return std::nullopt;
  const std::size_t offset = datagram.size() - header.rest().size();
  return Initial{version == version_2,
                 !token.empty(),
                 present == length,
                 id,
                 datagram.first(offset + present),
                 offset};
}

Keys client_keys(const Initial& initial) {
  const bool second = initial.is_version_2;
  Secret secret{};
  hmac_sha256_ctx context = keyed(second ? salt_2 : salt_1);
  hmac_sha256_update(&context, initial.destination_id.size(), initial.destination_id.data());
  hmac_sha256_digest(&context, secret.size(), secret.data());
  context = keyed(secret);
  expand(context, "tls13 client in", secret);
  context = keyed(secret);
  Keys keys{};
  expand(context, second ? "tls13 quicv2 key" : "tls13 quic key", keys.payload);
  expand(context, second ? "tls13 quicv2 hp" : "tls13 quic hp", keys.header);
  expand(context, second ? "tls13 quicv2 iv" : "tls13 quic iv", keys.nonce);
  return keys;
}

std::optional<Plaintext> decrypt(const Initial& initial, const Keys& keys, MutableBytes room,
                                 std::uint64_t expected_number) {
  const Bytes packet = initial.packet;
  if (packet.size() > room.size()) return std::nullopt;
  aes128_ctx header_cipher{};
  std::array<std::uint8_t, AES_BLOCK_SIZE> mask{};
  aes128_set_encrypt_key(&header_cipher, keys.header.data());
  aes128_encrypt(&header_cipher, mask.size(), mask.data(),
                 &packet[initial.number_offset + longest_number]);

  std::copy_n(packet.begin(), initial.number_offset + longest_number, room.begin());
  room[0] ^= mask[0] & 0x0f;
  const std::size_t number_size = (room[0] & 3) + 1;
  std::uint64_t shown = 0;
  for (std::size_t i = 0; i < number_size; ++i)
    shown = shown << 8 | (room[initial.number_offset + i] ^= mask[1 + i]);
  const std::uint64_t number = whole_number(shown, number_size, expected_number);
  auto nonce = keys.nonce;
  for (std::size_t i = 0; i < sizeof number; ++i) nonce[nonce.size() - 1 - i] ^= number >> 8 * i;

  const std::size_t header_size = initial.number_offset + number_size;
  std::array<std::uint8_t, GCM_DIGEST_SIZE> tag{};
  const MutableBytes frames =
      room.subspan(header_size, packet.size() - header_size - (initial.is_whole ? tag.size() : 0));
  gcm_aes128_ctx cipher{};
  gcm_aes128_set_key(&cipher, keys.payload.data());
  gcm_aes128_set_iv(&cipher, nonce.size(), nonce.data());
  gcm_aes128_update(&cipher, header_size, room.data());
  gcm_aes128_decrypt(&cipher, frames.size(), frames.data(), &packet[header_size]);
  gcm_aes128_digest(&cipher, tag.size(), tag.data());
  if (initial.is_whole && !std::ranges::equal(tag, packet.last(tag.size()))) return std::nullopt;
  return Plaintext{number, frames};
}

std::optional<CryptoFrame> next_crypto_frame(ByteReader& frames) {
  constexpr unsigned padding = 0, ping = 1, ack = 2, ack_with_ecn = 3, crypto = 6;
  while (!frames.rest().empty()) {
    const std::uint64_t type = frames.number(1);
    if (type == crypto) {
      const std::uint64_t offset = frames.varint();
      const std::uint64_t length = frames.varint();
      return CryptoFrame{offset, frames.take(std::min(length, frames.rest().size()))};
    }
    if (type == padding || type == ping) continue;
    if (type != ack && type != ack_with_ecn) break;
    frames.varint();  // the largest
    frames.varint();  // the delay
    const std::uint64_t further_ranges = frames.varint();
    for (std::uint64_t left = 1 + 2 * further_ranges + (type == ack ? 0 : 3);
         left != 0 && !frames.ran_out(); --left)
      frames.varint();
  }
  return std::nullopt;
}

}  // namespace ringpipe::quic
