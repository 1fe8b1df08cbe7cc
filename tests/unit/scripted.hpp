// A clock, a source and a sink that do as a test tells them.
#pragma once

#include <deque>

#include "stages/ports/port.hpp"
#include "tests/unit/rig.hpp"

namespace ringpipe::test {

// While one exists, this thread's clocks stand still until the test moves them.
class ScriptedClock {
 public:
  ScriptedClock();
  ScriptedClock(const ScriptedClock&) = delete;
  ScriptedClock& operator=(const ScriptedClock&) = delete;
  ~ScriptedClock();

  void advance(Time time) {
    wall += time;
    steady += time;
  }

  Time wall = 1'700'000'000 * second, steady = 1000 * second;
};

Packet* packet_of(const Frame& frame, Time time, config::PortId port = 0);
// Frees the packet.
Frame frame_of(Packet* packet);

class ScriptedSource final : public Source {
 public:
  void add(const Frame& frame, Time time) { waiting.emplace_back(frame, time); }
  void end() { ends_ = true; }

  std::size_t receive(Packets room, Ledger& ledger) override;
  void prepare(Wait& /*wait*/) override {}
  [[nodiscard]] bool is_caught_up() const override { return !has_packet_arriving; }

  std::deque<std::pair<Frame, Time>> waiting;
  bool has_packet_arriving = false;  // which the kernel has stamped, and not yet handed over
  std::function<void()> after_first_receive;

 private:
  bool ends_ = false;
};

class ScriptedPort final : public Port {
 public:
  explicit ScriptedPort(config::PortId id);

  std::unique_ptr<Sink> sink(unsigned queue) override;
  using Port::set_link;

  Frames got;
  std::size_t room = ~std::size_t{0};  // for further packets
  std::size_t mtu = ~std::size_t{0};
};

}  // namespace ringpipe::test
