#include "stages/rx_stage.hpp"

#include <rte_cycles.h>

#include "stages/packet/flow_hash.hpp"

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

std::size_t RxStage::poll() {
  if (finished_) return 0;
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
  writers_.size() == 1 ? writers_.front().add(packets) : spread(packets);
  flush(source.may_have_chained());
  return packets.size();
}

void RxStage::spread(Packets packets) {
  for (const Packet* packet : packets) __builtin_prefetch(data(packet));
  for (Packet* const packet : packets) {
    linearizer_.parse(packet, headers_);
    // Rotated, or each parse stage would see a band of what `balance` hashes by addresses.
    const std::uint64_t hash = std::rotl(hash_addresses(headers_.outer), 32);
    writers_[scale_hash(hash, writers_.size())].add(packet);
  }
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
  for (RingWriter& writer : writers_) writer.abandon(ledger_);
}

}  // namespace ringpipe
