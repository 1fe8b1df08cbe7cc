#include "stages/rx_stage.hpp"

#include <numeric>

#include <rte_cycles.h>

namespace ringpipe {
namespace {

// Vector receive paths return nothing when asked for fewer.
constexpr std::size_t least_burst = 8;
constexpr unsigned bursts_per_latency_sample = 16;

}  // namespace

RxStage::Wiring::Wiring(const std::vector<Source*>& in_order, const std::vector<Source*>& others,
                        std::vector<RingWriter> its_writers, bool steers_by_addresses)
    : sources(in_order), writers(std::move(its_writers)), by_addresses(steers_by_addresses) {
  std::vector<Source*> files;
  for (Source* const source : others) {
    sources.push_back(source);
    (source->is_plain_file() ? files : turns).push_back(source);
  }
  const auto add_as_one = [this](const std::vector<Source*>& group, bool by_clock) {
    if (group.size() == 1) turns.push_back(group.front());
    if (group.size() > 1)
      turns.push_back(mergers.emplace_back(std::make_unique<ArrivalMerger>(group, by_clock)).get());
  };
  add_as_one(in_order, true);
  add_as_one(files, false);
}

RxStage::RxStage(CapturePoints& captures, std::size_t ring_size,
                 std::optional<Intake::Setting> steering)
    : Stage(captures),
      captures_(captures),
      burst_limit_(std::clamp(ring_size, least_burst, burst_size)) {
  if (!steering) return;
  steering->burst = burst_limit_;
  intake_ = std::make_unique<Intake>(*steering);
  burst_ = std::make_unique<Burst>();
}

void RxStage::rewire(Wiring& wiring) {
  std::swap(wiring_, wiring);
  turn_ = 0;
  has_judge_ = true;  // A source may have been given one by another lcore.
}

std::size_t RxStage::poll() {
  if (finished_) return 0;
  if (is_blocked_) return flush();
  const std::size_t moved = wiring_.writers.size() > 1 ? steer() : pass_on();
  if (moved == 0 && is_draining_ && is_at_rest() && !has_live_source()) {
    for (RingWriter& writer : wiring_.writers) writer.close();
    finished_ = true;
  }
  return moved;
}

// One burst a poll, so that the stages behind keep up however many sources there are.
inline std::size_t RxStage::receive(Packets room) {
  const std::vector<Source*>& turns = wiring_.turns;
  std::size_t count = 0;
  for (std::size_t asked = 0; asked < turns.size() && count == 0 && !is_paused_; ++asked) {
    Source& source = *turns[turn_];
    if (++turn_ == turns.size()) turn_ = 0;
    // A reload may have taken the source out of a merge, which had read ahead.
    while (!source.staged.empty() && count < room.size()) room[count++] = source.staged.pop();
    may_have_chained_ = count != 0;
    if (count != 0 || source.ended()) continue;
    count = source.receive(room, ledger_);
    may_have_chained_ = source.may_have_chained();
  }
  if (count == 0) return 0;
  if (bursts_++ % bursts_per_latency_sample == 0) {
    room.front()->ol_flags |= is_timed;
    meta(room.front()).received_at = rte_rdtsc();
  }
  captures_.received(room.first(count));
  return count;
}

std::size_t RxStage::pass_on() {
  std::array<Packet*, burst_size> room;  // NOLINT(*-member-init): filled before it is read
  const std::size_t count = receive(Packets{room}.first(burst_limit_));
  if (count == 0) return 0;
  wiring_.writers.front().add(Packets{room}.first(count));
  flush(may_have_chained_);
  return count;
}

// `dispatch: hash`: gives each conversation to one parse stage, whatever its tags, tunnel or
// fragments. Plain offloads are left to that stage, which knows whether its rules need them
// finished.
std::size_t RxStage::steer() {
  Burst& burst = *burst_;
  std::size_t moved = intake_->take(burst, {.holds_fragments = true}, ledger_,
                                    [this](Packets room) { return receive(room); });
  if (moved == 0 && intake_->holds_fragments())
    moved = intake_->release(burst, must_release_fragments_ || !has_live_source());
  if (wiring_.homes != nullptr) note_supply(burst.size != 0);
  if (burst.size == 0) return moved;
  for (std::size_t first = 0; first < burst.size; first += burst_size)
    steer(first, std::min(burst_size, burst.size - first));
  flush(intake_->may_have_chained());
  return moved;
}

inline void RxStage::steer(std::size_t first, std::size_t count) {
  static constexpr auto in_order = [] {
    std::array<std::uint16_t, burst_size> numbers{};
    std::iota(numbers.begin(), numbers.end(), 0);
    return numbers;
  }();
  const Headers* const headers = &burst_->headers[first];
  const Packets packets{&burst_->packets[first], count};
  FlowHomes* const homes = wiring_.homes;
  std::array<std::uint64_t, burst_size> hashes;  // NOLINT(*-member-init): filled first
  hash_conversations(headers, std::span{in_order}.first(count), wiring_.by_addresses, hashes);
  for (std::uint64_t& hash : std::span{hashes}.first(count)) {
    // Rotated, or each parse stage would see only a band of what `balance` hashes.
    hash = std::rotl(hash, 32);
    if (homes != nullptr) homes->prefetch(hash);
  }
  for (std::size_t i = 0; i < count; ++i) copy_headers(headers[i], carried_headers(packets[i]));

  const unsigned epoch = homes != nullptr ? homes->epoch_at(last_supplied_) : 0;
  const std::size_t stages = wiring_.writers.size(), own = wiring_.own_stage.value_or(stages);
  for (std::size_t i = 0; i < count; ++i) {
    std::size_t stage =
        homes != nullptr ? homes->known_stage(hashes[i], epoch) : FlowHomes::unknown;
    if (stage == FlowHomes::unknown) {
      // A NIC spreads a tunnel's packets by their outer headers, which says nothing of their flows.
      const bool is_spread =
          (wiring_.spread_ports & config::port_bit(packets[i]->port)) != 0 && !headers[i].has_inner;
      stage = scale_hash(hashes[i], stages);
      if (homes != nullptr)
        stage =
            homes->settle(hashes[i], epoch, is_spread ? wiring_.own_stage : std::nullopt, stage);
    }
    kept_ += stage == own ? 1 : 0;
    wiring_.writers[stage].add(packets[i]);
  }
}

void RxStage::note_supply(bool has_packets) {
  const Time now = steady_time();
  if (has_packets) last_supplied_ = now;
  if (wiring_.own_stage)
    wiring_.homes->note_supply(*wiring_.own_stage, now - last_supplied_ < second);
}

std::size_t RxStage::flush(bool may_chain) {
  std::size_t moved = 0;
  is_blocked_ = false;
  for (RingWriter& writer : wiring_.writers) {
    if (!writer.empty()) moved += writer.flush(ledger_, may_chain);
    is_blocked_ = is_blocked_ || !writer.empty();
  }
  return moved;
}

void RxStage::prepare(Wait& wait) {
  if (is_blocked_) wait.polls = true;
  if (is_blocked_ || finished_) return;
  if (intake_ && intake_->holds_fragments()) wait.at_most(10 * millisecond);
  for (Source* const source : wiring_.turns) {
    if (!source->ended()) source->prepare(wait);
  }
}

void RxStage::drain() {
  if (std::exchange(is_draining_, true)) return;
  for (Source* const source : wiring_.sources) source->drain();
}

bool RxStage::has_live_source() const {
  return !std::ranges::all_of(wiring_.sources, &Source::is_exhausted);
}

bool RxStage::is_coalescing() const {
  return std::ranges::any_of(wiring_.turns, &Source::is_coalescing);
}

void RxStage::abandon() {
  for (Source* const source : wiring_.sources) retire(*source);
  for (RingWriter& writer : wiring_.writers) writer.abandon(ledger_);
  if (intake_) intake_->abandon(*burst_, ledger_);
}

}  // namespace ringpipe
