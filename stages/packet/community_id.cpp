#include "stages/packet/community_id.hpp"

#include <tuple>
#include <vector>

#include <nettle/base64.h>
#include <nettle/sha1.h>

#include "stages/packet/protocols.hpp"

namespace ringpipe {
namespace {

// The ICMP type that answers, or is answered by, `type`.
std::optional<std::uint8_t> counterpart(std::uint8_t protocol, std::uint8_t type) {
  using Pairs = std::vector<std::pair<std::uint8_t, std::uint8_t>>;
  static const Pairs version4{{8, 0}, {13, 14}, {15, 16}, {10, 9}, {17, 18}};
  static const Pairs version6{{128, 129}, {130, 131}, {133, 134},
                              {135, 136}, {139, 140}, {144, 145}};
  for (const auto& pair : protocol == ip_protocol::icmp ? version4 : version6) {
    if (pair.first == type) return pair.second;
    if (pair.second == type) return pair.first;
  }
  return std::nullopt;
}

}  // namespace

std::optional<std::string> community_id(const Headers& headers) {
  Flow flow = headers.inner();
  const bool is_icmp = flow.proto == ip_protocol::icmp || flow.proto == ip_protocol::icmpv6;
  const bool takes_ports = is_icmp || flow.proto == ip_protocol::tcp ||
                           flow.proto == ip_protocol::udp || flow.proto == ip_protocol::sctp;
  if (flow.family == Family::none || (takes_ports && !flow.has_ports && !headers.has_icmp)) {
    return std::nullopt;
  }
  bool two_way = true;
  if (is_icmp) {
    const std::optional<std::uint8_t> answer = counterpart(flow.proto, headers.icmp_type);
    two_way = answer.has_value();
    flow.src_port = Be16{headers.icmp_type};
    flow.dst_port = Be16{answer.value_or(headers.icmp_code)};
  }
  if (two_way &&
      std::tuple(flow.dst, flow.dst_port.value()) < std::tuple(flow.src, flow.src_port.value())) {
    std::swap(flow.src, flow.dst);
    std::swap(flow.src_port, flow.dst_port);
  }

  sha1_ctx context{};
  sha1_init(&context);
  const auto add = [&](const void* bytes, std::size_t count) {
    sha1_update(&context, count, static_cast<const std::uint8_t*>(bytes));
  };
  const Be16 seed{0};
  const std::array<std::uint8_t, 2> protocol{flow.proto, 0};
  const std::size_t address_size = flow.family == Family::ipv4 ? 4 : 16;
  add(&seed, 2);
  add(flow.src.data(), address_size);
  add(flow.dst.data(), address_size);
  add(protocol.data(), 2);
  if (takes_ports) {
    add(&flow.src_port, 2);
    add(&flow.dst_port, 2);
  }
  std::array<std::uint8_t, SHA1_DIGEST_SIZE> digest{};
  sha1_digest(&context, digest.size(), digest.data());
  std::string text(BASE64_ENCODE_RAW_LENGTH(digest.size()), '\0');
  base64_encode_raw(text.data(), digest.size(), digest.data());
  return "1:" + text;
}

}  // namespace ringpipe
