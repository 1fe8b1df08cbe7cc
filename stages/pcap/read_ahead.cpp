#include "stages/pcap/read_ahead.hpp"

namespace ringpipe::pcap {

using Status = Reader::Status;

ReadAhead::ReadAhead(Input input) : input_(std::move(input)), thread_("read", [this] { run(); }) {
  if (!bell_) throw_system_error("cannot create an eventfd");
}

void ReadAhead::run() {
  constexpr Time shortest_nap = 100 * microsecond, longest_nap = 5 * millisecond;
  Record record;
  while (!is_stopping_) {
    const Status status = input_.next(record);
    if (status == Status::ended) break;
    if (status == Status::waiting) {
      pollfd more{input_.descriptor(), POLLIN, 0};
      poll(&more, 1, -1);
      continue;
    }
    // Naps spare the lcore a system call for each record that it takes from a full buffer.
    for (Time nap = shortest_nap; !try_push(record) && !is_stopping_;
         nap = std::min(2 * nap, longest_nap))
      std::this_thread::sleep_for(std::chrono::nanoseconds{nap});
    ring_bell();
  }
  has_ended_ = true;
  ring_bell();
}

// A record never wraps round the buffer's end; it starts again at the front instead.
bool ReadAhead::try_push(Record record) {
  const std::size_t size = record.front.size() + record.rest.size() + record.cooked.size();
  const std::size_t left = buffer_size - written_ % buffer_size;
  const std::uint64_t begin = written_ + (size > left ? left : 0);
  if (begin + size - released_.get() > buffer_size) return false;
  std::uint8_t* place = &buffer_[begin % buffer_size];
  for (Bytes* const part : {&record.front, &record.rest, &record.cooked}) {
    std::ranges::copy(*part, place);
    *part = {place, part->size()};
    place += part->size();
  }
  if (!entries_.try_push(Entry{record, begin + size})) return false;
  written_ = begin + size;
  return true;
}

// The exchange pairs with that in `prepare`: either this sees the wish, or that sees the record.
void ReadAhead::ring_bell() {
  if (is_bell_wanted_.exchange(false)) eventfd_write(bell_.get(), 1);
}

Status ReadAhead::next(Record& record) {
  released_.set(lent_);
  const bool had_ended = has_ended_;
  const std::optional<Entry> entry = entries_.try_pop();
  if (!entry) return had_ended ? Status::ended : Status::waiting;
  record = entry->record;
  lent_ = entry->end;
  return Status::packet;
}

void ReadAhead::prepare(Wait& wait) {
  eventfd_t count = 0;
  eventfd_read(bell_.get(), &count);
  is_bell_wanted_.exchange(true);
  if (has_ended_ || entries_.size() != 0) wait.at_most(0);
  wait.for_input(bell_.get());
}

}  // namespace ringpipe::pcap
