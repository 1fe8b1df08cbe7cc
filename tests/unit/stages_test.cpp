// The merger, RX and TX, between scripted sources and sinks.
#include <random>
#include <set>

#include <gmock/gmock.h>

#include "stages/rx_stage.hpp"
#include "stages/tx_stage.hpp"
#include "tests/unit/scripted.hpp"

namespace ringpipe::test {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

Frame numbered(unsigned number) { return eth(ip("10.0.0.1", "10.0.0.2", udp(1000 + number, 53))); }

std::uint64_t dropped(const Stage& stage, DropReason reason) {
  return stage.ledger().dropped(reason.index());
}

class Scripted : public testing::Test {
 protected:
  Scripted() { pool(); }
  ~Scripted() override { EXPECT_EQ(rte_mempool_in_use_count(pool()), 0); }

  ScriptedClock clock;
  CapturePoints captures;
  Ledger ledger{captures};
  Waker waker;
  std::array<ScriptedSource, 3> sources;
};

class Merger : public Scripted {
 protected:
  // The times of all that it gives now.
  std::vector<Time> take() {
    std::vector<Time> times;
    std::array<Packet*, burst_size> room{};
    while (const std::size_t count = merger.receive(room, ledger)) {
      for (Packet* const packet : Packets{room}.first(count)) times.push_back(time_of(packet));
      free_packets(Packets{room}.first(count));
    }
    return times;
  }

  ArrivalMerger merger{{sources.data(), &sources[1], &sources[2]}, true};
};

TEST_F(Merger, GivesPacketsInOrderOfArrivalHoweverUnevenTheSources) {
  std::mt19937 random{1};
  std::vector<Time> sent, got;
  for (int round = 0; round < 200; ++round) {
    std::discrete_distribution<std::size_t> source{random() % 100 + 1.0, random() % 10 + 0.0, 1.0};
    for (std::size_t left = random() % 300; left != 0; --left)
      sources[source(random)].add(numbered(0), sent.emplace_back(++clock.wall));
    std::ranges::copy(take(), std::back_inserter(got));
    ASSERT_EQ(got, sent) << "with a clock that stands still, so it waits for no quiet source";
  }
}

TEST_F(Merger, LooksAgainAtASourceThatWasEmptyBeforeAnotherWasRead) {
  sources[0].after_first_receive = [this] {
    sources[0].add(numbered(0), 1);
    sources[1].add(numbered(0), 2);
  };
  EXPECT_THAT(take(), ElementsAre(1, 2));
}

TEST_F(Merger, WaitsForAPacketThatIsJustArriving) {
  sources[0].has_packet_arriving = true;
  sources[1].add(numbered(0), 2);
  EXPECT_THAT(take(), IsEmpty());
  sources[0].has_packet_arriving = false;
  sources[0].add(numbered(0), 1);
  EXPECT_THAT(take(), ElementsAre(1, 2));
}

TEST_F(Merger, GivesUpOnASourceThatNeverDeliversButNotBecauseOfAPause) {
  sources[0].has_packet_arriving = true;
  sources[1].add(numbered(0), 2);
  EXPECT_THAT(take(), IsEmpty());
  clock.advance(60 * second);
  const Time start = clock.steady;
  while (take().empty() && clock.steady - start < second) clock.advance(millisecond);
  EXPECT_NEAR(clock.steady - start, ArrivalMerger::patience, 10 * millisecond);
}

TEST_F(Merger, KeepsOrderAndMovesOnWhenTheClockIsSetBack) {
  const Time before = clock.wall;
  sources[0].add(numbered(0), before);
  clock.wall -= 3600 * second;
  sources[1].add(numbered(0), clock.wall - 1);
  sources[0].add(numbered(0), clock.wall);
  EXPECT_THAT(take(), ElementsAre(before, clock.wall - 1, clock.wall));
}

TEST_F(Merger, GoesOnFromWhatAnEarlierMergerHadReadAhead) {
  sources[0].add(numbered(0), 1);
  sources[1].add(numbered(0), 3);
  sources[2].add(numbered(0), 4);
  for (ScriptedSource& source : sources)
    source.staged.refill([&](Packets room) { return source.receive(room, ledger); });
  sources[0].add(numbered(0), 2);
  EXPECT_THAT(take(), ElementsAre(1, 2, 3, 4));
}

TEST_F(Merger, EndsOnlyOnceEverySourceHas) {
  sources[0].add(numbered(0), 1);
  sources[0].end();
  sources[1].end();
  EXPECT_THAT(take(), ElementsAre(1));
  EXPECT_FALSE(merger.ended());
  sources[2].end();
  take();
  EXPECT_TRUE(merger.ended());
}

class Rx : public Scripted {
 protected:
  void wire(std::size_t ring_count, config::WhenFull when_full, bool by_addresses = false) {
    std::vector<RingWriter> writers;
    for (std::size_t i = 0; i < ring_count; ++i)
      writers.emplace_back(rings.emplace_back(64, false), when_full, waker);
    RxStage::Wiring wiring{{}, {sources.data(), &sources[1]}, std::move(writers), by_addresses};
    stage.rewire(wiring);
  }

