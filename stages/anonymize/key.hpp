// The secret that decides what each address becomes. No message ever shows it.
#pragma once

#include <array>
#include <cstdint>
#include <string>

namespace ringpipe::anonymize {

using Key = std::array<std::uint8_t, 32>;

// The file holds 32 bytes, or 64 hexadecimal digits. Throws std::invalid_argument.
Key read_key(const std::string& path);

// Writes a random key that only its owner can read. It replaces no file. Throws std::runtime_error.
void write_new_key(const std::string& path);

}  // namespace ringpipe::anonymize
