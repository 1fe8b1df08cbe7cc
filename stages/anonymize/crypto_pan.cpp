#include "stages/anonymize/crypto_pan.hpp"

namespace ringpipe::anonymize {
namespace {

using config::Address;

// For each length, the mask of a prefix that long.
constexpr auto prefix_masks = [] {
  std::array<Address, 128> masks{};
  for (unsigned length = 1; length < masks.size(); ++length) {
    masks[length] = masks[length - 1];
    masks[length][(length - 1) / 8] |= 0x80 >> (length - 1) % 8;
  }
  return masks;
}();

// The first bit of the encrypted prefix says whether the bit after that prefix is flipped.
void flip(Address& address, unsigned bit, const Address& encrypted_prefix) {
  address[bit / 8] ^= (encrypted_prefix[0] & 0x80) >> bit % 8;
}

}  // namespace

// The key's first half is AES's. Its second half, encrypted, fills a block behind each prefix.
CryptoPan::CryptoPan(const Key& key) {
  aes128_set_encrypt_key(&cipher_, key.data());
  aes128_encrypt(&cipher_, pad_.size(), pad_.data(), &key[AES128_KEY_SIZE]);
}

CryptoPan::Block CryptoPan::padded_prefix(const Address& address, unsigned length) const {
  const Address& mask = prefix_masks[length];
  Block block{};
  for (std::size_t i = 0; i < block.size(); ++i)
    block[i] = (address[i] & mask[i]) | (pad_[i] & ~mask[i]);
  return block;
}

// All prefixes are known at once, so one call encrypts them, and the processor overlaps the rounds.
Address CryptoPan::anonymize(Address address, unsigned bits) const {
  std::array<Block, prefix_masks.size()> blocks;  // NOLINT(*-member-init): filled first
  blocks[0] = pad_;
  for (unsigned bit = 1; bit < bits; ++bit) blocks[bit] = padded_prefix(address, bit);
  auto* const bytes = reinterpret_cast<std::uint8_t*>(blocks.data());
  aes128_encrypt(&cipher_, bits * sizeof(Block), bytes, bytes);
  for (unsigned bit = 0; bit < bits; ++bit) flip(address, bit, blocks[bit]);
  return address;
}

// Each bit needs the real bits before it, so they are recovered one at a time.
Address CryptoPan::reverse(Address address, unsigned bits) const {
  for (unsigned bit = 0; bit < bits; ++bit) {
    Block block = padded_prefix(address, bit);
    aes128_encrypt(&cipher_, block.size(), block.data(), block.data());
    flip(address, bit, block);
  }
  return address;
}

}  // namespace ringpipe::anonymize
