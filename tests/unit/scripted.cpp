#include "tests/unit/scripted.hpp"

#include <sys/syscall.h>

namespace ringpipe::test {
namespace {

thread_local const ScriptedClock* scripted_clock = nullptr;

class ScriptedSink final : public Sink {
 public:
  explicit ScriptedSink(ScriptedPort& port) : port_(port) {}

  Outcome send(Packets packets, std::uint64_t /*bytes*/) override {
    if (packets.front()->pkt_len > port_.mtu) return {.refused = DropReason{"too_big"}};
    std::size_t taken = 0;
    for (; taken < packets.size() && port_.room != 0 && packets[taken]->pkt_len <= port_.mtu;
         --port_.room)
      port_.got.push_back(frame_of(packets[taken++]));
    return {taken};
  }

 private:
  ScriptedPort& port_;
};

PortContext context_for(config::PortId id) {
  static const config::Port settings{.name = "scripted"};
  static RunState run;
  static SharedState state;
  return {settings, id, pool(), true, config::WhenFull::drop, run, state};
}

}  // namespace

ScriptedClock::ScriptedClock() { scripted_clock = this; }
ScriptedClock::~ScriptedClock() { scripted_clock = nullptr; }

Packet* packet_of(const Frame& frame, Time time, config::PortId port) {
  Packet* const packet = make_packet(pool(), frame);
  stamp(packet, port, time);
  return packet;
}

Frame frame_of(Packet* packet) {
  Frame frame(packet->pkt_len);
  copy_bytes(packet, frame.size(), frame.data());
  rte_pktmbuf_free(packet);
  return frame;
}

std::size_t ScriptedSource::receive(Packets room, Ledger& /*ledger*/) {
  std::size_t count = 0;
  for (; count < room.size() && !waiting.empty(); waiting.pop_front())
    room[count++] = packet_of(waiting.front().first, waiting.front().second);
  ended_ = ends_ && waiting.empty();
  if (after_first_receive) std::exchange(after_first_receive, nullptr)();
  return count;
}

ScriptedPort::ScriptedPort(config::PortId id) : Port(context_for(id)) {}

std::unique_ptr<Sink> ScriptedPort::sink(unsigned /*queue*/) {
  return std::make_unique<ScriptedSink>(*this);
}

}  // namespace ringpipe::test

// The linker prefers this to the C library's, so the code under test needs no seam for its clock.
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): the library's are reserved
extern "C" int clock_gettime(clockid_t clock, timespec* now) noexcept {
  const ringpipe::test::ScriptedClock* const script = ringpipe::test::scripted_clock;
  if (script == nullptr) return static_cast<int>(syscall(SYS_clock_gettime, clock, now));
  const ringpipe::Time time = clock == CLOCK_REALTIME ? script->wall : script->steady;
  *now = {static_cast<time_t>(time / ringpipe::second), static_cast<long>(time % ringpipe::second)};
  return 0;
}
