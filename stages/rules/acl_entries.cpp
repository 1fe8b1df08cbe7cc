#include "stages/rules/acl_entries.hpp"

#include <algorithm>
#include <bit>

#include "config/limits.hpp"
#include "stages/rules/matcher.hpp"

namespace ringpipe::acl {
namespace {

using Alternatives = std::vector<Entry>;

// Narrows `entry` by `more`; false if nothing is left.
bool intersect(Entry& entry, const Entry& more) {
  for (const Condition& added : more) {
    const auto same = std::find_if(entry.begin(), entry.end(), [&](const Condition& condition) {
      return condition.offset == added.offset;
    });
    if (same == entry.end()) {
      entry.push_back(added);
      continue;
    }
    same->low = std::max(same->low, added.low);
    same->high = std::min(same->high, added.high);
    if (same->low > same->high) return false;
  }
  return true;
}

class Expander {
 public:
  Expander(Family family, std::size_t most_entries) : family_(family), most_(most_entries) {}

  void require(const Alternatives& alternatives) {
    if (!affords(alternatives.size())) return;
    Alternatives product;
    for (const Entry& entry : result.entries) {
      for (const Entry& alternative : alternatives) {
        if (Entry both = entry; intersect(both, alternative)) product.push_back(std::move(both));
      }
    }
    result.entries = std::move(product);
  }

  // Any of `offsets` is in any of `ranges`. `if_zero` is required of a range that starts at zero.
  void require(const config::Ranges& ranges, std::initializer_list<std::size_t> offsets,
               const Entry& if_zero = {}) {
    if (ranges.empty()) return;
    Alternatives alternatives;
    for (const config::Range range : merged(ranges)) {
      for (const std::size_t offset : offsets) {
        alternatives.push_back(range.low == 0 ? if_zero : Entry{});
        alternatives.back().push_back({offset, range.low, range.high});
      }
    }
    require(alternatives);
  }

  void require_flow(const config::FlowMatch& match, std::size_t base) {
    if (match.empty()) return;
    if (family_ == Family::none) return require({});
    const std::size_t src = base + offsetof(FlowKey, src), dst = base + offsetof(FlowKey, dst);
    const std::size_t src_port = base + offsetof(FlowKey, src_port);
    const std::size_t dst_port = base + offsetof(FlowKey, dst_port);
    const Entry has_ports{{base + offsetof(FlowKey, has_ports), 1, 1}};
    require(match.proto, {base + offsetof(FlowKey, proto)});
    require(match.src_port, {src_port}, has_ports);
    require(match.dst_port, {dst_port}, has_ports);
    require(match.port, {src_port, dst_port}, has_ports);
    require_addresses(match.src, base, {src});
    require_addresses(match.dst, base, {dst});
    require_addresses(match.host, base, {src, dst});
  }

  Expansion result{{Entry{}}};

 private:
  bool affords(std::size_t alternatives) {
    const bool fits = result.entries.size() * alternatives <= most_;
    result.exact = result.exact && fits;
    return fits;
  }

  void require_addresses(const config::AddressList& list, std::size_t base,
                         std::initializer_list<std::size_t> offsets) {
    if (!list || result.entries.empty() || !affords(list->size() * offsets.size())) return;
    const bool inner = base != 0;
    Alternatives alternatives;
    for (const config::Prefix& prefix : *list) {
      if (!inner && prefix.family != family_) continue;
      for (const std::size_t offset : offsets) {
        Entry& entry = alternatives.emplace_back();
        const auto family = static_cast<std::uint32_t>(prefix.family);
        if (inner) entry.push_back({base + offsetof(FlowKey, family), family, family});
        for (std::size_t word = 0; word * 32 < prefix.length; ++word) {
          const std::size_t bits = prefix.length - word * 32;
          const std::uint32_t low = load_be32(&prefix.address[4 * word]);
          entry.push_back({offset + 4 * word, low, low | (bits >= 32 ? 0 : ~0U >> bits)});
        }
      }
    }
    require(alternatives);
  }

