#include <algorithm>
#include <random>
#include <set>

#include <fmt/format.h>
#include <gtest/gtest.h>

#include "tests/unit/dice.hpp"
#include "tests/unit/rig.hpp"

namespace ringpipe::test {
namespace {

// First match, read straight off the configuration. It shares no code with the compiled rules.
class Reference {
 public:
  Reference(const Frame& frame, config::PortId port)
      : frame_(frame), headers_(parsed(frame)), port_(port) {}

  [[nodiscard]] bool matches(const config::Rule& rule) const {
    const config::Match& match = rule.match;
    const std::vector<unsigned> vlans{headers_.vlans.begin(),
                                      headers_.vlans.begin() + headers_.vlan_count};
    const std::vector<unsigned> vnis{headers_.vnis.begin(),
                                     headers_.vnis.begin() + headers_.vni_count};
    return (rule.from == 0 || (rule.from >> port_ & 1) != 0) &&
           holds(match.outer, headers_.outer) && holds(match.inner, headers_.inner()) &&
           holds(match.ethertype, {headers_.ethertype}) && holds(match.vlan, vlans) &&
           holds(match.vni, vnis) &&
           (match.tunnels == 0 ||
            (match.tunnels & (headers_.tunnels == 0 ? config::no_tunnel : headers_.tunnels)) !=
                0) &&
           match.fragment != (headers_.fragment_count == 0) &&
           match.malformed != (headers_.error == Malformation::none) &&
           (rule.filter.empty() ||
            frame_.size() >= std::stoul(rule.filter.substr(std::size("greater"))));
  }

 private:
  static bool holds(const config::Ranges& ranges, const std::vector<unsigned>& numbers) {
    bool found = ranges.empty();
    for (const config::Range range : ranges) {
      for (const unsigned number : numbers)
        found = found || (range.low <= number && number <= range.high);
    }
    return found;
  }

  static bool holds(const config::AddressList& list, Family family,
                    const config::Address& address) {
    return !list || std::any_of(list->begin(), list->end(), [&](const config::Prefix& prefix) {
      unsigned bit = 0;
      while (bit < prefix.length &&
             ((address[bit / 8] ^ prefix.address[bit / 8]) & (0x80 >> bit % 8)) == 0)
        ++bit;
      return prefix.family == family && bit == prefix.length;
    });
  }

  static bool holds(const config::FlowMatch& match, const FlowKey& flow) {
    if (match.empty() || flow.family == Family::none) return match.empty();
    const std::vector<unsigned> src(flow.has_ports ? 1 : 0, flow.src_port.value());
    const std::vector<unsigned> dst(src.size(), flow.dst_port.value());
    return holds(match.src, flow.family, flow.src) && holds(match.dst, flow.family, flow.dst) &&
           (holds(match.host, flow.family, flow.src) || holds(match.host, flow.family, flow.dst)) &&
           holds(match.src_port, src) && holds(match.dst_port, dst) &&
           (holds(match.port, src) || holds(match.port, dst)) && holds(match.proto, {flow.proto});
  }

  const Frame& frame_;
  Headers headers_;
  config::PortId port_;
};

// Rules and packets from one small world, so that they often meet.
class World : public Dice {
 public:
  using Dice::Dice;

  std::string rule() {
    std::string match = flow_match(3);
    const auto maybe = [&](unsigned one_in, const std::string& text) {
      match += below(one_in) == 0 ? text + ", " : "";
    };
    maybe(4, "inner: {" + flow_match(3) + "}");
    maybe(8, "vlan: " + range(8, 1));
    maybe(8, "vni: " + range(4, 70000));
    maybe(12, "ethertype: " + one_of({"ipv4", "ipv6", "[arp, 0-0x700]"}));
    maybe(8, "tunnel: " + one_of({"any", "none", "vxlan", "[gre, gtp]", "[none, ipip]", "mpls"}));
    maybe(12, "fragment: " + one_of({"true", "false"}));
    maybe(12, "malformed: " + one_of({"true", "false"}));
    if (match.size() < 20) match = "proto: udp, port: " + range(12, 200);
    return fmt::format("{{match: {{{}}}, forward: a, continue: {}{}{}}}", match, below(6) == 0,
                       below(6) == 0 ? fmt::format(", filter: greater {}", 60 + below(90)) : "",
                       below(6) == 0 ? ", from: " + one_of({"in", "in2", "[in, in2]"}) : "");
  }

  // Rules of one shape read the same bits, and so go into hash tables.
  std::string rule_of_shape(unsigned shape) {
    const bool ipv6 = below(2) == 0;
    const std::string pair = fmt::format(R"(src: "{}", dst: "{}")", address(ipv6), address(ipv6));
    const std::array<std::string, 6> shapes{
        fmt::format("{}, dst_port: {}, proto: {}", pair, below(12) * 200, one_of({"tcp", "udp"})),
        fmt::format("host: 10.{}.0.{}/31", below(3), below(2) * 2),
        fmt::format("dst_port: {}", one_of({"0-255", "256-511", "1024-1279", "2048-2303"})),
        fmt::format("vlan: {}, proto: {}", below(8), one_of({"tcp", "udp"})),
        fmt::format("vni: {}, tunnel: {}", below(4) * 70000, one_of({"vxlan", "gre", "any"})),
        fmt::format(R"({}, inner: {{src: "{}"}}, ethertype: ipv6)", pair, address(true))};
    return fmt::format("{{match: {{{}}}, forward: a, continue: {}}}", shapes.at(shape),
                       below(6) == 0);
  }

