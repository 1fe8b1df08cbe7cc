#include "stages/flows/record_outlet.hpp"

namespace ringpipe {
namespace {

constexpr Time longest_delay = 50 * millisecond;
constexpr std::size_t records_per_wake = 1024;

}  // namespace

void RecordFeed::push(const FlowRecord& record) {
  const bool is_final = record.end != FlowEnd::not_yet;
  if (!is_final && !wants_progress_) return;
  if (!ring_.try_push(record)) return lost_.add(is_final ? 1 : 0);
  pushed_.add(1);
  if (pushed_.get() % records_per_wake == 0) writer_.wake();
}

bool RecordFeed::has_room(std::size_t count) {
  const bool has = pushed_.get() - handled_.get() + count <= capacity;
  if (has || full_since_ == 0) full_since_ = has ? 0 : steady_time();
  return has;
}

bool RecordFeed::is_drained() {
  writer_.wake();
  return handled_.get() == pushed_.get();
}

RecordOutlet::RecordOutlet(std::string_view name, std::unique_ptr<RecordWriter> writer,
                           std::size_t lcores)
    : name_(name), writer_(std::move(writer)), thread_("flows", [this] { run(); }) {
  for (std::size_t lcore = 0; lcore < lcores; ++lcore)
    feeds_.emplace_back(waker_, writer_->wants_progress);
}

void RecordOutlet::stop(Time soft_deadline) {
  closed_ = true;
  waker_.wake();
  const Time last_chance = std::max(steady_time(), soft_deadline) + 2 * RecordFeed::patience;
  Time deadline = 0;
  for (std::uint64_t done = ~std::uint64_t{0}; thread_.is_running();
       std::this_thread::sleep_for(std::chrono::microseconds{200})) {
    if (std::exchange(done, written()) != written())
      deadline = steady_time() + RecordFeed::patience;
    if (steady_time() >= std::min(deadline, last_chance)) break;
  }
  writer_->must_stop = true;
  thread_.join();
}

void RecordOutlet::run() {
  writer_->begin();
  for (bool last_round = false; !last_round;) {
    last_round = closed_;
    while (write_some() != 0) {
    }
    writer_->flush();
    waker_.announce_sleep();
    Wait wait;
    wait.at_most(closed_ ? 0 : longest_delay);
    if (write_some() == 0) waker_.sleep(wait);
  }
}

std::size_t RecordOutlet::write_some() {
  std::size_t all = 0;
  for (RecordFeed& feed : feeds_) {
    const std::size_t count = feed.ring_.pop_burst(batch_);
    if (count != 0) writer_->write(std::span{batch_}.first(count));
    feed.handled_.add(count);
    all += count;
  }
  return all;
}

std::uint64_t RecordOutlet::overflowed() const {
  std::uint64_t count = 0;
  for (const RecordFeed& feed : feeds_) count += feed.lost_.get();
  return count;
}

}  // namespace ringpipe
