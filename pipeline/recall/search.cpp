#include "pipeline/recall/search.hpp"

#include <sys/stat.h>

#include "config/problem.hpp"

namespace ringpipe::recall {
namespace {

using recording::Capture;
using recording::Index;

// A flow's name, a rule's cut or a loss may be noted this far from the packets that it bears on.
constexpr Time margin = 60 * second;

}  // namespace

// Captures that follow one another, and the next wanted packet in them.
class Search::Lane {
 public:
  explicit Lane(Search& search) : search_(search), shelf_(search.shelf_) {}

  // Replaces the captures that it has not begun.
  void set_captures(std::vector<Capture> captures) {
    std::erase_if(captures, [this](const Capture& it) {
      return slices_ && it.sequence <= slices_->capture().sequence;
    });
    unbegun_.assign(std::make_move_iterator(captures.begin()),
                    std::make_move_iterator(captures.end()));
  }

  // Does one step towards having a packet. False if it has none, and none is there now.
  bool work(Receiver& receiver) {
    if (has_packet) return true;
    if (!selection_) return select_next();
    if (read_packet()) return has_packet = true;
    if (search_.setting_.lists) receiver.take_flows(selection_->flows, selection_->slice.last);
    selection_.reset();
    return true;
  }
  [[nodiscard]] bool is_in(const std::string& name) const {
    return slices_ && slices_->capture().name == name;
  }
  [[nodiscard]] bool has_ended() const {
    return !selection_ && pending_.empty() && unbegun_.empty() &&
           (!slices_ || slices_->has_ended());
  }

  bool has_packet = false;
  pcap::Record record;
  std::vector<IndexedFlow*> flows;
  std::string capture;
  std::uint64_t offset = 0;
  [[nodiscard]] bool recounts() const { return selection_ && selection_->recounts; }

 private:
  struct Pending {
    std::string capture;
    Index index;
    std::optional<Selection> selection;
    Time since;
  };

  bool is_growing() const {
    constexpr Time longest_rest = 600 * second;
    const Capture& current = slices_.value().capture();
    if (current.sequence != 0) return unbegun_.empty();
    struct stat status {};
    return search_.setting_.follows &&
           fstatat(shelf_.folder.descriptor(), current.name.c_str(), &status, 0) == 0 &&
           distance(status.st_mtim.tv_sec * second, wall_time()) < longest_rest;
  }

  // Those that somebody has compressed are read in lanes of their own.
  void note_files_between(const Capture& earlier, const Capture& later) {
    if (search_.known_.empty() &&
        search_.query_.overlaps(earlier.indexes.empty() ? 0 : earlier.indexes.back().last,
                                later.indexes.empty() ? never : later.indexes.front().first))
      shelf_.shortfall.note_expired(later.sequence - earlier.sequence - 1);
  }

  // False if no further slice is there now.
  bool read_slice() {
    if (!slices_ || slices_->has_ended()) {
      if (unbegun_.empty()) return false;
      std::optional previous = slices_ ? std::optional{slices_->capture()} : std::nullopt;
      if (previous) note_files_between(*previous, unbegun_.front());
      slices_.emplace(shelf_, std::move(unbegun_.front()), std::move(previous));
      unbegun_.pop_front();
      ++search_.files_done_;
      done_until_ = 0;
    }
    if (is_caught_up_) return false;
    const bool may_grow = is_growing();
    std::optional<Index> index = slices_->next(may_grow);
    if (!index) return slices_->has_ended();
    // Otherwise a busy recording's end would recede for ever.
    is_caught_up_ = may_grow && slices_->is_at_end_for_now();
    Pending next{slices_->capture().name, std::move(*index), std::nullopt, steady_time()};
    if (next.index.slice().end <= done_until_) return true;
    try {
      if (search_.selector_.must_learn()) {
        search_.selector_.learn(next.index);
      } else {
        next.selection = search_.selector_.select(next.index, shelf_.shortfall);
      }
    } catch (const recording::DamagedIndex&) {
      slices_->distrust_last();
      return true;
    }
    done_until_ = next.index.slice().end;
    pending_.push_back(std::move(next));
    return true;
  }

