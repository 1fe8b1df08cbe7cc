#include "stages/ports/interface/held_frames.hpp"

namespace ringpipe {
namespace {

using Fate = WatchTable::Fate;

constexpr std::size_t most_interfaces = 1024;

// Every container has such addresses before it has its own.
bool is_link_local_or_none(const config::Prefix& host) {
  return host.address == config::Address{} ||
         (host.family == config::Family::ipv6 && load_be16(host.address.data()) >> 6 == 0x3fa);
}

}  // namespace

// The memory is not zeroed, so it costs nothing until it is used.
HeldFrames::HeldFrames(WatchChannel& channel)
    : channel_(channel), memory_(new std::array<Entry, capacity / sizeof(Entry)>) {
  holders_.reserve(most_interfaces);
}

HeldFrames::Entry& HeldFrames::entry_at(std::size_t offset) const {
  return *reinterpret_cast<Entry*>(reinterpret_cast<std::uint8_t*>(memory_->data()) + offset);
}

HeldFrames::Holder* HeldFrames::holder_of(int interface) {
  const auto found = std::ranges::find(holders_, interface, &Holder::interface);
  return found != holders_.end() ? &*found : nullptr;
}

void HeldFrames::add(const ReceiveRing::Frame& frame, const Sighting& seen, int twin) {
  Holder* holder = holder_of(seen.interface);
  if (holder == nullptr && holders_.size() == most_interfaces) return channel_.missed.add(1);
  if (holder == nullptr) holder = &holders_.emplace_back(Holder{seen.interface, wall_time()});
  if (!frame.is_outgoing()) tell_of_sender(*holder, seen.src);

  const std::size_t length = frame.header->tp_mac + frame.header->tp_snaplen;
  const std::size_t size = sizeof(Entry) + (length + alignof(Entry) - 1) / 16 * 16;
  // An interface never has more than is still free, so that a busy one leaves room for the others.
  // After an overflow it gets no more, which leaves one gap and not many.
  if (holder->overflow != 0 || holder->bytes + 2 * size + used_ > sizeof *memory_) {
    if (holder->overflow++ == 0) holder->overflowed_at = frame.time();
    return;
  }
  Entry& entry =
      entry_at(used_) = {frame.source, static_cast<std::uint32_t>(size), twin, seen.packet};
  std::memcpy(static_cast<void*>(&entry + 1), frame.header, length);
  latest_[added_++ % latest_.size()] = std::exchange(used_, used_ + size);
  holder->bytes += size;
}

void HeldFrames::tell_of_sender(Holder& holder, const config::Prefix& address) {
  const std::span known = std::span{holder.addresses}.first(holder.senders);
  if (known.size() == holder.addresses.size() || is_link_local_or_none(address) ||
      std::ranges::count(known, address.address) != 0)
    return;
  if (channel_.senders.try_push({holder.interface, address}))
    holder.addresses[holder.senders++] = address.address;
}

void HeldFrames::note_twin(const Sighting& outgoing, int origin) {
  for (std::size_t age = 1; age <= std::min(added_, latest_.size()); ++age) {
    Entry& entry = entry_at(latest_[(added_ - age) % latest_.size()]);
    if (entry.packet != outgoing.packet || entry.source.sll_ifindex != origin) continue;
    if (entry.twin == 0) entry.twin = outgoing.interface;
    return;
  }
}

// An interface that came and went while netlink's messages were being lost never becomes known.
Fate HeldFrames::fate_of(const Holder& holder, const WatchTable& table) {
  const WatchTable::Interface interface = table.find(holder.interface);
  return interface.index == 0 && table.made_at > holder.since + 5 * second ? Fate::refuse
                                                                           : interface.fate;
}

HeldFrames::Released HeldFrames::next(const WatchTable& table) {
  while (passed_ < used_) {
    Entry& entry = entry_at(passed_);
    const std::size_t size = entry.size;
    passed_ += size;
    const Fate fate = fate_of(*holder_of(entry.source.sll_ifindex), table);
    if (fate == Fate::read)
      return {{reinterpret_cast<const tpacket3_hdr*>(&entry + 1), entry.source}, entry.twin};
    if (fate == Fate::refuse) continue;
    if (kept_ + size != passed_) std::memmove(&entry_at(kept_), &entry, size);
    kept_ += size;
  }
  end_pass(table);
  return {};
}

void HeldFrames::end_pass(const WatchTable& table) {
  if (kept_ != used_) added_ = 0;
  used_ = std::exchange(kept_, 0);
  passed_ = 0;
  is_passing_ = false;
  std::erase_if(holders_, [&](const Holder& holder) {
    const Fate fate = fate_of(holder, table);
    if (fate == Fate::read && holder.overflow != 0) {
      channel_.missed_since = std::min(channel_.missed_since.load(), holder.overflowed_at);
      channel_.missed.add(holder.overflow);
    }
    return fate != Fate::hold;
  });
}

}  // namespace ringpipe
