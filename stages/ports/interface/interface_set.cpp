#include "stages/ports/interface/interface_set.hpp"

#include <linux/if_packet.h>

namespace ringpipe {

using Fate = WatchTable::Fate;
using Kind = config::InterfaceLine::Kind;

InterfaceSet::InterfaceSet(std::size_t queues, bool promiscuous) : channels_(queues) {
  if (promiscuous) memberships_.emplace("the interfaces");
}

InterfaceSet::~InterfaceSet() {
  for (const auto& [index, known] : known_) interface_names.release(known.entry.name);
}

void InterfaceSet::set_lines(const std::vector<config::InterfaceLine>& lines) {
  std::vector<WatchTable::Peer> peers;
  patterns_.clear();
  for (std::size_t i = 0; i < lines.size(); ++i) {
    lines[i].kind == Kind::peer ? peers.push_back({config::to_number(lines[i].peer), i})
                                : patterns_.push_back({i, lines[i]});
  }
  std::ranges::stable_sort(peers, {}, &WatchTable::Peer::address);
  peers_ = std::make_shared<const std::vector<WatchTable::Peer>>(std::move(peers));
}

void InterfaceSet::decide(Known& known) const {
  const Link& link = known.link;
  const auto first = std::ranges::find_if(patterns_, [&](const auto& it) {
    return (it.second.kind != Kind::hold || link.is_veth) &&
           config::matches_pattern(it.second.pattern, link.name.c_str());
  });
  const Kind kind = first != patterns_.end() ? first->second.kind : Kind::skip;
  known.entry.line = first != patterns_.end() ? first->first : 0;
  // One that is down may be renamed and carry its first packet before this hears of either.
  const bool may_be_renamed = !link.is_up && link.gone_at == 0;
  known.entry.fate = kind == Kind::read                     ? Fate::read
                     : kind == Kind::hold || may_be_renamed ? Fate::hold
                                                            : Fate::refuse;
  if (known.entry.fate == Fate::read && known.entry.name == 0)
    known.entry.name = interface_names.add(link.name);
}

// This fails only for an interface that has just gone, and its membership with it.
void InterfaceSet::follow_promiscuous_mode(int index, Known& known) const {
  const bool is_wanted = known.entry.fate == Fate::read && known.link.gone_at == 0;
  if (!memberships_ || std::exchange(known.is_promiscuous, is_wanted) == is_wanted) return;
  memberships_->try_set(SOL_PACKET, is_wanted ? PACKET_ADD_MEMBERSHIP : PACKET_DROP_MEMBERSHIP,
                        packet_mreq{index, PACKET_MR_PROMISC, 0, {}});
}

std::vector<int> InterfaceSet::update(const Links& links) {
  const auto is_gone = [&](const auto& entry) {
    const auto now = links.find(entry.first);
    return now == links.end() || now->second.appeared_at != entry.second.link.appeared_at;
  };
  for (auto& entry : known_) {
    if (is_gone(entry) || links.at(entry.first).name != entry.second.link.name)
      interface_names.release(std::exchange(entry.second.entry.name, 0));
  }
  std::erase_if(known_, is_gone);
  auto table = std::make_shared<WatchTable>();
  table->peers = peers_;
  std::vector<int> refused;
  std::uint64_t read = 0, held = 0;
  for (const auto& [index, link] : links) {
    Known& known = known_[index];
    known.link = link;
    known.entry.index = index;
    known.entry.is_stacked = link.is_stacked;
    decide(known);
    follow_promiscuous_mode(index, known);
    table->interfaces.push_back(known.entry);
    if (link.gone_at != 0) continue;
    if (known.entry.fate == Fate::refuse) refused.push_back(index);
    read += known.entry.fate == Fate::read ? 1 : 0;
    held += known.entry.fate == Fate::hold && link.is_up ? 1 : 0;
  }
  read_.set(read);
  held_.set(held);
  for (WatchChannel& channel : channels_) channel.tables.push(table);
  tables_.push_back(std::move(table));
  return refused;
}

InterfaceSet::Missed InterfaceSet::collect() {
  constexpr std::size_t most_senders = 16;
  std::erase_if(tables_, [](const auto& table) { return table.use_count() == 1; });
  std::uint64_t missed = 0;
  Time since = never;
  for (WatchChannel& channel : channels_) {
    missed += channel.missed.get();
    since = std::min(since, channel.missed_since.exchange(never));
    while (const std::optional<WatchChannel::Sender> sender = channel.senders.try_pop()) {
      const auto known = known_.find(sender->interface);
      if (known == known_.end()) continue;
      std::vector<config::Prefix>& senders = known->second.senders;
      if (senders.size() < most_senders && std::ranges::count(senders, sender->address) == 0)
        senders.push_back(sender->address);
    }
  }
  return {missed - std::exchange(missed_, missed), since};
}

std::vector<Port::Interface> InterfaceSet::list() const {
  constexpr std::array<std::string_view, 3> fates{"read", "held", "refused"};
  std::vector<Port::Interface> all;
  for (const auto& [index, known] : known_) {
    const Link& link = known.link;
    all.push_back({index, link.name, fates[static_cast<std::size_t>(known.entry.fate)],
                   link.is_veth, link.gone_at != 0, link.appeared_at, known.senders});
  }
  return all;
}

Port::Watching InterfaceSet::watching() const {
  Port::Watching now{read_.get(), held_.get()};
  for (const WatchChannel& channel : channels_) now.twins += channel.twins.get();
  return now;
}

}  // namespace ringpipe
