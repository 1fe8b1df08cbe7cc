#include <algorithm>
#include <random>
#include <set>

#include <fmt/core.h>
#include <gtest/gtest.h>

#include "stages/packet/flow_hash.hpp"
#include "tests/unit/rig.hpp"

namespace ringpipe::test {
namespace {

std::uint64_t hash_of(unsigned flow) {
  FlowKey made{.src_port = Be16{static_cast<std::uint16_t>(40000 + flow % 100)},
               .dst_port = Be16{443},
               .proto = 6};
  store_be32(made.src.data(), 0x0a000000 + flow / 100);
  store_be32(made.dst.data(), 0xc0000201);
  return hash_flow(made);
}

// The outer destination MAC, which balancing ignores, says which flow a frame is of.
std::map<unsigned, std::set<std::string>> outputs_by_flow(Rig& rig) {
  std::map<unsigned, std::set<std::string>> outputs;
  for (const auto& output : rig.finish()) {
    for (const Frame& frame : output.second) outputs[load_be16(&frame[4])].insert(output.first);
  }
  return outputs;
}

class Wrapper {
 public:
  // One datagram of a flow, in either direction, wrapped and fragmented at random.
  std::vector<Frame> frames(unsigned flow) {
    std::array<std::string, 2> hosts{fmt::format("10.0.{}.{}", flow / 200, flow % 200), "10.9.9.9"};
    if (flow % 2 == 0) hosts = {fmt::format("2001:db8::{:x}", flow + 1), "2001:db8:1::9"};
    const std::array<unsigned, 2> ports{30000 + flow, 443};
    const std::size_t from = random_() % 2;
    const Part payload = flow % 3 == 0 ? udp(ports[from], ports[1 - from], filler(900))
                                       : tcp(ports[from], ports[1 - from], filler(900));
    std::vector<Part> packets = maybe_fragmented(hosts[from], hosts[1 - from], payload, 600);
    for (unsigned depth = random_() % 3, size = 400; depth != 0; --depth, size = 2000) {
      std::vector<Part> wrapped;
      for (const Part& packet : packets) {
        const std::string end =
            fmt::format(random_() % 2 == 0 ? fmt::runtime("192.0.2.{}") : fmt::runtime("fd00::{}"),
                        random_() % 99);
        for (Part& part :
             maybe_fragmented(end, end, tunnel(random_() % tunnel_kinds, packet), size))
          wrapped.push_back(std::move(part));
      }
      packets = wrapped;
    }
    std::vector<Frame> frames;
    for (const Part& packet : packets)
      store_be16(&frames.emplace_back(on_link(random_() % link_kinds, packet))[4], flow);
    std::shuffle(frames.begin(), frames.end(), random_);
    return frames;
  }

 private:
  std::vector<Part> maybe_fragmented(const std::string& src, const std::string& dst,
                                     const Part& payload, std::size_t size) {
    if (random_() % 2 == 0) return {ip(src, dst, payload)};
    return fragments(src, dst, payload, size, ++id_);
  }

