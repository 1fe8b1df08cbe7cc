#include "stages/rx_stage.hpp"

#include <rte_cycles.h>

namespace ringpipe {
namespace {

// Vector receive paths return nothing when asked for fewer.
constexpr std::size_t least_burst = 8;
constexpr unsigned bursts_per_latency_sample = 16;

}  // namespace

RxStage::RxStage(CapturePoints& captures, std::size_t ring_size)
    : Stage(captures),
      captures_(captures),
      burst_(std::clamp(ring_size, least_burst, burst_size)) {}

void RxStage::add_source(std::unique_ptr<Source> source) {
  for (const auto& earlier : sources_) {
    if (earlier->absorb(*source)) return;
  }
  sources_.push_back(std::move(source));
}

void RxStage::add_merged_sources(std::vector<std::unique_ptr<Source>> sources, Horizon* horizon) {
  if (sources.empty()) return;
  if (sources.size() == 1 && horizon == nullptr) return add_source(std::move(sources.front()));
  auto merger = std::make_unique<ArrivalMerger>();
  for (std::unique_ptr<Source>& source : sources) merger->add(std::move(source));
  merger_ = merger.get();
  horizon_ = horizon;
  sources_.push_back(std::move(merger));
}

void RxStage::set_writers(std::vector<RingWriter> writers, bool live, config::Separation separate) {
  writers_ = std::move(writers);
  if (writers_.size() > 1) spreader_ = std::make_unique<Spreader>(writers_, live, separate);
}

std::size_t RxStage::poll() {
  if (finished_) return 0;
  if (horizon_ != nullptr && horizon_->is_wanted()) merger_->look_closely();
  std::size_t moved = blocked_ ? flush() : 0;
  // One burst a poll, so that the stages behind keep up however many sources there are.
  bool live = false;
  for (std::size_t asked = 0; asked < sources_.size() && moved == 0 && !blocked_; ++asked) {
    Source& source = *sources_[turn_];
    if (++turn_ == sources_.size()) turn_ = 0;
    if (source.ended()) continue;
    live = true;
    moved = receive(source);
  }
  if (moved == 0 && !blocked_ && spreader_ && spreader_->is_waiting()) {
    spreader_->release(!live);
    moved = flush();
  }
  if (horizon_ != nullptr) advance_horizon();
  if (!live && !blocked_ && moved == 0) {
    for (RingWriter& writer : writers_) writer.close();
    finished_ = true;
  }
  return moved;
}

std::size_t RxStage::receive(Source& source) {
  std::array<Packet*, burst_size> room;  // NOLINT(*-member-init): filled before it is read
  const Packets packets = Packets{room}.first(source.receive(Packets{room}.first(burst_), ledger_));
  if (packets.empty()) return 0;
  if (bursts_++ % bursts_per_latency_sample == 0) {
    packets.front()->ol_flags |= is_timed;
    meta(packets.front()).received_at = rte_rdtsc();
  }
  captures_.received(packets);
  if (!spreader_) writers_.front().add(packets);
  const bool has_older_packets = spreader_ && spreader_->spread(packets);
  flush(source.may_have_chained() || has_older_packets);
  return packets.size();
}

void RxStage::advance_horizon() {
  Time time = merger_->horizon();
  for (const RingWriter& writer : writers_) time = std::min(time, writer.oldest());
  horizon_->advance(time);
}

std::size_t RxStage::flush(bool may_chain) {
  std::size_t moved = 0;
  blocked_ = false;
  for (RingWriter& writer : writers_) {
    if (!writer.empty()) moved += writer.flush(ledger_, may_chain);
    blocked_ = blocked_ || !writer.empty();
  }
  return moved;
}

void RxStage::prepare(Wait& wait) {
  if (blocked_) wait.polls = true;
  if (blocked_ || finished_) return;
  if (horizon_ != nullptr && horizon_->is_wanted()) wait.polls = true;
  if (spreader_ && spreader_->is_waiting()) wait.at_most(10 * millisecond);
  for (const auto& source : sources_) {
    if (!source->ended()) source->prepare(wait);
  }
}

void RxStage::drain() {
  for (const auto& source : sources_) source->drain();
}

bool RxStage::is_coalescing() const {
  return std::ranges::any_of(sources_, [](const auto& source) { return source->is_coalescing(); });
}

void RxStage::abandon() {
  for (const auto& source : sources_) source->abandon(ledger_);
  for (RingWriter& writer : writers_) writer.abandon(ledger_);
  if (!spreader_) return;
  spreader_->release(true);
  for (RingWriter& writer : writers_) writer.abandon(ledger_);
}

}  // namespace ringpipe
