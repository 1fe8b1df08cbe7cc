#include "stages/recording/recorder.hpp"

#include <fcntl.h>

#include "config/problem.hpp"
#include "stages/base/log.hpp"
#include "stages/flows/address_labels.hpp"

namespace ringpipe::recording {
namespace {

using pcap::Chunk;
using pcap::Format;

constexpr Time tick = 100 * millisecond;
// On a quiet link this bounds how much of the time before a crash seems not to have been recorded.
constexpr Time time_between_notes = 5 * second;

}  // namespace

std::size_t Recorder::chunks_for(const Keep& keep, bool live) {
  return live ? std::clamp<std::size_t>(Retention::file_size_for(keep) / Chunk::capacity,
                                        2 * file_chunks, live_chunks)
              : file_chunks;
}

std::size_t Recorder::flows_for(const Keep& keep) {
  return std::clamp<std::size_t>(Retention::file_size_for(keep) / 512, 4096, Indexer::most_flows);
}

Recorder::Recorder(const Folder& folder, const Keep& keep, pcap::Preamble& preamble,
                   CutNotices& cuts, bool live, bool notes_labels, Reports reports)
    : ChunkWriter("record", chunks_for(keep, live), std::move(reports)),
      folder_(folder),
      preamble_(preamble),
      cuts_(cuts),
      live_(live),
      notes_labels_(notes_labels),
      retention_(folder, keep),
      indexer_(flows_for(keep)),
      indexes_(folder, retention_, flows_for(keep)) {}

void Recorder::note_loss(const Loss& loss) {
  const std::scoped_lock lock{losses_mutex_};
  Loss& sum = losses_[loss.is_at_input ? 1 : 0];
  sum = sum.packets == 0 ? loss
                         : Loss{std::min(sum.first, loss.first), std::max(sum.last, loss.last),
                                sum.packets + loss.packets, loss.is_at_input};
}

void Recorder::run() {
  covered_until_ = live_ ? wall_time() : 0;
  indexes_.start();
  adopt_folder();
  for (;;) {
    waker_.announce_sleep();
    const bool was_closed = closed_;
    auto received = full_.try_receive();
    keep_time();
    if (received.value) {
      waker_.stay_awake();
      take(std::move(*received.value));
    } else if (was_closed) {
      break;
    } else {
      Wait wait;
      wait.at_most(tick);
      waker_.sleep(wait);
    }
  }
  next_try_ = 0;
  write_notes(true);
  end_file();
  indexes_.finish();
}

void Recorder::adopt_folder() {
  try {
    Folder::Listing listing = folder_.list();
    for (const std::string& stray : listing.stray_indexes) {
      if (Folder::is_own_index(stray)) folder_.remove(stray);
    }
    std::erase_if(listing.captures, [](const Capture& it) { return it.sequence == 0; });
    std::vector<Capture> unindexed;
    for (Capture& capture : listing.captures) {
      // A crash can have damaged only the last few, and reading every index would delay the start.
      const bool is_recent = listing.captures.back().sequence - capture.sequence < 4;
      for (const IndexName& unsound : drop_unsound_indexes(folder_, capture, is_recent))
        folder_.remove(unsound.file);
      retention_.adopt(capture);
      capture_.sequence = std::max(capture_.sequence, capture.sequence);
      if (!is_fully_indexed(folder_, capture)) unindexed.push_back(capture);
    }
    for (Capture& capture : unindexed) indexes_.mend(std::move(capture));
  } catch (const std::runtime_error& error) {
    reports_.failed(error.what(), false);
  }
}

void Recorder::keep_time() {
  const Time now = steady_time();
  write_notes(false);
  if (now < next_expiry_) return;
  next_expiry_ = now + tick;
  const bool is_gone = file_ && (file_.is_deleted() || folder_.is_replaced());
  if (is_gone)
    log::warning("{} has been deleted or moved; the recording goes on in a new file",
                 config::quote(folder_.path_of(capture_.name)));
  if (is_gone || (file_ && distance(wall_time(), created_) >= retention_.file_age())) {
    write_notes(true);
    end_file();
  }
  retention_.expire();
  if (live_ && !file_ && !closed_) begin_file();
}

void Recorder::take(std::unique_ptr<Chunk> chunk) {
  Bytes records{chunk->bytes.data(), chunk->size};
  std::size_t unsent = chunk->packets;
  while (unsent != 0 && !stopping_) {
    if (file_ &&
        (size_ + written_record(Format::pcapng, records.data()).size > size_limit_ ||
         indexer_.is_full(size_)) &&
        after_packet_ != 0) {
      write_notes(true);
      end_file();
    }
    if (!file_ && !begin_file()) break;
    unsent -= write_records(*chunk, records, unsent);
  }
  for (; !records.empty();
       records = records.subspan(written_record(Format::pcapng, records.data()).size)) {
    const Time time = written_record(Format::pcapng, records.data()).time;
    note_loss({time, time, 1});
  }
  packets_taken_ += chunk->packets;
  recycle(std::move(chunk), unsent);
  settled_.set(packets_taken_);
}

// Padding would waste too much of a small write or a small file. And when the disk falls behind,
// the page cache rides that out.
bool Recorder::suits_direct_write(const Chunk& chunk, Bytes records) const {
  constexpr std::size_t least_write = 128 << 10, least_file = 8 << 20;
  return live_ && file_.may_bypass_cache() && records.size() == chunk.size &&
         chunk.size >= least_write && size_limit_ >= least_file &&
         size_ + chunk.size + 4 * CaptureFile::alignment <= size_limit_ && backlog() < 0.5;
}

// Of the `left` records, takes as many off the front as this file has room for, and returns their
// count.
std::size_t Recorder::write_records(Chunk& chunk, Bytes& records, std::size_t left) {
  preamble_.set_ids(chunk.writable(records), chunk.last_interfaces(left));
  if (!write_descriptions()) return 0;
  const bool is_direct = suits_direct_write(chunk, records);
  Bytes bytes = records;
  std::size_t padding = 0;
  if (is_direct) {
    const MutableBytes spare = MutableBytes{chunk.bytes}.subspan(chunk.size);
    if (size_ % CaptureFile::alignment != 0 &&
        !append_whole(spare.first(CaptureFile::pad(size_, spare))))
      return 0;
    padding = CaptureFile::pad(chunk.size, spare);
    bytes = Bytes{chunk.bytes}.first(chunk.size + padding);
  } else if (size_ + records.size() > size_limit_) {
    const auto end_of = [&](std::size_t at) {
      return at + written_record(Format::pcapng, &records[at]).size;
    };
    std::size_t size = end_of(0);
    while (size < records.size() && size_ + end_of(size) <= size_limit_) size = end_of(size);
    bytes = records.first(size);
  }

  const std::size_t written = append(bytes, chunk.packets, is_direct);
  const std::size_t count = index_records(records, written);
  if (written != bytes.size()) {
    end_after_failure();
    return count;
  }
  size_ += padding;
  if (std::exchange(is_failing_, false)) reports_.recovered();
  return count;
}

// What a reader must know before the next packets.
bool Recorder::write_descriptions() {
  if (const std::vector<std::uint8_t> news = preamble_.news(); !news.empty()) {
    if (!append_whole(news)) return false;
    is_described_ = true;
  }
  std::shared_lock lock{tunnel_ports_mutex};
  if (tunnels_ == tunnel_ports.text()) return true;
  tunnels_ = tunnel_ports.text();
  lock.unlock();
  return write_note({covered_until_, note::Tunnels{tunnels_}});
}

// Takes those that lie whole in the bytes that were `written` off the front, and returns their
// count.
std::size_t Recorder::index_records(Bytes& records, std::size_t written) {
  std::shared_lock lock{tunnel_ports_mutex};
  std::size_t count = 0, bytes = 0;
  for (std::size_t done = 0; !records.empty(); ++count) {
    const pcap::WrittenRecord record = written_record(Format::pcapng, records.data());
    done += record.size;
    if (done > written) break;
    __builtin_prefetch(records.data() + record.size);
    __builtin_prefetch(records.data() + record.size + 64);
    if (std::exchange(is_described_, false)) landmarks_.push_back(after_packet_);
    indexer_.add(
        {.time = record.time,
         .front = records.subspan(pcap::packet_offset::frame, record.length),
         .rest = {},
         .cut = load<std::uint32_t>(&records[pcap::packet_offset::wire_length]) - record.length,
         .cooked = {},
         .annotation = {}},
        size_, true);
    bytes += record.length;
    after_packet_ = size_ += record.size;
    records = records.subspan(record.size);
  }
  indexer_.flush();
  lock.unlock();
  reports_.sent.add(count, bytes);
  retention_.note_first_time(indexer_.slice().first);
  return count;
}

// A loss that cannot be written now is kept until it can.
void Recorder::write_notes(bool is_closing) {
  std::array<Loss, 2> losses{};
  {
    const std::scoped_lock lock{losses_mutex_};
    losses.swap(losses_);
  }
  for (const Loss& loss : losses) {
    if (loss.packets != 0 && !((file_ || begin_file()) && write_note({loss.last, loss})))
      note_loss(loss);
  }
  for (std::size_t left = cuts_.ring.size(); file_ && left != 0; --left) {
    if (const std::optional<CutNotices::Notice> cut = cuts_.ring.try_pop())
      write_note({cut->time, note::Cut{cut->key, static_cast<std::uint8_t>(cut->reason.index())}});
  }
  write_labels();
  const Time now = wall_time();
  if (live_ && file_ && (is_closing || distance(now, last_noted_) >= time_between_notes))
    write_note({last_noted_ = now});
}

// A label may become known after its flow has begun, so each change goes over the file's flows
// again.
void Recorder::write_labels() {
  const std::uint64_t version = address_labels.version();
  if (version == 0 || !notes_labels_) return;
  if (std::exchange(labels_version_, version) != version) flows_labelled_ = 0;
  for (; file_ && flows_labelled_ < indexer_.flows().size(); ++flows_labelled_) {
    const FlowKey key = indexer_.flows()[flows_labelled_].key;
    const Time began = indexer_.flows()[flows_labelled_].first;
    for (const config::Address& address : {key.src, key.dst}) {
      const std::string label = address_labels.at(address, key.family, began);
      if (file_ && label != indexer_.label_at(address, key.family, began))
        write_note({began, note::Label{address, key.family, label}});
    }
  }
}

bool Recorder::write_note(const Note& note) {
  if (!append_whole(pcap::comment_block(note.time, to_comment(note)))) return false;
  indexer_.add(note);
  return true;
}

bool Recorder::begin_file() {
  if (steady_time() < next_try_) return false;
  if (folder_.is_replaced()) {
    if (!folder_.reopen(true)) {
      report_failure(errno == EWOULDBLOCK ? "another ringpipe has taken it" : std::strerror(errno));
      return false;
    }
    retention_.forget_all();
    adopt_folder();
  }
  last_noted_ = created_ = wall_time();
  const std::string name = Folder::own_name(capture_.sequence + 1, created_);
  if (file_.create(folder_.descriptor(), name) || errno == EEXIST)
    capture_ = {name, capture_.sequence + 1};
  if (!file_) {
    report_failure(std::strerror(errno));
    return false;
  }
  retention_.open(name, created_);
  size_ = after_packet_ = 0;
  size_limit_ = retention_.file_size();
  landmarks_.clear();
  flows_labelled_ = 0;
  preamble_.forget_interfaces();
  tunnels_.clear();
  is_described_ = true;
  {
    const std::shared_lock parsers{tunnel_ports_mutex};
    indexer_.begin(0);
  }
  return append_whole(preamble_.start(true)) &&
         (covered_until_ == 0 || write_note({covered_until_}));
}

void Recorder::end_file() {
  if (!file_) return;
  file_.close();
  const std::size_t index_size = indexer_.index_size();
  IndexContents contents = indexer_.take(size_);
  // After a failure, each try would otherwise leave a file with nothing to tell.
  if (is_failing_ && contents.slice.packets == 0 && contents.losses.empty()) {
    folder_.remove(capture_.name);
    --capture_.sequence;
    return retention_.close(0);
  }
  retention_.close(size_ + index_size);
  covered_until_ = std::max(covered_until_, contents.slice.last);
  contents.landmarks = landmarks_;
  indexes_.save(capture_, std::move(contents));
}

std::size_t Recorder::append(Bytes bytes, std::size_t packets, bool bypasses_cache) {
  constexpr std::size_t most_index_bytes_per_packet = 400;
  const std::size_t index = indexer_.index_size() +
                            std::min(2 * bytes.size(), (packets + 1) * most_index_bytes_per_packet);
  if (!retention_.make_room(size_ + bytes.size() + index, bytes.size() + index)) {
    report_failure(R"(no room is left within "keep", and no older file to delete)");
    return 0;
  }
  const std::size_t done = file_.append(bytes, bypasses_cache);
  if (done != bytes.size()) report_failure(std::strerror(errno));
  return done;
}

bool Recorder::append_whole(Bytes bytes) {
  const bool is_whole = append(bytes) == bytes.size();
  is_whole ? void(size_ += bytes.size()) : end_after_failure();
  return is_whole;
}

// It takes back the part of a block that was written. Writing on there could mislead a query that
// has read that part, so the next packets go into a new file.
void Recorder::end_after_failure() {
  if (!file_.truncate(size_))
    log::warning("{} ends in part of a packet", config::quote(folder_.path_of(capture_.name)));
  end_file();
}

void Recorder::report_failure(const std::string& cause) {
  is_failing_ = true;
  next_try_ = steady_time() + 2 * tick;
  reports_.failed(fmt::format("cannot record into {}: {}", config::quote(folder_.path()), cause),
                  false);
}

}  // namespace ringpipe::recording