  Frame frame() {
    Part packet = datagram({tcp(below(12) * 200, below(12) * 200),
                            udp(below(12) * 200, below(12) * 200), icmp(1, 8, {})});
    for (unsigned depth = below(2) * below(3); depth != 0; --depth) {
      packet =
          datagram({tunnel(below(tunnel_kinds), packet), vxlan(below(4) * 70000, eth(packet))});
    }
    if (below(20) == 0) packet = arp();
    for (unsigned tags = below(2) * below(5); tags != 0; --tags) packet = vlan(below(8), packet);
    Frame frame = eth(packet);
    if (below(12) == 0) frame.resize(frame.size() - below(24));
    return frame;
  }

 private:
  std::string range(unsigned values, unsigned step) {
    const unsigned low = below(values) * step;
    return fmt::format("[{}-{}, {}]", low, low + below(3) * step, below(values) * step);
  }

  std::string address(bool ipv6) {
    return ipv6 ? fmt::format("2001:db8:0:{}::{}", below(3), below(4))
                : fmt::format("10.{}.0.{}", below(3), below(4));
  }

  std::string addresses() {
    std::string list =
        one_of({address(false), address(true), fmt::format("10.{}.0.0/16", below(3)), "10.0.0.0/15",
                "10.1.0.1-10.2.0.2", fmt::format("2001:db8:0:{}::/64", below(3)), "2001:db8::/63",
                "::/0"});
    // Now and then a list too long for the classifier.
    for (unsigned i = below(25) == 0 ? 600 : 0; i != 0; --i)
      list += fmt::format(", 172.16.{}.{}", i / 200, i % 200);
    return "[" + address(below(2) == 0) + ", \"" +
           list.insert(std::min(list.find(','), list.size()), "\"") + "]";
  }

  std::string flow_match(unsigned one_in) {
    std::string match;
    for (const char* key : {"src", "dst", "host"})
      match += below(one_in) == 0 ? fmt::format("{}: {}, ", key, addresses()) : "";
    for (const char* key : {"src_port", "dst_port", "port"})
      match += below(one_in + 1) == 0 ? fmt::format("{}: {}, ", key, range(12, 200)) : "";
    return match + (below(one_in) == 0
                        ? "proto: " + one_of({"tcp", "udp", "[icmp, gre]", "0-6"}) + ", "
                        : "");
  }

