#include "stages/flows/flow_table.hpp"

#include <gtest/gtest.h>

#include "tests/unit/scripted.hpp"

namespace ringpipe::test {
namespace {

constexpr std::uint8_t fin = 0x11, syn = 0x02, ack = 0x10;
constexpr config::Flows::Timeouts timeouts{};

Frame segment(unsigned port, std::uint8_t flags, bool is_reply = false) {
  Part part = is_reply ? tcp(80, port, {}) : tcp(port, 80, {});
  part.bytes[13] = flags;
  return eth(is_reply ? ip("10.0.0.2", "10.0.0.1", part) : ip("10.0.0.1", "10.0.0.2", part));
}

class Flows : public testing::Test {
 protected:
  Flows() { pool(); }

  // Null if the packet has no flow.
  FlowEntry* see(const Frame& frame) {
    burst->size = 1;
    burst->packets[0] = packet_of(frame, clock.wall);
    burst->headers[0] = parsed(frame);
    table.track(*burst);
    table.finish_burst();
    rte_pktmbuf_free(burst->packets[0]);
    return burst->tracked[0].flow;
  }
  FlowEntry* establish(unsigned port) {
    see(segment(port, syn));
    see(segment(port, syn | ack, true));
    return see(segment(port, ack));
  }
  void pass(Time time) {
    clock.advance(time);
    while (table.maintain(true) != 0) continue;
  }
  [[nodiscard]] FlowCounters counters() const {
    FlowCounters all;
    table.add_counters_to(all);
    return all;
  }
  [[nodiscard]] std::uint64_t ended(FlowEnd reason) const {
    return counters().ended[static_cast<std::size_t>(reason)];
  }

  static constexpr unsigned capacity = 100;
  ScriptedClock clock;
  FlowTable table{{.capacity = capacity, .live = true}};
  std::unique_ptr<Burst> burst = std::make_unique<Burst>();
};

TEST_F(Flows, EachKindEndsAfterItsOwnTimeoutWithNoPacketToPromptIt) {
  see(segment(1, syn));
  see(eth(ip("::1", "::2", udp(1, 53))));
  establish(2);
  const Time start = clock.wall;
  std::uint64_t gone = 0;
  for (const Time timeout : {timeouts.opening, timeouts.other, timeouts.tcp}) {
    pass(start + timeout - clock.wall);
    EXPECT_EQ(ended(FlowEnd::idle), gone);
    pass(2 * second);
    EXPECT_EQ(ended(FlowEnd::idle), ++gone);
  }
  EXPECT_TRUE(table.is_empty());
}

TEST_F(Flows, APacketInEitherDirectionKeepsItsFlowAlive) {
  const FlowEntry* const flow = establish(1);
  for (int turn = 0; turn < 6; ++turn) {
    pass(timeouts.tcp - second);
    EXPECT_EQ(see(segment(1, ack, turn % 2 == 0)), flow);
  }
  EXPECT_EQ(counters().created, 1);
  EXPECT_EQ(flow->packets[0], 5);
  EXPECT_EQ(flow->packets[1], 4);
}

TEST_F(Flows, AClosedFlowStaysForItsLastAck) {
  establish(1);
  see(segment(1, fin));
  see(segment(1, fin, true));
  pass(second);
  see(segment(1, ack));
  pass(timeouts.opening + 2 * second);
  EXPECT_EQ(counters().created, 1);
  EXPECT_EQ(ended(FlowEnd::closed), 1);
}

TEST_F(Flows, ASynFloodEvictsNoEstablishedFlow) {
  const FlowEntry* const flow = establish(1);
  for (unsigned port = 2; port < 2 + 10 * capacity; ++port)
    EXPECT_NE(see(segment(port, syn)), nullptr);
  EXPECT_EQ(see(segment(1, ack)), flow);
  EXPECT_EQ(flow->packets[0], 3);
  EXPECT_EQ(ended(FlowEnd::evicted), 9 * capacity + 1);
}

TEST_F(Flows, ATableOfEstablishedFlowsRefusesANewOneUntilOneExpires) {
  for (unsigned port = 1; port <= capacity; ++port) establish(port);
  EXPECT_EQ(see(segment(999, syn)), nullptr);
  EXPECT_EQ(counters().refused[0], 1);
  clock.advance(timeouts.tcp + 1);
  EXPECT_NE(see(segment(999, syn)), nullptr);
}

TEST_F(Flows, AClockThatIsSetBackEndsNoFlow) {
  establish(1);
  clock.wall -= 3600 * second;
  pass(10 * second);
  see(segment(1, ack));
  EXPECT_EQ(counters().created, 1);
  pass(timeouts.tcp + 3602 * second);
  EXPECT_TRUE(table.is_empty());
}

TEST_F(Flows, TheTalliesOfRulesThatHaveGoneMakeRoomForNewOnes) {
  std::vector<FlowEntry*> flows;
  for (unsigned port = 1; port <= capacity; ++port) flows.push_back(establish(port));
  for (Tallies::Tag tag = 100; tag < 200; ++tag) {
    for (FlowEntry* const flow : flows) {
      Tallies::Tally* const tally = table.tally(*flow, tag);
      ASSERT_NE(tally, nullptr) << tag;
      ++*tally;
    }
    const auto scrub = std::make_shared<FlowScrub>();
    scrub->tags.set(tag);
    table.start_scrub(scrub);
    pass(0);
    ASSERT_TRUE(scrub->is_done);
  }
}

TEST_F(Flows, AShutdownEndsEveryFlow) {
  for (unsigned port = 1; port <= 10; ++port) establish(port);
  table.shut_down();
  pass(0);
  EXPECT_EQ(ended(FlowEnd::shutdown), 10);
}

}  // namespace
}  // namespace ringpipe::test
