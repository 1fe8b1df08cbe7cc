#include "stages/rules/matcher.hpp"

#include <algorithm>

namespace ringpipe {
namespace {

bool contains(const config::Ranges& ranges, std::uint32_t number) {
  const auto found = std::partition_point(ranges.begin(), ranges.end(),
                                          [&](config::Range range) { return range.high < number; });
  return found != ranges.end() && found->low <= number;
}

template <typename Numbers>
bool contains_any(const config::Ranges& ranges, const Numbers& numbers, std::size_t count) {
  return std::any_of(numbers.begin(), numbers.begin() + count,
                     [&](std::uint32_t number) { return contains(ranges, number); });
}

}  // namespace

config::Ranges merged(config::Ranges ranges) {
  std::sort(ranges.begin(), ranges.end(),
            [](auto left, auto right) { return left.low < right.low; });
  config::Ranges result;
  for (const config::Range range : ranges) {
    if (!result.empty() && range.low <= result.back().high + 1) {
      result.back().high = std::max(result.back().high, range.high);
    } else {
      result.push_back(range);
    }
  }
  return result;
}

Matcher::FlowMatcher Matcher::compile(const config::FlowMatch& match, SetCache& sets) {
  const auto set_of = [&](const config::AddressList& list) {
    std::shared_ptr<const AddressSet>& set = sets[list.get()];
    if (list && !set) set = std::make_shared<AddressSet>(*list);
    return set;
  };
  return {!match.empty(),         set_of(match.src),      set_of(match.dst),  set_of(match.host),
          merged(match.src_port), merged(match.dst_port), merged(match.port), merged(match.proto)};
}

Matcher::Matcher(const config::Rule& rule, SetCache& sets)
    : from_(rule.from == 0 ? ~config::PortSet{0} : rule.from),
      outer_(compile(rule.match.outer, sets)),
      inner_(compile(rule.match.inner, sets)),
      ethertype_(merged(rule.match.ethertype)),
      vlan_(merged(rule.match.vlan)),
      inner_vlan_(merged(rule.match.inner_vlan)),
      vni_(merged(rule.match.vni)),
      tunnels_(rule.match.tunnels),
      fragment_(rule.match.fragment),
      malformed_(rule.match.malformed) {
  if (!rule.match.interfaces.empty())
    interfaces_ = std::make_shared<InterfacePatterns>(rule.match.interfaces);
  config::Match rest = rule.match;
  rest.outer = {};
  uses_more_ = !rest.empty();
}

bool Matcher::FlowMatcher::matches(const FlowKey& flow) const {
  const auto has_port = [&](const config::Ranges& ranges, Be16 number) {
    return flow.has_ports && contains(ranges, number.value());
  };
  return flow.family != Family::none && (proto.empty() || contains(proto, flow.proto)) &&
         (src_port.empty() || has_port(src_port, flow.src_port)) &&
         (dst_port.empty() || has_port(dst_port, flow.dst_port)) &&
         (port.empty() || has_port(port, flow.src_port) || has_port(port, flow.dst_port)) &&
         (!src || src->contains(flow.src, flow.family)) &&
         (!dst || dst->contains(flow.dst, flow.family)) &&
         (!host || host->contains(flow.src, flow.family) || host->contains(flow.dst, flow.family));
}

bool Matcher::matches_more(const Headers& headers, const Packet* packet) const {
  return (!interfaces_ || interfaces_->contains(interface_of(packet))) &&
         (ethertype_.empty() || contains(ethertype_, headers.ethertype)) &&
         (vlan_.empty() || contains_any(vlan_, headers.vlans, headers.vlan_count)) &&
         (vni_.empty() || contains_any(vni_, headers.vnis, headers.vni_count)) &&
         (tunnels_ == 0 || (tunnels_ & headers.wrappers()) != 0) &&
         (inner_vlan_.empty() ||
          contains_any(inner_vlan_, headers.inner_vlans, headers.inner_vlan_count)) &&
         (!fragment_ || *fragment_ == (headers.fragment_count != 0)) &&
         (!malformed_ || *malformed_ == (headers.error != Malformation::none)) &&
         (!inner_.used || inner_.matches(headers.inner()));
}

}  // namespace ringpipe
