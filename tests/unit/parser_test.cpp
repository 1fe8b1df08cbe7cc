#include <random>

#include <gtest/gtest.h>

#include "stages/packet/community_id.hpp"
#include "tests/unit/rig.hpp"
#include "tests/unit/same_headers.hpp"

namespace ringpipe::test {
namespace {

const Part web4 = ip("10.0.0.1", "10.0.0.2", tcp(40000, 443));
const Part web6 = ip("2001:db8::1", "2001:db8::2", tcp(40000, 443));

std::vector<Frame> every_shape() {
  std::vector<Frame> frames;
  for (const Part& inner :
       {web4, web6, ip("10.0.0.1", "10.0.0.2", udp(53, 9)), ip("::1", "::2", udp(53, 9))}) {
    for (unsigned link = 0; link < link_kinds; ++link) frames.push_back(on_link(link, inner));
    for (unsigned kind = 0; kind < tunnel_kinds; ++kind)
      frames.push_back(eth(ip("192.0.2.1", "192.0.2.2", tunnel(kind, inner))));
  }
  return frames;
}

TEST(Parser, FindsTheFlowUnderEveryLinkAndTunnel) {
  for (const Part& inner : {web4, web6}) {
    const FlowKey expected = parsed(eth(inner)).outer;
    EXPECT_EQ(expected.dst_port.value(), 443);
    for (unsigned link = 0; link < link_kinds; ++link) {
      EXPECT_EQ(parsed(on_link(link, inner)).outer, expected) << link;
      for (unsigned kind = 0; kind < tunnel_kinds; ++kind) {
        const Headers headers =
            parsed(on_link(link, ip("fd00::1", "fd00::2", tunnel(kind, inner))));
        EXPECT_EQ(headers.inner(), expected) << link << " " << kind;
        EXPECT_EQ(config::to_text(headers.outer.src, headers.outer.family), "fd00::1");
        EXPECT_EQ(headers.error, Malformation::none);
      }
    }
  }
}

TEST(Parser, FollowsEightTunnelsAndCallsANinthMalformed) {
  Part packet = web4;
  for (unsigned depth = 1; depth <= 8; ++depth)
    packet = ip("192.0.2.1", "192.0.2.2", tunnel(depth, packet));
  EXPECT_EQ(parsed(eth(packet)).inner(), parsed(eth(web4)).outer);
  EXPECT_EQ(parsed(eth(ip("192.0.2.1", "192.0.2.2", in_ip(packet)))).error, Malformation::too_deep);
}

TEST(Parser, SkipsIpv6ExtensionsAndIpv4Options) {
  const Part chain = extension(0, extension(43, extension(51, extension(60, sctp(5, 6)))));
  const FlowKey flow = parsed(eth(ip("::1", "::2", chain))).outer;
  EXPECT_EQ(flow.proto, 132);
  EXPECT_EQ(flow.dst_port.value(), 6);

  Frame frame = eth(ip("10.0.0.1", "10.0.0.2", {17, words({0x0101, 0x0100}) + udp(7, 8).bytes}));
  frame[14] = 0x46;
  EXPECT_EQ(parsed(frame).outer.dst_port.value(), 8);
}

TEST(Parser, TakesALengthOfZeroForTheRestOfTheFrame) {
  Frame offloaded = eth(web4);
  store_be16(&offloaded[16], 0);
  Frame jumbogram = eth(ip("::1", "::2", extension(0, tcp(1, 443, filler(70000)))));
  store_be16(&jumbogram[18], 0);
  for (const Frame& frame : {offloaded, jumbogram}) {
    EXPECT_EQ(parsed(frame).error, Malformation::none);
    EXPECT_EQ(parsed(frame).outer.dst_port.value(), 443);
  }
}

TEST(Parser, NamesEachMalformation) {
  const auto with = [](Frame frame, std::size_t at, std::uint8_t value) {
    frame[at] = value;
    return parsed(frame).error;
  };
  EXPECT_EQ(with(eth(web4), 14, 0x55), Malformation::ip_version);
  EXPECT_EQ(with(eth(web4), 14, 0x44), Malformation::ip_header_length);
  EXPECT_EQ(with(eth(web4), 16, 9), Malformation::ip_length);
  EXPECT_EQ(with(eth(web4), 17, 30), Malformation::short_header);
  EXPECT_EQ(with(eth(web4), 46, 0x40), Malformation::tcp_header_length);
  EXPECT_EQ(with(eth(ip("::1", "::2", udp(1, 2))), 59, 4), Malformation::udp_length);
  EXPECT_EQ(with(eth(ip("::1", "::2", gre(web4))), 55, 7), Malformation::tunnel_header);
  EXPECT_EQ(parsed(Frame(9)).error, Malformation::short_header);
}

TEST(Parser, ASnapLengthIsNeverAMalformation) {
  for (const Frame& frame : every_shape()) {
    for (std::size_t kept = 0; kept <= frame.size(); ++kept) {
      const Frame cut{frame.data(), frame.data() + kept};
      Headers headers;
      parse(cut, frame.size(), headers);
      ASSERT_EQ(headers.error, Malformation::none) << kept;
    }
  }
}

TEST(Parser, AReplyToATunnelsPortNumberIsNoTunnel) {
  for (const unsigned port : {4789, 6081, 6635, 8472}) {
    const Headers headers =
        parsed(eth(ip("10.0.0.1", "10.0.0.2", udp(53, port, words({0x1c34, 0x8180}) + Frame(60)))));
    EXPECT_EQ(headers.tunnels, 0) << port;
    EXPECT_EQ(headers.error, Malformation::none);
  }
}

TEST(Parser, TheFastPathAgreesWithTheDeepOne) {
  std::mt19937 random{1};
  const std::vector<Frame> shapes = every_shape();
  std::size_t compared = 0;
  for (int round = 0; round < 100'000; ++round) {
    Frame frame = shapes[random() % 4 * (link_kinds + tunnel_kinds) + random() % 3];
    for (unsigned edits = random() % 3; edits != 0; --edits)
      frame[random() % frame.size()] = random();
    frame.resize(frame.size() + random() % 5 - 1);
    Headers plain;
    Headers deep;
    if (!parse_plain(frame, plain)) continue;
    parse_deep(frame, frame.size(), deep);
    ASSERT_EQ(plain.outer, deep.outer);
    ASSERT_EQ(static_cast<HeaderSummary&>(plain), static_cast<HeaderSummary&>(deep));
    ASSERT_TRUE(
        std::equal(deep.vlans.begin(), deep.vlans.begin() + deep.vlan_count, plain.vlans.begin()));
    ++compared;
  }
  EXPECT_GT(compared, 30'000);
}

TEST(Parser, TheCommonPathAgreesWithTheWalk) {
  std::mt19937 random{2};
  Frames shapes = every_shape();
  for (const Part& payload : {sctp(1, 2), icmp(1, 8, filler(8)), icmp(58, 135, filler(20)),
                              extension(0, tcp(1, 2)), Part{89, filler(24)}}) {
    for (const Part& packet :
         {ip("10.0.0.1", "10.0.0.2", payload), ip("2001::1", "::2", payload)}) {
      shapes.push_back(eth(packet));
      for (unsigned kind = 0; kind < tunnel_kinds; ++kind)
        shapes.push_back(eth(ip("10.1.0.1", "10.1.0.2", tunnel(kind, packet))));
    }
  }
  shapes.push_back(eth(arp()));
  shapes.push_back(eth({30, filler(46)}));
  std::size_t compared = 0;
  for (int round = 0; round < 200'000; ++round) {
    Frame frame = shapes[random() % shapes.size()];
    for (unsigned edits = random() % 3; edits != 0; --edits)
      frame[random() % frame.size()] ^= random() % 2 == 0 ? random() : 1U << random() % 8;
    if (random() % 4 == 0) frame.resize(frame.size() + random() % 5 - 1);
    Headers common;
    Headers deep;
    if (!parse_common(frame, frame.size(), common)) continue;
    parse_deep(frame, frame.size(), deep);
    ASSERT_TRUE(says_the_same(common, deep)) << testing::PrintToString(frame);
    ++compared;
  }
  EXPECT_GT(compared, 80'000);
}

TEST(Parser, HeadersMayStraddleBuffersAnywhere) {
  Rig rig{"{match: {inner: {dst_port: [443, 9]}, malformed: false}, forward: a}"};
  std::size_t sent = 0;
  for (const Frame& frame : every_shape()) {
    for (std::size_t split = 1; split < frame.size(); ++split, ++sent)
      rig.send(frame, second, 0, split);
  }
  EXPECT_EQ(rig.finish()["a"].size(), sent);
}

TEST(CommunityId, IsTheInnermostFlowsInBothDirections) {
  const Part request = ip("128.232.110.120", "66.35.250.204", tcp(34855, 80));
  const Part reply = ip("66.35.250.204", "128.232.110.120", tcp(80, 34855));
  EXPECT_EQ(community_id(parsed(eth(request))), "1:LQU9qZlK+B5F3KDmev6m5PMibrg=");
  EXPECT_EQ(community_id(parsed(eth(ip("::1", "::2", gtp(reply))))),
            "1:LQU9qZlK+B5F3KDmev6m5PMibrg=");
  EXPECT_EQ(community_id(parsed(eth(arp()))), std::nullopt);
}

}  // namespace
}  // namespace ringpipe::test
