#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace ringpipe {

enum class DropReason : std::uint8_t {
  rule,
  no_rule,
  ring_full,
  duplicate,
  sampled_out,
  rate_limit,
  too_big,
  link_down,
  tx_error,
  no_buffer,
  shutdown,
};
inline constexpr std::array<std::string_view, 11> drop_reason_names{
    "rule",    "no_rule",   "ring_full", "duplicate", "sampled_out", "rate_limit",
    "too_big", "link_down", "tx_error",  "no_buffer", "shutdown"};

constexpr std::string_view name_of(DropReason reason) {
  return drop_reason_names[static_cast<std::size_t>(reason)];
}

// Where a drop happened, for live captures.
struct Blame {
  static constexpr std::size_t no_port = ~std::size_t{0};

  std::string_view rule{};
  std::size_t output = no_port;
};

}  // namespace ringpipe
