#include "stages/pcap/writer.hpp"

#include "stages/base/log.hpp"

#include <fmt/core.h>

namespace ringpipe::pcap {

void Writer::run() {
  if (live_ && !file_.is_named_pipe()) begin_file(false);
  while (std::optional<std::unique_ptr<Chunk>> chunk = next_chunk()) {
    const std::size_t unsent = write_chunk(**chunk);
    note_written(**chunk, (*chunk)->packets - unsent);
    recycle(std::move(*chunk), unsent);
    unsent != 0 ? doubt_unread(std::max(std::exchange(unread_at_failure_, 0), file_.unread()))
                : follow_pipe();
  }
  if (!begun_ && !live_ && even_if_empty_) begin_file(false);
  // Name resolution often comes after the last packet.
  if (begun_ && !broken_ && !stopping_) write_preamble(preamble_.news());
  await_last_reading();
}

// The flows' records are about to be written, so a pipe's reader gets a moment to take the rest.
void Writer::await_last_reading() {
  constexpr Time patience = 2 * second;
  for (const Time deadline = steady_time() + patience;
       !trail_.is_empty() && file_.unread() != 0 && !stopping_ && steady_time() < deadline;)
    std::this_thread::sleep_for(std::chrono::milliseconds{2});
  doubt_unread(file_.unread());
}

std::optional<std::unique_ptr<Chunk>> Writer::next_chunk() {
  const bool follows_readers = live_ && file_.is_named_pipe();
  while (follows_readers || (live_ && rotate_at_ != never) || settled() != end_.packets) {
    waker_.announce_sleep();
    if (follows_readers) follow_reader();
    follow_pipe();
    if (closed_) break;
    if (auto received = full_.try_receive(); received.value) return std::move(received.value);
    const Time now = steady_time();
    if (now >= rotate_at_) rotate_quiet_file();
    Wait wait;
    wait.at_most(std::min(settled() != end_.packets ? 20 * millisecond : second, rotate_at_ - now));
    if (follows_readers) wait.for_input(file_.departure_descriptor());
    waker_.sleep(wait);
  }
  return full_.receive();
}

// A file that is named by its time has that name already, and its successor needs a packet's.
void Writer::rotate_quiet_file() {
  if (begun_) write_preamble(preamble_.news());
  begun_ = false;
  rotate_at_ = never;
  if (!file_.rotation().by_time) begin_file(false);
}

// A reader that is replaced while nothing is written causes no error, but needs a header too.
void Writer::follow_reader() {
  const std::size_t unread = file_.unread();
  if (!file_.reader_has_left() || !begun_) return;
  doubt_unread(unread);
  begun_ = false;
  reader_left_ = true;
}

void Writer::note_written(const Chunk& chunk, std::size_t count) {
  end_.packets += chunk.packets;
  for (std::size_t i = 0, at = 0; i < count && !file_.is_regular(); ++i) {
    const std::size_t size = written_record(format_, &chunk.bytes[at]).size;
    at += size;
    trail_.add(chunk.tickets[i], end_.bytes += size);
  }
}

void Writer::follow_pipe() {
  if (settled() == end_.packets) return;
  const std::size_t unread = file_.unread();
  if (unread == 0) checkpoint_ = end_;
  if (unread > end_.bytes - checkpoint_.bytes) return;
  settled_.set(std::exchange(checkpoint_, end_).packets);
}

// What a pipe holds when its reader leaves has counted as sent.
void Writer::doubt_unread(std::size_t unread) {
  const auto doubt = [this](Ticket ticket) { reports_.deliveries.doubt(ticket, reports_.port); };
  if (!trail_.each_between(end_.bytes - std::min<std::uint64_t>(unread, end_.bytes), end_.bytes,
                           doubt))
    reports_.deliveries.doubt_all(reports_.port);
  settled_.set((checkpoint_ = end_).packets);
}

// Returns how many of its last packets were not written.
std::size_t Writer::write_chunk(Chunk& chunk) {
  Bytes records{chunk.bytes.data(), chunk.size};
  std::size_t unsent = chunk.packets;
  if (begun_ && file_.is_deleted()) {
    log::warning("{} has been deleted, with the packets in it; a new file begins", file_.name());
    begun_ = false;
  }
  while (!records.empty() && !broken_ && !stopping_ && (begun_ || begin_file(true))) {
    const std::size_t wanted = records_for_this_file(records);
    if (wanted == 0) {
      begun_ = false;
      continue;
    }
    preamble_.set_ids(chunk.writable(records.first(wanted)), chunk.last_interfaces(unsent));
    if (!write_preamble(preamble_.news())) break;
    std::size_t written = write_all(records.first(wanted));
    if (!first_packet_ && written != 0) {
      first_packet_ = written_record(format_, records.data()).time;
      rotate_at_ = quiet_rotation_time(file_.rotation());
      file_.name_by_time(*first_packet_);
      file_.prune();
    }
    if (written == wanted && std::exchange(failing_, false)) reports_.recovered();
    if (written == chunk.size) {
      reports_.sent.add(chunk.packets, chunk.packet_bytes);
      return 0;
    }
    const bool failed = written < wanted;
    if (failed) report_failure();
    while (written != 0) {
      const WrittenRecord record = written_record(format_, records.data());
      if (record.size > written) break;
      reports_.sent.add(1, record.length);
      --unsent;
      written -= record.size;
      records = records.subspan(record.size);
    }
    if (failed) {
      file_.take_back(written);
      break;
    }
  }
  return unsent;
}

// How many bytes of whole records go in before the file is due to rotate.
std::size_t Writer::records_for_this_file(Bytes records) {
  const Rotation& rotation = file_.rotation();
  if (rotation.size == 0 && rotation.age == 0) return records.size();
  const Time first = first_packet_.value_or(written_record(format_, records.data()).time);
  std::size_t count = 0;
  while (count < records.size()) {
    const WrittenRecord record = written_record(format_, &records[count]);
    const bool is_due =
        (rotation.size != 0 && file_.size() + count + record.size > rotation.size) ||
        (rotation.age != 0 && record.time >= first + rotation.age);
    if (is_due && (first_packet_ || count != 0)) break;
    count += record.size;
  }
  return count;
}

bool Writer::begin_file(bool has_packets) {
  bool opened = false;
  // That a pipe has lost its reader is reported once; after that its packets wait for the next.
  const bool wait_for_reader = !std::exchange(reader_left_, false);
  while (!stopping_ && !(opened = file_.begin(wait_for_reader)) && errno == EINTR) {
  }
  if (!opened) report_failure();
  first_packet_.reset();
  rotate_at_ = never;
  preamble_.forget_interfaces();
  return begun_ = opened && write_preamble(preamble_.start(!has_packets));
}

bool Writer::write_preamble(Bytes bytes) {
  const std::size_t written = write_all(bytes);
  if (written == bytes.size()) return true;
  report_failure();
  file_.take_back(written);
  begun_ = false;  // the packets that follow would lack it
  return false;
}

std::size_t Writer::write_all(Bytes bytes) {
  std::size_t done = 0;
  while (done < bytes.size() && !stopping_) {
    const ssize_t count = file_.write(bytes.subspan(done));
    if (count < 0 && errno != EINTR) break;
    if (count > 0) done += count;
  }
  return done;
}

void Writer::report_failure() {
  if (stopping_) return;
  const std::string cause = std::strerror(errno);
  failing_ = true;
  unread_at_failure_ = std::max(unread_at_failure_, file_.unread());
  if (file_.is_named_pipe()) begun_ = false;  // its next reader needs a header
  broken_ = !live_ || !(file_.is_regular() || file_.is_named_pipe());
  reports_.failed(fmt::format("cannot write {}: {}", file_.name(), cause), broken_);
}

}  // namespace ringpipe::pcap
