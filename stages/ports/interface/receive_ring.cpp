#include "stages/ports/interface/receive_ring.hpp"

#include <atomic>

namespace ringpipe {
namespace {

// Only a backstop. With a stalled reader and a trickle of frames, each turn of it costs a block.
constexpr Time block_timeout = 60 * second;
constexpr std::size_t entry_alignment = 8;
constexpr std::size_t first_entry = sizeof(tpacket_block_desc);
static_assert(first_entry % entry_alignment == 0);

#ifdef __x86_64__
constexpr bool stores_are_ordered = true;
#else
constexpr bool stores_are_ordered = false;
#endif

// Acquire: what the kernel wrote before this word is read after it.
template <typename Word>
Word observe(Word& word) {
  return std::atomic_ref{word}.load(std::memory_order_acquire);
}

bool is_closed(tpacket_hdr_v1& block) {
  return (observe(block.block_status) & TP_STATUS_USER) != 0;
}

// The kernel sets this once it has copied the frame. An entry that never gets it is a hole: room
// taken for a frame that was then dropped, because no virtio header can describe it.
bool is_filled(tpacket3_hdr& entry) { return (observe(entry.tp_status) & TP_STATUS_USER) != 0; }

sockaddr_ll& source_of(tpacket3_hdr& entry) { return *reinterpret_cast<sockaddr_ll*>(&entry + 1); }

// Each entry says where the next is, so without this the misses would come one after another.
void prefetch_past(const tpacket3_hdr& entry) {
  // Long frames come in runs of one size.
  constexpr std::size_t least_distance = 2048, long_frame = 1024;
  const std::size_t size = entry.tp_next_offset;
  const std::size_t distance = size < long_frame       ? least_distance
                               : size > least_distance ? size
                                                       : 3 * size;
  for (const std::size_t line : {0, 64, 128, 192})
    __builtin_prefetch(reinterpret_cast<const char*>(&entry) + distance + line);
}

// The lengths and then the source follow the status by a few instructions. Until then they are
// whatever lay there: a source that `next` has wiped, or bytes that do not add up.
bool is_described(tpacket3_hdr& entry) {
  sockaddr_ll& source = source_of(entry);
  return observe(source.sll_ifindex) > 0 && observe(source.sll_family) == AF_PACKET &&
         observe(source.sll_hatype) != 0 &&
         std::size_t{entry.tp_next_offset} - entry.tp_mac - entry.tp_snaplen < entry_alignment;
}

}  // namespace

std::size_t ReceiveRing::blocks_for(std::size_t count) {
  constexpr std::size_t super_frames_per_block = 15;
  // One more, since the block that is being read may be all but spent.
  return (count + super_frames_per_block - 1) / super_frames_per_block + 1;
}

ReceiveRing::ReceiveRing(const Settings& settings, int interface_index)
    : doorbell_(settings.interface), frames_(settings.interface), blocks_(settings.blocks) {
  // One slot and no virtio header: while it is taken, a frame costs the kernel next to nothing.
  doorbell_.map_ring(TPACKET_V2, sysconf(_SC_PAGESIZE), 1, 0);
  frames_.keep_offload_state();
  frames_.map_ring(TPACKET_V3, block_size, blocks_, block_timeout);
  doorbell_.bind_to(interface_index);
  frames_.bind_to(interface_index);
  if (settings.promiscuous && interface_index != 0) {
    const packet_mreq membership{interface_index, PACKET_MR_PROMISC, 0, {}};
    frames_.set(SOL_PACKET, PACKET_ADD_MEMBERSHIP, membership, "set promiscuous mode");
  }
}

// Both groups have the same hash and members in the same order, so they choose alike.
void ReceiveRing::join(FanoutGroups& groups) const {
  groups.doorbells = doorbell_.join(groups.doorbells);
  groups.frames = frames_.join(groups.frames);
}

void ReceiveRing::start(const FrameSelection& selection) const {
  doorbell_.select(selection, 1);
  frames_.select(selection, ~0U);
}

void ReceiveRing::stop() const { frames_.select_nothing(); }

void ReceiveRing::collect_statistics() {
  const auto since_last = frames_.option<tpacket_stats_v3>(SOL_PACKET, PACKET_STATISTICS);
  stored_ += since_last.tp_packets - since_last.tp_drops;
  dropped_ += since_last.tp_drops;
}

ReceiveRing::Totals ReceiveRing::totals() {
  Totals now{.holes = holes_.get(), .read = read_.get(), .empty_looks = empty_looks_.get()};
  const std::scoped_lock lock{statistics_mutex_};
  collect_statistics();
  now.stored = stored_;
  now.dropped = dropped_;
  return now;
}

void ReceiveRing::clear_errors() const {
  for (const PacketSocket* socket : {&doorbell_, &frames_})
    socket->option<int>(SOL_SOCKET, SO_ERROR);
}

tpacket_hdr_v1& ReceiveRing::block(std::size_t index) const {
  return reinterpret_cast<tpacket_block_desc*>(frames_.ring() + index * block_size)->hdr.bh1;
}

tpacket3_hdr& ReceiveRing::entry_at(std::size_t offset) const {
  return *reinterpret_cast<tpacket3_hdr*>(frames_.ring() + block_ * block_size + first_entry +
                                          offset);
}

ReceiveRing::Frame ReceiveRing::next() {
  while (taken_ != ready_ || find_in_closed_blocks()) {
    tpacket3_hdr& entry = entry_at(offset_);
    prefetch_past(entry);
    offset_ += entry.tp_next_offset;
    ++taken_;
    if (is_filled(entry)) [[likely]] {
      read_.add(1);
      return {&entry, std::exchange(source_of(entry), {})};
    }
    holes_.add(1);
  }
  return {};
}

bool ReceiveRing::find_in_closed_blocks() {
  for (; is_closed(block(block_)); block_ = (block_ + 1) % blocks_) {
    tpacket_hdr_v1& closed = block(block_);
    ready_ = closed.num_pkts;
    if (taken_ != ready_) return true;
    closed.num_pkts = 0;  // or it would look like an open block with frames
    // Release: its frames have been read before the kernel writes new ones.
    std::atomic_ref{closed.block_status}.store(TP_STATUS_KERNEL, std::memory_order_release);
    offset_ = taken_ = ready_ = 0;
  }
  return false;
}

// The kernel counts an entry, and then clears its status, under one lock. So a status left over
// from the last lap is gone once another entry is counted, or once the statistics, which take that
// lock, have been read.
void ReceiveRing::look_into_open_block() {
  const std::uint32_t reserved = observe(block(block_).num_pkts);
  if (stores_are_ordered && reserved > taken_ + 1) mark_ready(reserved - 1, false);
  if (ready_ != taken_) return;
  if (reserved != taken_ && statistics_mutex_.try_lock()) {
    const std::scoped_lock lock{std::adopt_lock, statistics_mutex_};
    collect_statistics();
    // Entries that the kernel did not count as stored. Frames that came since can only lower it.
    const auto holes = static_cast<std::int64_t>(read_.get() + (reserved - taken_) - stored_);
    mark_ready(reserved, holes > 0 && count_unfilled(reserved) <= static_cast<std::size_t>(holes));
    // The kernel's barrier comes just after the stores that were seen. A system call outlasts it.
    if constexpr (!stores_are_ordered) collect_statistics();
  }
  if (ready_ == taken_) empty_looks_.add(1);
}

// Up to the first of the block's `count` entries that the kernel is still writing.
void ReceiveRing::mark_ready(std::uint32_t count, bool unfilled_are_holes) {
  for (std::size_t offset = offset_; ready_ < count; ++ready_) {
    tpacket3_hdr& entry = entry_at(offset);
    prefetch_past(entry);
    if (is_filled(entry) ? !is_described(entry) : !unfilled_are_holes) break;
    offset += entry.tp_next_offset;
  }
}

std::size_t ReceiveRing::count_unfilled(std::size_t reserved) const {
  std::size_t unfilled = 0;
  for (std::size_t index = taken_, offset = offset_; index < reserved; ++index) {
    unfilled += is_filled(entry_at(offset)) ? 0 : 1;
    offset += entry_at(offset).tp_next_offset;
  }
  return unfilled;
}

bool ReceiveRing::has_unfinished() const { return observe(block(block_).num_pkts) != taken_; }

std::size_t ReceiveRing::unread() const {
  std::size_t entries = 0;
  for (std::size_t index = 0; index < blocks_; ++index) entries += observe(block(index).num_pkts);
  return entries - taken_;
}

bool ReceiveRing::arm_doorbell() const {
  // Sequentially consistent: pairs with the kernel's barrier between storing a frame and ringing.
  // Either it finds the slot free, or this finds the frame.
  auto& slot = *reinterpret_cast<tpacket2_hdr*>(doorbell_.ring());
  std::atomic_ref{slot.tp_status}.exchange(TP_STATUS_KERNEL);
  return std::atomic_ref{block(block_).num_pkts}.load() == taken_ && !is_closed(block(block_));
}

}  // namespace ringpipe