  Family family_;
  std::size_t most_;
};

config::Ranges ports_in(config::PortSet set) {
  config::Ranges ranges;
  for (std::uint32_t port = 0; port < config::limits::ports; ++port) {
    if ((set & config::port_bit(port)) != 0) ranges.push_back({port, port});
  }
  return ranges;
}

config::Ranges flag(std::optional<bool> wanted) {
  const std::uint32_t value = wanted.value_or(false) ? 1 : 0;
  return wanted ? config::Ranges{{value, value}} : config::Ranges{};
}

}  // namespace

bool fill_key(Key& key, const Headers& headers, config::PortId port) {
  key.outer = headers.outer;
  key.inner = headers.inner();
  key.ethertype = Be16{headers.ethertype};
  key.port = port;
  key.tunnels = (headers.tunnels & every_tunnel) == 0 ? Key::no_tunnel
                                                      : headers.tunnels & Key::indexed_tunnels;
  key.vlans = {Be16{headers.vlan_count > 0 ? headers.vlans[0] : Key::absent},
               Be16{headers.vlan_count > 1 ? headers.vlans[1] : Key::absent}};
  store_be32(&key.vni, headers.vni_count > 0 ? headers.vnis[0] : ~0U);
  key.fragment = headers.fragment_count != 0 ? 1 : 0;
  key.malformed = headers.error != Malformation::none ? 1 : 0;
  return headers.vlan_count <= key.vlans.size() && headers.vni_count <= 1;
}

const std::vector<Column>& columns() {
  static const std::vector<Column> all = [] {
    std::vector<Column> list;
    std::size_t offset = 0;
    const auto add = [&](std::size_t count, std::size_t size,
                         Column::Kind kind = Column::Kind::range) {
      for (; count != 0; --count, offset += size) list.push_back({offset, size, kind});
    };
    for (int flow = 0; flow < 2; ++flow) {
      add(8, 4, Column::Kind::prefix);  // addresses
      add(2, 2);                        // ports
      add(4, 1);                        // protocol, family and flags
    }
    add(1, 2);                      // ethertype
    add(1, 1);                      // port
    add(1, 1, Column::Kind::bits);  // tunnels
    add(2, 2);                      // tags
    add(1, 4);                      // VNI
    add(2, 1);                      // fragment, malformed
    add(1, 2);
    static_assert(sizeof(Key) == 96 && offsetof(Key, vni) == 88);
    return list;
  }();
  return all;
}

const Condition* condition_on(const Entry& entry, const Column& column) {
  const auto found = std::ranges::find(entry, column.offset, &Condition::offset);
  return found != entry.end() ? &*found : nullptr;
}

std::uint64_t shape_of(const Entry& entry) {
  constexpr std::size_t address_size = sizeof(config::Address);
  std::uint64_t shape = 0;
  for (const Condition& condition : entry) {
    const std::size_t within = condition.offset % sizeof(FlowKey);
    const bool in_flow = condition.offset < 2 * sizeof(FlowKey);
    const bool is_address = in_flow && within < 2 * address_size;
    if (in_flow && within >= offsetof(FlowKey, proto)) continue;  // few values, so little harm
    if (is_address && within % address_size != 0) continue;       // the first word stands for all
    if (condition.high - condition.low < (is_address ? 1U << 24 : 1U << 14))
      shape |= std::uint64_t{1} << condition.offset / 2;
  }
  return shape;
}

Expansion expand(const config::Rule& rule, Family family, std::size_t most_entries) {
  const config::Match& match = rule.match;
  Expander expander{family, most_entries};
  expander.require(flag(match.fragment), {offsetof(Key, fragment)});
  expander.require(flag(match.malformed), {offsetof(Key, malformed)});
  expander.require_flow(match.outer, offsetof(Key, outer));
  expander.require_flow(match.inner, offsetof(Key, inner));
  expander.require(ports_in(rule.from), {offsetof(Key, port)});
  expander.require(match.ethertype, {offsetof(Key, ethertype)});
  expander.require(match.vlan, {offsetof(Key, vlans), offsetof(Key, vlans) + sizeof(Be16)});
  expander.require(match.vni, {offsetof(Key, vni)});
  if (!match.inner_vlan.empty() || !match.interfaces.empty()) expander.result.exact = false;
  if (match.tunnels == every_tunnel) {
    expander.require({{{offsetof(Key, tunnels), 0, Key::no_tunnel}}});
  } else if ((match.tunnels & ~(Key::indexed_tunnels | config::no_tunnel)) != 0) {
    expander.result.exact = false;
  } else if (match.tunnels != 0) {
    const std::uint32_t wanted =
        match.tunnels | ((match.tunnels & config::no_tunnel) != 0 ? Key::no_tunnel : 0);
    Alternatives tunnels;
    for (std::uint32_t bit = 1; bit <= Key::no_tunnel; bit *= 2) {
      if ((wanted & bit) != 0) tunnels.push_back({{offsetof(Key, tunnels), bit, bit}});
    }
    expander.require(tunnels);
  }
  return std::move(expander.result);
}

}  // namespace ringpipe::acl