  bool select_next() {
    // The packet that names a live flow comes a round trip after its first.
    constexpr Time time_for_a_hello = 600 * millisecond;
    const bool learns = search_.selector_.must_learn();
    const bool is_held = learns && search_.setting_.follows && !pending_.empty() &&
                         distance(pending_.front().index.slice().last, wall_time()) < 2 * second &&
                         steady_time() < pending_.front().since + time_for_a_hello;
    if ((is_held || pending_.size() < (learns ? 2 : 1)) && read_slice()) return true;
    if (pending_.empty() || is_held) return is_caught_up_ = false;
    Pending& next = pending_.front();
    selection_ = next.selection ? std::move(*next.selection)
                                : search_.selector_.select(next.index, shelf_.shortfall);
    if (capture != next.capture) {
      capture = next.capture;
      reader_.reset();
      next_offset_ = 0;
    }
    // What was read ahead may have been the start of a block that was then taken back.
    if (reader_) reader_->file.reader().stream().forget_buffered();
    pending_.pop_front();
    next_packet_ = 0;
    for (std::size_t i = 0; selection_->recounts && i < selection_->flows.size(); ++i) {
      IndexedFlow& flow = selection_->flows[i];
      flow.packets = flow.bytes = 0;
    }
    return true;
  }

  // False at the end of the selection.
  bool read_packet() {
    Selection& chosen = selection_.value();
    const auto offset_of = [&](std::size_t i) {
      return chosen.slice.begin + chosen.packets[i].offset;
    };
    while (next_packet_ < chosen.packets.size() && offset_of(next_packet_) < next_offset_)
      ++next_packet_;
    if (chosen.is_whole ? next_packet_++ == chosen.slice.packets
                        : next_packet_ == chosen.packets.size())
      return false;
    const std::uint64_t wanted =
        chosen.is_whole ? std::max(next_offset_, chosen.slice.begin) : offset_of(next_packet_);
    try {
      if (!reader_) reader_.emplace(shelf_.folder.path_of(capture), search_.setting_.annotations);
      reader_->file.set_growing(true);
      const bool is_there = reader_->read_from(wanted, chosen.landmarks, record);
      offset = reader_->file.reader().packet_offset();
      if (!is_there || (!chosen.is_whole && offset != wanted))
        throw std::runtime_error(config::quote(capture) +
                                 " is not as its index says; \"ringpipe index\" mends that");
    } catch (const std::runtime_error& error) {
      shelf_.folder.stamp_of(capture) == 0 ? shelf_.shortfall.note_expired()
                                           : shelf_.shortfall.note_fault(error.what());
      return false;
    }
    next_offset_ = reader_->file.reader().position();
    flows.clear();
    for (; !chosen.is_whole && next_packet_ < chosen.packets.size() &&
           offset_of(next_packet_) == offset;
         ++next_packet_)
      flows.push_back(&chosen.flows[chosen.packets[next_packet_].flow]);
    return true;
  }

