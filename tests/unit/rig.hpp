// A parse stage on the test's own thread, with the outputs a, b, c and d and the inputs in and in2.
#pragma once

#include <deque>
#include <map>

#include "stages/parse_stage.hpp"
#include "tests/unit/frames.hpp"

namespace ringpipe::test {

// Starts the EAL on first use.
rte_mempool* pool();

Headers parsed(const Frame& frame);
config::Config load(const std::string& yaml);

class Rig {
 public:
  explicit Rig(const std::string& rules);
  Rig(const Rig&) = delete;
  Rig& operator=(const Rig&) = delete;
  // Fails the test if a buffer has leaked or a packet is not accounted for.
  ~Rig();

  // With `first_segment`, the frame is split over two buffers there.
  void send(const Frame& frame, Time time = second, config::PortId port = 0,
            std::size_t first_segment = 0);
  void reload(const std::string& rules);
  // Ends the input, and returns what each output got.
  std::map<std::string, std::vector<Frame>>& finish();

  [[nodiscard]] std::uint64_t dropped(DropReason reason) const {
    return stage_->ledger().dropped(reason.index());
  }
  [[nodiscard]] const RuleTable& table() const { return *table_; }
  [[nodiscard]] const config::Config& config() const { return config_; }

  OutputStates states;
  void run();

 private:
  config::Config config_;
  SharedState state_;
  std::shared_ptr<const RuleTable> table_;
  CapturePoints captures_;
  Waker waker_;
  PacketRing input_{1024, false};
  PacketRing::Writer& writer_ = input_.add_writer();
  PacketRing::Reader& reader_ = input_.add_reader();
  std::deque<PacketRing> rings_;
  std::deque<RingWriter> writers_;
  std::unique_ptr<ParseStage> stage_;
  std::map<std::string, std::vector<Frame>> outputs_;
  std::size_t sent_ = 0;
  std::size_t delivered_ = 0;
  bool finished_ = false;
};

}  // namespace ringpipe::test