  // What each ring gets, until the stage has nothing to do.
  std::vector<Frames> run() {
    std::vector<Frames> got(rings.size());
    for (std::size_t moved = 1; moved != 0;) {
      moved = stage.poll();
      for (std::size_t i = 0; i < rings.size(); ++i) {
        for (Packet* packet = nullptr; rings[i].pop({&packet, 1}, reader) != 0; ++moved)
          got[i].push_back(frame_of(packet));
      }
    }
    return got;
  }

  std::deque<PacketRing> rings;
  PacketRing::Reader reader;
  RxStage stage{captures, 64, Intake::Setting{.live = true}};
};

TEST_F(Rx, AFloodedSourceDoesNotStarveAnother) {
  wire(1, config::WhenFull::wait);
  for (int i = 0; i < 1000; ++i) sources[0].add(numbered(0), clock.wall);
  sources[1].add(numbered(1), clock.wall);
  const Frames got = run().front();
  EXPECT_LE(std::ranges::find(got, numbered(1)) - got.begin(), burst_size);
}

TEST_F(Rx, AFullRingDropsAndCounts) {
  wire(1, config::WhenFull::drop);
  for (unsigned i = 0; i < 200; ++i) sources[0].add(numbered(i), clock.wall);
  for (int i = 0; i < 10; ++i) stage.poll();
  EXPECT_EQ(run().front().size(), 64);
  EXPECT_EQ(dropped(stage, DropReason{"ring_full"}), 200 - 64);
}

TEST_F(Rx, AFullRingThatIsWaitedForLosesNothing) {
  wire(1, config::WhenFull::wait);
  Frames sent;
  for (unsigned i = 0; i < 200; ++i) sources[0].add(sent.emplace_back(numbered(i)), clock.wall);
  for (int i = 0; i < 10; ++i) stage.poll();
  EXPECT_FALSE(stage.is_at_rest());
  EXPECT_EQ(run().front(), sent);
}

TEST_F(Rx, SteersOnePairsFlowsApartAndKeepsEachTogether) {
  wire(4, config::WhenFull::wait);
  std::set<std::size_t> used;
  for (unsigned port = 1000; port < 1064; ++port) {
    sources[0].add(eth(ip("10.0.0.1", "10.0.0.2", udp(port, 53))), clock.wall);
    for (const Part& piece : fragments("10.0.0.2", "10.0.0.1", udp(53, port, filler(99)), 64, port))
      sources[1].add(eth(vlan(7, piece)), clock.wall);
    const std::vector<Frames> got = run();
    const auto ring = std::ranges::find(got, 3, &Frames::size);
    ASSERT_NE(ring, got.end());
    used.insert(ring - got.begin());
  }
  EXPECT_EQ(used.size(), 4);
}

TEST_F(Rx, SteersByAddressesWhereTheRulesBalanceByThem) {
  wire(4, config::WhenFull::wait, true);
  for (unsigned i = 0; i < 50; ++i) sources[0].add(numbered(i), clock.wall);
  EXPECT_THAT(run(), testing::Contains(testing::SizeIs(50)));
}

TEST_F(Rx, AFragmentWhoseFirstNeverComesGoesOnInTime) {
  wire(2, config::WhenFull::wait);
  const Frame orphan = eth(fragments("10.0.0.1", "10.0.0.2", udp(1, 2, filler(99)), 64, 1).back());
  sources[0].add(orphan, clock.wall);
  EXPECT_THAT(run(), testing::Each(IsEmpty()));
  clock.advance(second);
  EXPECT_THAT(run(), testing::Contains(Frames{orphan}));
}

TEST_F(Rx, APauseBeforeItStopsSteeringTakesNothingAndPassesOnWhatIsHeld) {
  wire(2, config::WhenFull::wait);
  const Frame orphan = eth(fragments("10.0.0.1", "10.0.0.2", udp(1, 2, filler(99)), 64, 1).back());
  sources[0].add(orphan, clock.wall);
  run();
  sources[0].add(numbered(0), clock.wall);
  stage.pause({});
  EXPECT_THAT(run(), testing::UnorderedElementsAre(IsEmpty(), Frames{orphan}));
  EXPECT_TRUE(stage.is_at_rest());
  stage.resume();
  EXPECT_THAT(run(), testing::Contains(Frames{numbered(0)}));
}

TEST_F(Rx, AFragmentWaitsThroughAPauseIfItGoesOnSteering) {
  wire(2, config::WhenFull::wait);
  const std::vector<Part> pieces = fragments("10.0.0.1", "10.0.0.2", udp(1, 2, filler(99)), 64, 1);
  sources[0].add(eth(pieces.back()), clock.wall);
  run();
  RxStage::Wiring next;
  for (PacketRing& ring : rings) next.writers.emplace_back(ring, config::WhenFull::wait, waker);
  stage.pause(next);
  EXPECT_THAT(run(), testing::Each(IsEmpty()));
  EXPECT_TRUE(stage.is_at_rest());
  stage.resume();
  sources[0].add(eth(pieces.front()), clock.wall);
  EXPECT_THAT(run(), testing::Contains(testing::SizeIs(2)));
}

TEST_F(Rx, OutlivesItsSourcesUntilItIsDrained) {
  wire(1, config::WhenFull::wait);
  for (ScriptedSource& source : sources) source.end();
  run();
  EXPECT_FALSE(stage.has_live_source() || stage.finished() || rings.front().closed());
  stage.drain();
  run();
  EXPECT_TRUE(stage.finished() && rings.front().closed());
}

class Tx : public Scripted {
 protected:
  struct Output {
    explicit Output(config::PortId id) : port(id) {}

