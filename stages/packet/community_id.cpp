#include "stages/packet/community_id.hpp"

#include <algorithm>

#include <nettle/base64.h>
#include <nettle/sha1.h>

namespace ringpipe {

FlowKey with_icmp_ports(FlowKey flow, IcmpKind kind) {
  flow.src_port = Be16{kind.type};
  flow.dst_port = Be16{icmp_counterpart(flow.proto, kind.type).value_or(kind.code)};
  flow.has_ports = true;
  return flow;
}

std::optional<CommunityId> community_id(FlowKey flow, std::optional<IcmpKind> icmp) {
  const bool takes_ports = is_icmp(flow.proto) || flow.proto == ip_protocol::tcp ||
                           flow.proto == ip_protocol::udp || flow.proto == ip_protocol::sctp;
  if (flow.family == Family::none || (takes_ports && !flow.has_ports && !icmp)) {
    return std::nullopt;
  }
  bool two_way = true;
  if (is_icmp(flow.proto) && icmp) {
    two_way = icmp_counterpart(flow.proto, icmp->type).has_value();
    flow = with_icmp_ports(flow, *icmp);
  }
  if (two_way && flow.is_descending()) flow = flow.reversed();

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
  if (takes_ports || flow.has_ports) {
    add(&flow.src_port, 2);
    add(&flow.dst_port, 2);
  }
  CommunityId id{};
  sha1_digest(&context, id.size(), id.data());
  return id;
}

std::optional<std::string> community_id(const Headers& headers) {
  const std::optional<CommunityId> id =
      community_id(headers.inner(),
                   headers.has_icmp ? std::optional{IcmpKind{headers.icmp_type, headers.icmp_code}}
                                    : std::nullopt);
  return id ? std::optional{to_text(*id)} : std::nullopt;
}

std::string to_text(const CommunityId& id) {
  std::string text(BASE64_ENCODE_RAW_LENGTH(id.size()), '\0');
  base64_encode_raw(text.data(), id.size(), id.data());
  return "1:" + text;
}

std::optional<CommunityId> parse_community_id(std::string_view text) {
  constexpr std::size_t digits = BASE64_ENCODE_RAW_LENGTH(sizeof(CommunityId));
  if (!text.starts_with("1:") || text.size() != 2 + digits) return std::nullopt;
  base64_decode_ctx context{};
  base64_decode_init(&context);
  std::array<std::uint8_t, BASE64_DECODE_LENGTH(digits)> bytes{};
  std::size_t size = bytes.size();
  if (base64_decode_update(&context, &size, bytes.data(), digits, &text[2]) == 0 ||
      size != sizeof(CommunityId))
    return std::nullopt;
  return load<CommunityId>(bytes.data());
}

}  // namespace ringpipe