  std::mt19937 random_{3};
  unsigned id_ = 0;
};

TEST(Balance, AFlowStaysOnOneOutputWhateverItsDirectionWrappingAndFragments) {
  Rig rig{"{balance: [a, b, c, d]}"};
  Wrapper wrapper;
  for (unsigned round = 0; round < 6000; ++round) {
    for (const Frame& frame : wrapper.frames(round % 300))
      rig.send(frame, second + round * microsecond);
  }
  const auto outputs = outputs_by_flow(rig);
  ASSERT_EQ(outputs.size(), 300);
  for (const auto& flow : outputs) EXPECT_EQ(flow.second.size(), 1) << "flow " << flow.first;
  EXPECT_EQ(rig.finish().size(), 4);
}

TEST(Balance, AnIcmpErrorGoesWithTheFlowThatItQuotes) {
  Rig rig{"{balance: [a, b, c, d]}"};
  for (unsigned flow = 0; flow < 100; ++flow) {
    const bool ipv6 = flow % 2 == 0;
    const Part packet =
        ipv6 ? ip("::1", "::2", tcp(flow, 80)) : ip("10.0.0.1", "10.0.0.2", tcp(flow, 80));
    const Frame quoted{packet.bytes.begin(), packet.bytes.begin() + (ipv6 ? 48 : 28)};
    rig.send(eth(packet, 1, flow));
    rig.send(eth(ipv6 ? ip("::9", "::1", icmp(58, 2, quoted))
                      : ip("10.9.9.9", "10.0.0.1", icmp(1, 11, quoted)),
                 1, flow));
  }
  for (const auto& flow : outputs_by_flow(rig)) EXPECT_EQ(flow.second.size(), 1);
  EXPECT_EQ(rig.finish().size(), 4);
}

TEST(Balance, FramesWithoutIpGoByTheirInnermostMacPair) {
  Rig rig{"{balance: [a, b, c, d]}"};
  for (unsigned flow = 0; flow < 100; ++flow) {
    rig.send(eth(arp(), 999, flow));
    rig.send(eth(ip("10.0.0.1", "10.0.0.2", vxlan(1, eth(vlan(4, arp()), flow, 999))), 1, flow));
  }
  for (const auto& flow : outputs_by_flow(rig)) EXPECT_EQ(flow.second.size(), 1);
  EXPECT_EQ(rig.finish().size(), 4);
}

TEST(Balance, ByAddressesIgnoresPortsAndProtocol) {
  Rig rig{"{balance: {ports: [a, b, c, d], by: addresses}}"};
  for (unsigned port = 0; port < 50; ++port) {
    rig.send(eth(ip("10.0.0.1", "10.0.0.2", tcp(port, 80))));
    rig.send(eth(ip("10.0.0.2", "10.0.0.1", udp(port, 53))));
  }
  EXPECT_EQ(rig.finish().size(), 1);
}

TEST(Balance, AHundredThousandFlowsSpreadWithinFivePercentOfTheirWeights) {
  for (const std::vector<std::uint32_t>& weights :
       {std::vector<std::uint32_t>{1, 1, 1, 1}, {1, 2, 3, 4}, {1, 9}, {1, 1, 1, 1, 1, 1, 1, 1}}) {
    std::vector<Balancer::Member> members;
    double total = 0;
    for (const std::uint32_t weight : weights) {
      members.push_back({fmt::format("sensor{}", members.size()), weight,
                         static_cast<std::uint8_t>(members.size())});
      total += weight;
    }
    const Balancer balancer{members, true};
    std::vector<double> counts(weights.size());
    for (unsigned flow = 0; flow < 100'000; ++flow) ++counts[balancer.choose(hash_of(flow))];
    for (std::size_t i = 0; i < weights.size(); ++i)
      EXPECT_NEAR(counts[i] / 100'000 * total / weights[i], 1, 0.05);
  }
}

TEST(Balance, OnlyTheFlowsOfAMissingOrDownOutputMove) {
  const Balancer all{{{"a", 1, 0}, {"b", 2, 1}, {"c", 1, 2}, {"d", 1, 3}}, true};
  const Balancer without_c{{{"d", 1, 3}, {"b", 2, 1}, {"a", 1, 0}}, false};
  for (unsigned flow = 0; flow < 20'000; ++flow) {
    const std::uint64_t hash = hash_of(flow);
    ASSERT_TRUE(all.choose(hash) == 2 || without_c.choose(hash) == all.choose(hash));
    ASSERT_EQ(all.choose(hash, 1U << 2), without_c.choose(hash));
    ASSERT_EQ(all.choose(hash, 0xf), all.choose(hash));
  }
}

// Nodes on different releases share sensors, so these values must never change.
TEST(Balance, ChoicesAreTheSameOnEveryMachineAndInEveryRelease) {
  const Balancer balancer{{{"a", 1, 0}, {"b", 2, 1}, {"c", 1, 2}}, true};
  std::string choices;
  for (unsigned flow = 0; flow < 32; ++flow)
    choices += static_cast<char>('a' + balancer.choose(hash_of(flow)));
  EXPECT_EQ(choices, "abcbbacbabbaabbabbcbbbbbabbabbbb");
}

TEST(Fragments, OneWithoutItsFirstGoesOnAfterTheWait) {
  Rig rig{"[{match: {port: 53}, forward: a}, {forward: b}]"};
  const std::vector<Part> parts = fragments("10.0.0.1", "10.0.0.2", udp(1, 53, filler(100)), 64, 7);
  rig.send(eth(parts[1]), second);
  rig.send(eth(parts[0]), second + FragmentTable::longest_wait + 1);
  rig.send(eth(parts[1]), 2 * second);
  EXPECT_EQ(rig.finish()["b"], Frames{eth(parts[1])});
  EXPECT_EQ(rig.finish()["a"].size(), 2);
}

TEST(Fragments, AFloodExhaustsNothingAndLosesNothing) {
  Rig rig{"{balance: [a, b]}"};
  for (unsigned id = 0; id < 40'000; ++id) {
    rig.send(eth(fragments("10.0.0.1", "10.0.0.2", udp(1, 2, filler(id % 100 == 0 ? 9000 : 16)),
                           id % 100 == 0 ? 4504 : 16, id)[id % 3 == 0 ? 0 : 1]));
    if (id % 1000 != 0) continue;
    rig.run();
    ASSERT_LE(rte_mempool_in_use_count(pool()), FragmentTable::most_waiting_segments + 3);
  }
  EXPECT_EQ(rig.finish()["a"].size() + rig.finish()["b"].size(), 40'000);
}

TEST(Fragments, StateSurvivesAReload) {
  Rig rig{"{balance: [b, c]}"};
  const std::vector<Part> parts = fragments("::1", "::2", udp(1, 53, filler(100)), 64, 7);
  rig.send(eth(parts[0]));
  rig.reload("{match: {port: 53}, forward: a}");
  rig.send(eth(parts[1]));
  EXPECT_EQ(rig.finish()["a"], Frames{eth(parts[1])});
}

// Nodes of different releases share sensors. A burst of 1 is hashed without vectors on any
// processor.
TEST(Balance, HashesAreThoseOfEveryRelease) {
  const Headers headers = parsed(eth(ip("2001:db8::1", "2001:db8:f::2", udp(53, 1000))));
  const std::array<std::uint16_t, burst_size> chosen{};
  for (const std::size_t count : {std::size_t{1}, burst_size}) {
    std::array<std::uint64_t, burst_size> hashes{};
    hash_conversations(&headers, {chosen.data(), count}, false, hashes);
    EXPECT_EQ(hashes[count - 1], 0xb2b795b25bb6c50a);
    hash_conversations(&headers, {chosen.data(), count}, true, hashes);
    EXPECT_EQ(hashes[count - 1], 0xe3983d3b1d5b5f8d);
  }
}

TEST(Balance, VectorsGiveTheHashesOfEachFlow) {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx512dq") || !__builtin_cpu_supports("avx512vl"))
#endif
    GTEST_SKIP() << "without AVX-512 both sides of the comparison are the same code";
  std::vector<Headers> headers;
  std::vector<std::uint16_t> chosen;
  for (std::uint16_t i = 0; i < burst_size; ++i) {
    const Part packet = i % 2 == 0 ? ip("10.0.0.1", "10.9.8.7", tcp(257 * i, 80))
                                   : ip("2001:db8::1", "2001:db8:f::2", udp(53, 1000 + i));
    headers.push_back(parsed(eth(i % 3 == 0 ? ip("::1", "::2", gre(packet)) : packet)));
    chosen.insert(chosen.begin(), i);
    for (const bool by_addresses : {false, true}) {
      std::array<std::uint64_t, burst_size> hashes{};
      hash_conversations(headers.data(), chosen, by_addresses, hashes);
      for (std::size_t place = 0; place < chosen.size(); ++place) {
        const FlowKey& flow = headers[chosen[place]].conversation();
        ASSERT_EQ(hashes[place], by_addresses ? hash_addresses(flow) : hash_flow(flow));
      }
    }
  }
}

}  // namespace
}  // namespace ringpipe::test
