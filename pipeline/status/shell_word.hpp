// Commands that an operator will paste into a shell.
#pragma once

#include <algorithm>
#include <cctype>
#include <filesystem>
#include <string>

#include <fmt/core.h>

#include "config/text.hpp"

namespace ringpipe {

// Quotes `text`, unless it needs none.
inline std::string shell_word(std::string_view text) {
  const auto is_plain = [](unsigned char letter) {
    return std::isalnum(letter) != 0 ||
           std::string_view{"_-+=:./"}.find(static_cast<char>(letter)) != std::string_view::npos;
  };
  if (!text.empty() && std::ranges::all_of(text, is_plain)) return std::string{text};
  // A control character cannot be copied from a screen, so the shell must make it from an escape.
  // Every character that changes the direction of text begins with the byte 0xe2.
  if (config::printable(text) != text || text.find('\xe2') != std::string_view::npos) {
    std::string word = "$'";
    for (const unsigned char letter : text)
      word += is_plain(letter) ? std::string(1, static_cast<char>(letter))
                               : fmt::format("\\{:03o}", letter);
    return word + "'";
  }
  std::string word = "'";
  for (const char letter : text) word += letter == '\'' ? "'\\''" : std::string{letter};
  return word + "'";
}

// The operator's shell is not in the daemon's directory.
inline std::string path_word(const std::string& path) {
  std::error_code error;
  const std::filesystem::path whole = std::filesystem::absolute(path, error);
  return shell_word(error ? path : whole.string());
}

// A command that reaches the daemon with this control socket, or nothing if it has none.
inline std::string control_command(const std::string& socket, const std::string& verb,
                                   const std::string& arguments = "") {
  if (socket.empty()) return "";
  const bool is_usual = socket == "/run/ringpipe/ringpipe.sock";
  return "ringpipe " + verb + (is_usual ? "" : " --socket " + path_word(socket)) +
         (arguments.empty() ? "" : " " + arguments);
}

inline std::string capture_drops_command(const std::string& socket) {
  return control_command(socket, "capture", "--at drop --count 100 -w drops.pcapng");
}

}  // namespace ringpipe
