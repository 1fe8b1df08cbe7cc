#include <atomic>
#include <memory>

#include "kinds.hpp"

namespace {

using namespace std::chrono_literals;
using lfq::ChannelStatus;

struct CountingFutex : lfq::Native {
  static inline std::atomic<int> waits = 0;
  static inline std::atomic<int> wakes = 0;

  static bool wait(Atomic<std::uint32_t>& word, std::uint32_t expected, lfq::Deadline deadline) {
    ++waits;
    return Native::wait(word, expected, deadline);
  }
  static void wake_all(Atomic<std::uint32_t>& word) noexcept {
    ++wakes;
    Native::wake_all(word);
  }
  static void await_waits(int count) {
    while (waits < count) std::this_thread::yield();
  }
};

struct Channel : testing::Test {
  Channel() { CountingFutex::waits = CountingFutex::wakes = 0; }
  lfq::Channel<int, lfq::MpmcRing<int>, CountingFutex> channel{2};
};

TEST_F(Channel, MakesNoSystemCallWhileNobodyWaits) {
  EXPECT_EQ(channel.receive_for(1ms).status, ChannelStatus::timed_out);
  CountingFutex::waits = 0;
  for (int i = 0; i < 1000; ++i) {
    ASSERT_EQ(channel.send(i), ChannelStatus::ok);
    ASSERT_EQ(channel.receive(), i);
  }
  channel.close();
  EXPECT_EQ(CountingFutex::waits + CountingFutex::wakes, 0);
}

TEST_F(Channel, ASleepingReceiverIsWokenByOneCall) {
  std::jthread receiver{
      [&] { EXPECT_EQ(channel.receive_for(std::chrono::nanoseconds::max()).value, 7); }};
  CountingFutex::await_waits(1);
  channel.send(7);
  receiver.join();
  EXPECT_EQ(CountingFutex::wakes, 1);
}

TEST_F(Channel, CloseWakesEveryReceiver) {
  run_threads(4, [&](int thread) {
    if (thread > 0) {
      EXPECT_EQ(channel.receive(), std::nullopt);
      return;
    }
    CountingFutex::await_waits(3);
    channel.close();
  });
}

TEST_F(Channel, CloseRefusesASleepingSenderAndKeepsWhatWasSent) {
  channel.send(1);
  channel.send(2);
  std::jthread sender{[&] { EXPECT_EQ(channel.send(3), ChannelStatus::closed); }};
  CountingFutex::await_waits(1);
  channel.close();
  sender.join();
  EXPECT_EQ(channel.receive(), 1);
  EXPECT_EQ(channel.receive(), 2);
  EXPECT_EQ(channel.try_receive().status, ChannelStatus::closed);
}

TEST(SpscChannel, ASendThatTimesOutKeepsItsValue) {
  lfq::SpscChannel<std::unique_ptr<int>> channel{1};
  channel.send(std::make_unique<int>(1));
  auto value = std::make_unique<int>(2);
  EXPECT_EQ(channel.send_for(std::move(value), 2ms), ChannelStatus::timed_out);
  EXPECT_NE(value, nullptr);  // NOLINT(bugprone-use-after-move): a refused value is not moved
}

TEST_F(Channel, EveryAcceptedItemIsReceivedWhenCloseRacesWithSends) {
  std::atomic<int> accepted = 0;
  std::atomic<int> received = 0;
  run_threads(8, [&](int thread) {
    if (thread < 4) {
      while (channel.send(1) == ChannelStatus::ok) ++accepted;
    } else {
      while (channel.receive()) {
        if (++received == 5000) channel.close();
      }
    }
  });
  EXPECT_EQ(received, accepted);
}

}  // namespace
