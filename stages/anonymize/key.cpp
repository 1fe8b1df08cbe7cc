#include "stages/anonymize/key.hpp"

#include <fcntl.h>
#include <sys/random.h>

#include <charconv>
#include <stdexcept>

#include <fmt/format.h>

#include "config/problem.hpp"
#include "config/text.hpp"
#include "stages/base/descriptor.hpp"

namespace ringpipe::anonymize {
namespace {

std::optional<Key> from_hexadecimal(std::string_view text) {
  if (text.starts_with("0x")) text.remove_prefix(2);
  Key key{};
  if (text.size() != 2 * key.size()) return std::nullopt;
  for (std::size_t i = 0; i < key.size(); ++i) {
    const char* const digits = &text[2 * i];
    if (std::from_chars(digits, digits + 2, key[i], 16).ptr != digits + 2) return std::nullopt;
  }
  return key;
}

std::string read_key_file(const std::string& path) {
  constexpr std::size_t most_bytes = 4096;
  try {
    return config::read_file(path, most_bytes);
  } catch (const std::runtime_error& error) {
    // Whoever has given the key in the place of its file must not find it in a log.
    if (from_hexadecimal(std::string_view{path}.substr(path.rfind('/') + 1)))
      throw std::invalid_argument("give the name of a file that holds the key, not the key itself");
    throw std::invalid_argument(
        fmt::format("cannot read the key file {}: {}", config::quote(path), error.what()));
  }
}

}  // namespace

Key read_key(const std::string& path) {
  const std::string bytes = read_key_file(path);
  const auto refuse = [&](const char* fault) {
    return std::invalid_argument(fmt::format(
        "the key file {} {}; \"ringpipe anonymize --key-file FILE --new-key\" makes a key",
        config::quote(path), fault));
  };
  std::optional<Key> key;
  // A line's end is no part of a key that was typed.
  const std::string_view line = config::trim(std::string_view{bytes}.substr(0, bytes.find('\n')));
  const bool is_short_line =
      bytes.ends_with('\n') && line.size() + 2 >= bytes.size() && config::printable(line) == line;
  if (bytes.size() == sizeof(Key) && !is_short_line) {
    std::copy(bytes.begin(), bytes.end(), key.emplace().begin());
  } else {
    const std::string text = config::normalise_text(bytes);
    key = from_hexadecimal(config::trim(text.substr(0, text.find_last_not_of('\n') + 1)));
  }
  if (!key) throw refuse("must hold 32 bytes, or 64 hexadecimal digits");
  if (*key == Key{} || bytes == std::string(sizeof(Key), '0')) throw refuse("is all zeros");
  return *key;
}

void write_new_key(const std::string& path) {
  Key key{};
  if (getrandom(key.data(), key.size(), 0) != std::ssize(key))
    throw_system_error("cannot get random bytes for a key");
  const std::string text = fmt::format("{:02x}\n", fmt::join(key, ""));
  const std::string failure = "cannot make the key file " + config::quote(path);
  const Descriptor file{open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600)};
  if (!file) throw_system_error(failure);
  if (write(file.get(), text.data(), text.size()) == std::ssize(text) && fsync(file.get()) == 0)
    return;
  const int cause = errno;
  unlink(path.c_str());
  throw_system_error(failure, cause);
}

}  // namespace ringpipe::anonymize