  Part datagram(const std::vector<Part>& payloads) {
    const bool ipv6 = below(2) == 0;
    const Part& payload = payloads[below(payloads.size())];
    if (below(10) != 0) return ip(address(ipv6), address(ipv6), payload);
    return fragments(address(ipv6), address(ipv6), payload, 8, 1).front();
  }
};

// Adds to `matched` how often a rule matched.
void compare_with_reference(World& world, const std::vector<std::string>& rules,
                            std::size_t& matched) {
  const auto burst = std::make_unique<Burst>();
  const auto scratch = std::make_unique<RuleTable::Scratch>();
  const Rig rig{fmt::format("[{}]", fmt::join(rules, ",\n "))};
  RuleMatches matches;
  matches.reserve(burst_size * rig.table().most_matches());
  for (int round = 0; round < 10; ++round) {
    std::vector<std::pair<std::size_t, std::string>> expected;
    for (burst->size = 0; burst->size < burst_size; ++burst->size) {
      const Frame frame = world.frame();
      Packet* const packet = burst->packets[burst->size] = make_packet(pool(), frame);
      stamp(packet, world.below(2), 0);
      burst->headers[burst->size] = parsed(frame);
      const Reference reference{frame, packet->port};
      for (const config::Rule& rule : rig.config().rules) {
        if (!reference.matches(rule)) continue;
        expected.emplace_back(burst->size, rule.name);
        if (!rule.continues) break;
      }
    }
    rig.table().classify(*burst, *scratch, matches);
    std::vector<std::pair<std::size_t, std::string>> found;
    for (std::size_t i = 0; i < matches.size; ++i) {
      if (matches.rules[i]->verdict != Rule::Verdict::no_rule)
        found.emplace_back(matches.origins[i], matches.rules[i]->name);
    }
    free_packets(Packets{burst->packets}.first(burst->size));
    ASSERT_EQ(found, expected);
    matched += found.size();
  }
}

TEST(Rules, CompiledRulesAgreeWithAPlainFirstMatch) {
  std::size_t matched = 0;
  for (unsigned seed = 0; seed < 60; ++seed) {
    World world{seed};
    std::vector<std::string> rules(1 + seed % 6 * (seed % 6) * 3);
    for (std::string& rule : rules) rule = world.rule();
    ASSERT_NO_FATAL_FAILURE(compare_with_reference(world, rules, matched)) << "seed " << seed;
  }
  EXPECT_GT(matched, 10'000);
}

TEST(Rules, ManyRulesOfOneShapeAgreeWithAPlainFirstMatch) {
  for (unsigned shape = 0; shape < 6; ++shape) {
    World world{shape};
    std::size_t matched = 0;
    for (const std::size_t count : {8, 40, 300, 900}) {
      std::vector<std::string> rules(count);
      for (std::string& rule : rules) rule = world.rule_of_shape(shape);
      rules[count / 2] = world.rule();
      ASSERT_NO_FATAL_FAILURE(compare_with_reference(world, rules, matched)) << "shape " << shape;
    }
    EXPECT_GT(matched, 20) << "shape " << shape;
  }
}

// One set of bit vectors takes up to 4,096 entries.
TEST(Rules, ThousandsOfRulesOfManyShapesAgreeWithAPlainFirstMatch) {
  for (const std::size_t count : {500, 4500}) {
    World world{7};
    std::size_t matched = 0;
    std::vector<std::string> rules(count);
    for (std::string& rule : rules) {
      const unsigned low = world.below(2400);
      const std::array<std::string, 3> matches{
          fmt::format("src: 10.{}.0.{}, dst_port: {}-{}", world.below(200), world.below(4), low,
                      low + world.below(90)),
          fmt::format("dst: 10.{}.0.0/30, proto: udp", 2 + world.below(250)),
          fmt::format("src_port: {}-{}, dst_port: {}", low, low + 300, world.below(2400))};
      rule = fmt::format("{{match: {{{}}}, forward: a}}", matches.at(world.below(3)));
    }
    ASSERT_NO_FATAL_FAILURE(compare_with_reference(world, rules, matched));
    EXPECT_GT(matched, 5);
  }
}

TEST(ExactTable, TakesOnlyEntriesThatAFewMasksDescribe) {
  const auto tables_for = [](const std::vector<config::Range>& ports) {
    std::vector<acl::NumberedEntry> entries;
    entries.reserve(ports.size());
    for (const config::Range range : ports)
      entries.push_back({{{offsetof(FlowKey, dst_port), range.low, range.high}}, 0});
    return acl::ExactTable::cover(entries, 2).size();
  };
  EXPECT_EQ(tables_for({{80, 80}, {443, 443}}), 1);
  EXPECT_EQ(tables_for({{80, 80}, {1024, 2047}}), 2);
  EXPECT_EQ(tables_for({{80, 80}, {1024, 2047}, {4, 7}}), 0);
  EXPECT_EQ(tables_for({{1, 2}}), 0);
  EXPECT_EQ(tables_for({{0, 2}}), 0);
}

TEST(Rules, AnOutputKeepsInputOrderAcrossRules) {
  Rig rig{"[{match: {proto: udp}, apply: {sample: 1}, forward: a}, {filter: tcp, forward: a}]"};
  std::vector<Frame> frames;
  for (unsigned i = 0; i < 500; ++i) {
    rig.send(
        frames.emplace_back(eth(ip("10.0.0.1", "10.0.0.2", i % 3 == 0 ? udp(i, 1) : tcp(i, 1)))));
  }
  EXPECT_EQ(rig.finish()["a"], frames);
}

TEST(Rules, APacketThatAContinuingRuleTookIsNotAlsoDropped) {
  Rig rig{"[{continue: true}, {match: {proto: udp}, forward: [a, b], continue: true}]"};
  rig.send(eth(ip("::1", "::2", udp(1, 2))));
  rig.send(eth(arp()));
  EXPECT_EQ(rig.finish()["b"].size(), 1);
  EXPECT_EQ(rig.dropped(DropReason{"no_rule"}), 1);
}

TEST(AddressSet, ALongListAgreesWithItsPrefixes) {
  std::mt19937 random{2};
  std::vector<config::Prefix> prefixes;
  std::set<std::uint32_t> networks;
  while (networks.size() < 20'000) {
    const std::uint32_t network = *networks.insert(random() & ~0xfffU).first;
    store_be32(prefixes.emplace_back(config::Prefix{{}, Family::ipv4, 20}).address.data(), network);
  }
  config::parse_prefixes("224.0.0.0/3", prefixes);
  const AddressSet set{prefixes};
  for (const std::uint32_t network : networks) {
    for (const std::uint32_t number : {network - 1, network, network + 0xfff, network + 0x1000}) {
      config::Address address{};
      store_be32(address.data(), number);
      ASSERT_EQ(set.contains(address, Family::ipv4),
                networks.contains(number & ~0xfffU) || number >= 0xe0000000);
      ASSERT_FALSE(set.contains(address, Family::ipv6));
    }
  }
}

}  // namespace
}  // namespace ringpipe::test