    void push(const Frames& frames) {
      for (const Frame& frame : frames) {
        Packet* packet = packet_of(frame, second);
        ASSERT_EQ(ring.push({&packet, 1}, writer), 1);
      }
    }

    ScriptedPort port;
    PacketRing ring{64, false};
    PacketRing::Writer& writer = ring.add_writer();
    TxQueue queue{port, ring, 0};
  };

  Tx() {
    for (Output& output : outputs) stage.add_queue(output.queue);
  }

  const Frames three{numbered(1), numbered(2), numbered(3)};
  std::array<Output, 2> outputs{Output{0}, Output{1}};
  TxStage stage{captures, true};
};

TEST_F(Tx, AFullOutputHoldsUpNoOtherAndThenGoesOnInOrder) {
  outputs[0].port.room = 1;
  for (Output& output : outputs) output.push(three);
  stage.poll();
  EXPECT_EQ(outputs[0].port.got, Frames{three[0]});
  EXPECT_EQ(outputs[1].port.got, three);
  outputs[0].port.room = 2;
  stage.poll();
  EXPECT_EQ(outputs[0].port.got, three);
}

TEST_F(Tx, OnlyTheRefusedPacketIsDropped) {
  outputs[0].port.mtu = 100;
  outputs[0].push({three[0], eth(ip("::1", "::2", udp(1, 2, filler(200)))), three[1], three[2]});
  stage.poll();
  EXPECT_EQ(outputs[0].port.got, three);
  EXPECT_EQ(dropped(stage, DropReason{"too_big"}), 1);
}

TEST_F(Tx, WaitsAWhileForALinkAndAfreshForEachOutage) {
  for (int outage = 0; outage < 2; ++outage) {
    outputs[0].port.set_link(false);
    outputs[0].push(three);
    stage.poll();
    clock.advance(TxStage::link_patience - 1);
    stage.poll();
    outputs[0].port.set_link(true);
    stage.poll();
    EXPECT_EQ(std::exchange(outputs[0].port.got, {}), three);
  }
  outputs[0].port.set_link(false);
  outputs[0].push(three);
  stage.poll();
  clock.advance(TxStage::link_patience);
  stage.poll();
  EXPECT_EQ(dropped(stage, DropReason{"link_down"}), 3);
}

TEST_F(Tx, FinishesOnceEveryRingIsClosedAndSent) {
  outputs[0].port.room = 0;
  outputs[0].push(three);
  for (Output& output : outputs) output.ring.close_writer();
  for (int i = 0; i < 3; ++i) stage.poll();
  EXPECT_FALSE(stage.finished());
  outputs[0].port.room = 3;
  for (int i = 0; i < 3; ++i) stage.poll();
  EXPECT_TRUE(stage.finished());
}

TEST_F(Tx, WhatWaitsForARemovedOutputIsCounted) {
  outputs[0].port.room = 0;
  outputs[0].push(three);
  stage.poll();
  outputs[0].push(three);
  stage.remove_queue(outputs[0].queue);
  EXPECT_EQ(dropped(stage, DropReason{"shutdown"}), 6);
}

class Reassembly : public Scripted {
 protected:
  Frames take(const Frames& arriving) {
    for (const Frame& frame : arriving) sources[0].add(frame, clock.wall);
    Frames got;
    const auto read = [this](Packets room) { return sources[0].receive(room, ledger); };
    while (intake.take(*burst, {}, ledger, read) != 0 || intake.release(*burst, false) != 0) {
      for (std::size_t i = 0; i < burst->size; ++i) got.push_back(frame_of(burst->packets[i]));
    }
    return got;
  }

