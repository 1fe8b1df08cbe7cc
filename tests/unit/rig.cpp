#include "tests/unit/rig.hpp"

#include <gtest/gtest.h>

#include "pipeline/runtime/eal.hpp"
#include "pipeline/runtime/host.hpp"
#include "pipeline/runtime/pool.hpp"
#include "stages/registry.hpp"

namespace ringpipe::test {

rte_mempool* pool() {
  static const Eal* const eal = new Eal{{}, Plan{.control_cpus = host::allowed_cpus()}};
  static const Pool* const buffers =
      eal != nullptr ? new Pool{16384, {.carries_headers = true}} : nullptr;
  return buffers->get();
}

Headers parsed(const Frame& frame) {
  Headers headers;
  parse(frame, frame.size(), headers);
  return headers;
}

config::Config load(const std::string& yaml) {
  return config::load_text(yaml, "test.yaml", vocabulary());
}

Rig::Rig(const std::string& rules) {
  pool();
  stage_ = std::make_unique<ParseStage>(captures_, ParseStage::Setting{0, {}, states});
  reload(rules);
}

Rig::~Rig() {
  finish();
  std::uint64_t drops = 0;
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason)
    drops += stage_->ledger().dropped(reason);
  EXPECT_EQ(sent_ + stage_->ledger().copied(), delivered_ + drops);
  EXPECT_EQ(rte_mempool_in_use_count(pool()), 0);
}

void Rig::reload(const std::string& rules) {
  if (table_) run();
  config_ = load(
      "ports: {in: {read: x}, in2: {read: y}, a: {write: a}, b: {write: b}, c: {write: c}, d: "
      "{write: d}}\nrules: " +
      rules);
  table_ = std::make_shared<RuleTable>(config_, ParseStages{}, state_);
  ParseStage::Change change{table_};
  for (config::PortId port = rings_.size(); port < 6; ++port) {
    PacketRing& ring = rings_.emplace_back(1024, false);
    change.added_outputs.emplace_back(port,
                                      &writers_.emplace_back(ring, config::WhenFull::wait, waker_));
  }
  change.input = {&input_, &reader_};
  stage_->apply(change);
}

void Rig::send(const Frame& frame, Time time, config::PortId port, std::size_t first_segment) {
  const Bytes bytes = frame;
  Packet* packet = make_packet(pool(), first_segment == 0 ? bytes : bytes.first(first_segment));
  if (first_segment != 0)
    rte_pktmbuf_chain(packet, make_packet(pool(), bytes.subspan(first_segment)));
  stamp(packet, port, time);
  while (input_.push({&packet, 1}, writer_) == 0) run();
  ++sent_;
}

void Rig::run() {
  PacketRing::Reader reader;
  for (std::size_t moved = 1; moved != 0;) {
    moved = stage_->poll();
    for (std::size_t port = 0; port < rings_.size(); ++port) {
      for (Packet* packet = nullptr; rings_[port].pop({&packet, 1}, reader) != 0;
           ++moved, ++delivered_) {
        Frame& frame = outputs_[config_.ports[port].name].emplace_back(packet->pkt_len);
        copy_bytes(packet, frame.size(), frame.data());
        rte_pktmbuf_free(packet);
      }
    }
  }
}

std::map<std::string, std::vector<Frame>>& Rig::finish() {
  if (!std::exchange(finished_, true)) input_.close_writer();
  stage_->drain();
  while (!stage_->finished()) run();
  return outputs_;
}

}  // namespace ringpipe::test
