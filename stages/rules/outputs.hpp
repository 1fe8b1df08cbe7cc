// A parse stage's ends of the outputs' rings. It gathers each output's packets in the order that
// they came, chooses a flow's sensor, and sheds.
#pragma once

#include <memory>

#include "stages/base/output_states.hpp"
#include "stages/rings/ring_writer.hpp"
#include "stages/rules/rule_table.hpp"
#include "stages/rules/shedder.hpp"

namespace ringpipe {

class Outputs {
 public:
  // Packets that go the same way, with the rule that each has matched and its place in the burst.
  struct Delivery {
    Packets packets;
    const Rule* const* rules;
    const std::uint16_t* origins;
    const Burst& burst;
  };

  // For each port, room for all that one burst can send there.
  using Room = std::array<std::vector<Packet*>, config::limits::ports>;

  Outputs(Ledger& ledger, const OutputStates& states) : ledger_(ledger), states_(states) {
    removed_.reserve(config::limits::ports);
  }

  void add_writer(config::PortId port, RingWriter& writer);
  // Each ring is closed once it has what was gathered for it, or at `abandon_removed`.
  void remove_writers(config::PortSet ports);
  void abandon_removed();
  void report_to(FlowTable& flows) { flows_ = &flows; }
  // Needs flows.
  void shed_when_full() { sheds_ = true; }
  void enlarge(Room& room);

  // Neither while blocked.
  void forward(const Delivery& delivery);
  void balance(const Delivery& delivery);
  // Returns how many packets left.
  std::size_t flush(bool may_chain = true);
  [[nodiscard]] bool blocked() const { return unflushed_ != 0 || !removed_.empty(); }

  void close();
  void abandon();

 private:
  void balance_by_hash(const Delivery& delivery, config::PortSet eligible);
  void balance_by_pin(const Delivery& delivery, OutputStates::Eligible eligible);
  config::PortId sensor_for(const Rule& rule, const FlowKey& conversation, FlowEntry* flow,
                            OutputStates::Eligible eligible);
  void add_tracked(config::PortId port, const Delivery& delivery, std::size_t index);
  bool sheds(config::PortId port, const TrackedPacket& packet);

  Ledger& ledger_;
  const OutputStates& states_;
  FlowTable* flows_ = nullptr;
  bool sheds_ = false;
  bool closed_ = false;
  config::PortSet unflushed_ = 0;
  config::PortSet gauged_ = 0;  // the ports whose shedders are for this burst
  std::vector<RingWriter*> removed_;
  std::array<RingWriter*, config::limits::ports> writers_{};
  std::array<Shedder, config::limits::ports> shedders_;
};

}  // namespace ringpipe
