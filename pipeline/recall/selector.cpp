#include "pipeline/recall/selector.hpp"

#include "stages/flows/cut_notices.hpp"

namespace ringpipe::recall {
namespace {

using recording::Conversation;
using recording::Index;

constexpr Time longest_pause = config::Flows::Timeouts{}.tcp;

}  // namespace

void Selector::learn(Index& index) {
  constexpr std::size_t most_named = 200'000;
  index.verify();
  // Those that have been quiet longest make way.
  for (Time pause = longest_pause; pause != 0; pause = named_.size() > most_named ? pause / 2 : 0)
    std::erase_if(
        named_, [&](const auto& entry) { return entry.second.last + pause < index.slice().first; });
  index.each_flow([this](const IndexedFlow& flow) {
    if (!query_.has_name(flow.server_name)) return;
    const auto [entry, is_new] = named_.try_emplace(
        Conversation{flow.key}, Named{flow.server_name, flow.first, flow.last, flow.opens});
    entry->second.last = std::max(entry->second.last, flow.last);
  });
}

// It gives the flow the name that another slice has for it.
bool Selector::has_wanted_name(IndexedFlow& flow) {
  if (!flow.server_name.empty()) return query_.has_name(flow.server_name);
  const auto known = named_.find(Conversation{flow.key});
  if (known == named_.end()) return false;
  Named& named = known->second;
  const bool is_earlier = flow.first < named.first;
  if (is_earlier ? named.opens || flow.last + longest_pause < named.first : flow.opens)
    return false;
  named.last = std::max(named.last, flow.last);
  flow.server_name = named.name;
  return true;
}

void Selector::find_flows(Index& index, std::vector<IndexedFlow>& found) {
  const auto consider = [&](IndexedFlow& flow) {
    // A cut is noted only now and then, so one from a little earlier still holds.
    const Time last = flow.last + (flow.cut ? CutNotices::repeat_time : 0);
    if (query_.overlaps(flow.first, last) && query_.has_ends_of(flow) &&
        (!must_learn() || has_wanted_name(flow)))
      found.push_back(flow);
  };
  for (const CommunityId& id : query_.ids) {
    index.each_flow_with(id, [&](IndexedFlow& flow) {
      const auto [own, second_id] = flow.ids();
      if (own == id || (second_id == id && !query_.ids.contains(own.value_or(id)))) consider(flow);
    });
  }
  const auto is_absent = [&](const std::vector<config::Prefix>& host) {
    return host.size() == 1 && host[0].length == (host[0].family == Family::ipv4 ? 32 : 128) &&
           !index.may_have(host[0].address);
  };
  if (query_.ids.empty() && std::ranges::none_of(query_.hosts, is_absent))
    index.each_flow(consider);
}

Selection Selector::select(Index& index, Shortfall& shortfall) {
  Selection chosen;
  chosen.slice = index.slice();
  const std::vector<recording::Loss> losses = index.losses();
  chosen.is_whole =
      !query_.names_flows() && !lists_ && query_.overlaps(chosen.slice.first, chosen.slice.last);
  chosen.recounts = lists_ && (!query_.filter.empty() || chosen.slice.first < query_.since ||
                               chosen.slice.last > query_.until);
  find_flows(index, chosen.flows);
  if (chosen.is_whole)
    std::erase_if(chosen.flows, [](const IndexedFlow& flow) { return !flow.cut; });
  for (std::uint32_t i = 0; i < chosen.flows.size() && (!lists_ || chosen.recounts); ++i) {
    index.each_offset(chosen.flows[i], [&](std::uint64_t offset) {
      chosen.packets.push_back({static_cast<std::uint32_t>(offset - chosen.slice.begin), i});
    });
  }
  std::ranges::stable_sort(chosen.packets, {}, &Selection::Packet::offset);
  if (chosen.is_whole || !chosen.packets.empty()) chosen.landmarks = index.landmarks();

  // Only now, since a damaged index is read again.
  for (const recording::Loss& loss : losses) shortfall.note_loss(loss);
  for (const IndexedFlow& flow : chosen.flows) shortfall.note_flow(flow);
  return chosen;
}

}  // namespace ringpipe::recall
