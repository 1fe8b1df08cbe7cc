#include <gtest/gtest.h>

#include "stages/packet/segmenter.hpp"
#include "stages/rings/ring_reader.hpp"
#include "tests/unit/rig.hpp"

namespace ringpipe::test {
namespace {

// Independent of Checksum: RFC 1071 a word at a time, over a pseudo-header built here.
bool transport_checksum_holds(const Frame& frame, std::size_t ip, std::size_t transport,
                              unsigned protocol) {
  const bool ipv4 = frame[ip] >> 4 == 4;
  const Frame covered = Frame{&frame[ip + (ipv4 ? 12 : 8)], &frame[ip + (ipv4 ? 20 : 40)]} +
                        words({protocol, frame.size() - transport}) +
                        Frame{&frame[transport], frame.data() + frame.size()} + Frame(1);
  std::uint64_t sum = 0;
  for (std::size_t at = 0; at + 1 < covered.size(); at += 2)
    sum += covered[at] << 8 | covered[at + 1];
  return sum % 0xffff == 0;
}

std::vector<Frame> segments_of(Frame frame, std::size_t payload_size) {
  std::vector<Frame> segments;
  for (auto segmenter = Segmenter::of(
           frame, parsed(frame).inner().proto == 6 ? layer("tcp") : layer("udp"), 0, payload_size);
       segmenter && segmenter->remaining() != 0;) {
    const Segmenter::Segment next = segmenter->next();
    segments.push_back(Frame{next.headers.begin(), next.headers.end()} +
                       Frame{next.payload.begin(), next.payload.end()});
  }
  return segments;
}

TEST(Segmenter, CutsASuperFrameIntoValidPacketsInsideAnyTunnel) {
  const Frame payload = filler(5001);
  for (const bool ipv6 : {false, true}) {
    const Part inner = ip(ipv6 ? "::1" : "10.0.0.1", ipv6 ? "::2" : "10.0.0.2", tcp(1, 2, payload));
    for (unsigned kind = 0; kind <= tunnel_kinds; ++kind) {
      const Frame frame = eth(vlan(
          4, kind == tunnel_kinds ? inner : ip("192.0.2.1", "192.0.2.2", tunnel(kind, inner))));
      const std::size_t transport = frame.size() - payload.size() - 20;
      Frame joined;
      for (const Frame& segment : segments_of(frame, 1400)) {
        EXPECT_EQ(parsed(segment).error, Malformation::none);
        EXPECT_EQ(load_be32(&segment[transport + 4]), 1 + joined.size());
        EXPECT_TRUE(transport_checksum_holds(segment, transport - (ipv6 ? 40 : 20), transport, 6));
        joined.insert(joined.end(), &segment[transport + 20], segment.data() + segment.size());
        EXPECT_EQ(segment[transport + 13], joined.size() == payload.size() ? 0x19 : 0x10);
      }
      EXPECT_EQ(joined, payload) << kind;
    }
  }
}

TEST(Segmenter, CutsUdpAndDropsTheJumboOptionOfBigTcp) {
  const std::vector<Frame> datagrams =
      segments_of(eth(ip("::1", "::2", udp(1, 2, filler(2500)))), 1000);
  ASSERT_EQ(datagrams.size(), 3);
  EXPECT_TRUE(transport_checksum_holds(datagrams[2], 14, 54, 17));

  Frame big = eth(
      ip("::1", "::2", {0, words({0x0600, 0xc204, 1, 34492}) + tcp(1, 2, filler(100'000)).bytes}));
  store_be16(&big[18], 0);
  const std::vector<Frame> packets = segments_of(big, 1000);
  ASSERT_EQ(packets.size(), 100);
  EXPECT_EQ(packets[0].size(), 14 + 40 + 20 + 1000);
  EXPECT_TRUE(transport_checksum_holds(packets[99], 14, 54, 6));
}

TEST(FinishChecksum, GivesSctpItsCrc) {
  Frame zeros(32);
  finish_checksum(zeros, 0, 8);
  EXPECT_EQ(load_be32(&zeros[8]), 0xaa36918a);  // RFC 3720, B.4
}

TEST(PacketRing, ChainsCountAgainstABudgetSoThatAStalledRingCannotEmptyThePool) {
  PacketRing ring{1024, false};
  PacketRing::Writer& writer = ring.add_writer();
  Packet* packet = nullptr;
  while (ring.push({&(packet = make_packet(pool(), filler(65536))), 1}, writer) == 1) {
  }
  rte_pktmbuf_free(packet);
  EXPECT_LT(rte_mempool_in_use_count(pool()), PacketRing::buffer_budget(1024) + 128);
  EXPECT_EQ(ring.stats().capacity, ring.stats().occupancy) << "it says that it is full";
  EXPECT_EQ(ring.push({&(packet = make_packet(pool(), filler(60))), 1}, writer, false), 0);
  rte_pktmbuf_free(packet);
  CapturePoints captures;
  Ledger ledger{captures};
  RingReader{ring}.abandon(ledger);
  EXPECT_EQ(ledger.dropped(DropReason{"shutdown"}.index()), ring.stats().enqueued);
  EXPECT_EQ(rte_mempool_in_use_count(pool()), 0);
}

}  // namespace
}  // namespace ringpipe::test