  static Frames pieces(const Part& payload, unsigned id = 1) {
    Frames frames;
    for (const Part& piece : fragments("10.0.0.1", "10.0.0.2", payload, 200, id))
      frames.push_back(eth(piece));
    return frames;
  }
  std::uint64_t count(Reassembler::Result result) {
    return intake.reassembler()->count(static_cast<std::size_t>(result));
  }

  const Frame inner = eth(ip("10.1.0.1", "10.1.0.2", tcp(1, 2, filler(500))));
  Intake intake{{.live = true, .reassembles = true}};
  std::unique_ptr<Burst> burst = std::make_unique<Burst>();
};

TEST_F(Reassembly, JoinsATunnelsPiecesInEveryOrder) {
  std::array<std::size_t, 3> order{0, 1, 2};
  for (unsigned id = 1; id <= 6; ++id, std::ranges::next_permutation(order)) {
    const Frames all = pieces(vxlan(7, inner), id);
    ASSERT_EQ(all.size(), order.size());
    const Frames got = take({all[order[0]], all[order[1]], all[order[2]]});
    ASSERT_EQ(got.size(), 1);
    EXPECT_EQ(Frame(got[0].begin() + 50, got[0].end()), inner);
  }
  EXPECT_TRUE(intake.is_at_rest(true));
}

TEST_F(Reassembly, LeavesOrdinaryFragmentsAsTheyAre) {
  const Frames all = pieces(udp(1, 53, filler(500)));
  EXPECT_EQ(take(all), all);
}

TEST_F(Reassembly, PassesOnThePiecesOfAnIncompletePacketWhenItsTimeIsUp) {
  Frames all = pieces(vxlan(7, inner));
  all.pop_back();
  EXPECT_THAT(take(all), IsEmpty());
  clock.advance(Reassembler::longest_wait / 2);
  EXPECT_THAT(take({}), IsEmpty());
  clock.advance(Reassembler::longest_wait);
  EXPECT_EQ(take({}), all);
  EXPECT_EQ(count(Reassembler::Result::timeout), 2);
}

TEST_F(Reassembly, AFullTableLosesNoPacket) {
  constexpr unsigned datagrams = Reassembler::most_datagrams + 100;
  std::size_t passed = 0;
  for (unsigned id = 1; id <= datagrams; ++id)
    passed += take({pieces(vxlan(7, inner), id)[0]}).size();
  EXPECT_EQ(passed, 100);
  EXPECT_EQ(count(Reassembler::Result::table_full), 100);
  clock.advance(second);
  EXPECT_EQ(passed + take({}).size(), datagrams);
}

}  // namespace
}  // namespace ringpipe::test