  Search& search_;
  Shelf& shelf_;
  std::deque<Capture> unbegun_;
  std::optional<Slices> slices_;
  std::uint64_t done_until_ = 0;  // in that capture
  bool is_caught_up_ = false;
  std::deque<Pending> pending_;
  std::optional<Selection> selection_;
  std::optional<recording::CaptureReader> reader_;
  std::size_t next_packet_ = 0;
  std::uint64_t next_offset_ = 0;
};

Search::Search(const std::string& folder, const Query& query, Setting setting)
    : query_(query),
      setting_(setting),
      shelf_{recording::Folder{folder}, query.since - std::min(query.since, margin),
             query.until + std::min(never - query.until, margin)},
      selector_(query, setting.lists),
      own_(std::make_unique<Lane>(*this)) {
  if (!query.filter.empty()) filter_.emplace(query.filter);
}

Search::~Search() = default;

void Search::list_folder() {
  if (shelf_.folder.is_replaced()) shelf_.folder.reopen(false);
  std::vector<Capture> own;
  for (Capture& capture : shelf_.folder.list().captures) {
    if (capture.sequence == 0) {
      add_foreign(capture);
      continue;
    }
    for (const recording::IndexName& index : capture.indexes)
      shelf_.shortfall.note_span(index.first, index.last, true);
    own.push_back(std::move(capture));
  }
  files_ = std::max(files_, own.size() + known_.size());
  own_->set_captures(std::move(own));
  has_listed_ = true;
}

// None if it has no packet yet, and `never` if it is no capture that can be read.
std::optional<Time> Search::first_time_in(const std::string& name) {
  std::optional<recording::CaptureReader> reader;
  try {
    reader.emplace(shelf_.folder.path_of(name), nullptr);
    pcap::Record record;
    return reader->read_from(0, {}, record) ? std::optional{record.time} : std::nullopt;
  } catch (const std::runtime_error& error) {
    const std::string_view message = error.what();
    const bool is_short = message.find("cut off") != std::string_view::npos;
    if (message.ends_with("is empty") || (is_short && setting_.follows)) return std::nullopt;
    if (!reader || reader->file.reader().descriptions() != 0 ||
        recording::Folder::is_named_as_capture(name) ||
        message.find("link type") != std::string_view::npos)
      shelf_.shortfall.note_fault(error.what());
    return never;
  }
}

// Under `follows`, a capture is known by its first packet's time: tcpdump writes a ring of files
// over again, and its finished ones may be renamed or compressed.
void Search::add_foreign(Capture& capture) {
  const std::uint64_t stamp = shelf_.folder.stamp_of(capture.name);
  if (stamp == 0) return;
  Known& known = known_[capture.name];
  if (std::exchange(known.stamp, stamp) == stamp) return;
  drop_unsound_indexes(shelf_.folder, capture, false);
  Time first = never;
  for (const recording::IndexName& index : capture.indexes) {
    shelf_.shortfall.note_span(index.first, index.last, capture.is_from_recorder());
    first = std::min(first, index.first);
  }
  if (capture.indexes.empty() || setting_.follows) {
    const std::optional<Time> start = first_time_in(capture.name);
    if (start == known.start) return;
    foreign_.remove_if([&](const Lane& lane) { return lane.is_in(capture.name); });
    known.start = start;
    if (start.value_or(never) == never) return;
    if (!starts_.insert(start.value_or(0)).second && has_listed_) return;
    first = std::min(first, start.value_or(0));
  }
  unopened_.emplace(first, std::move(capture));
}

bool Search::run(Receiver& receiver) {
  list_folder();
  std::vector<Lane*> busy{own_.get()};
  for (Lane& lane : foreign_) busy.push_back(&lane);
  for (;;) {
    if (!receiver.goes_on(static_cast<double>(files_done_) / static_cast<double>(files_ + 1)))
      return false;
    if (const auto idle = std::ranges::find(busy, false, &Lane::has_packet); idle != busy.end()) {
      if ((*idle)->work(receiver)) continue;
      busy.erase(idle);
      foreign_.remove_if([&](const Lane& lane) {
        return lane.has_ended() && std::ranges::count(busy, &lane) == 0;
      });
      continue;
    }
    const auto earliest =
        std::ranges::min_element(busy, {}, [](const Lane* lane) { return lane->record.time; });
    if (!unopened_.empty() &&
        (busy.empty() || unopened_.begin()->first < (*earliest)->record.time)) {
      foreign_.emplace_back(*this).set_captures(
          {std::move(unopened_.extract(unopened_.begin()).mapped())});
      busy.push_back(&foreign_.back());
    } else if (busy.empty()) {
      return true;
    } else {
      deliver(**earliest, receiver);
    }
  }
}

void Search::deliver(Lane& lane, Receiver& receiver) {
  lane.has_packet = false;
  const pcap::Record& record = lane.record;
  if (!record.is_framed || !query_.overlaps(record.time, record.time)) return;
  Bytes frame = record.front;
  if (!record.rest.empty()) {
    joined_.assign(record.front.begin(), record.front.end());
    joined_.insert(joined_.end(), record.rest.begin(), record.rest.end());
    frame = joined_;
  }
  if (filter_ && !filter_->accepts(frame, frame.size() + record.cut)) return;
  shelf_.shortfall.note_packet(record.time, record.cut != 0);
  if (!lane.recounts())
    return receiver.take_packet({frame, record, lane.flows, lane.capture, lane.offset});
  for (IndexedFlow* const flow : lane.flows) {
    flow->first = flow->packets == 0 ? record.time : std::min(flow->first, record.time);
    flow->last = flow->packets == 0 ? record.time : std::max(flow->last, record.time);
    flow->packets += 1;
    flow->bytes += frame.size();
  }
}

}  // namespace ringpipe::recall
