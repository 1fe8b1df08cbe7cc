#include "pipeline/kubernetes/roster.hpp"

#include <fmt/format.h>

#include "config/date.hpp"
#include "config/problem.hpp"
#include "stages/base/log.hpp"

namespace ringpipe::kubernetes {
namespace {

using State = Roster::State;

// A pod is in the API before its veth is made, but a watch can lag by this much.
constexpr Time watch_lag = 3 * second;
// A pod that has ended stays this long, for the frames that are still held.
constexpr Time afterlife = 20 * second;
constexpr Time time_to_find_a_veth = 10 * second;
// A pod may wait for a volume for ever, which must not keep every later veth held.
constexpr Time longest_start = 600 * second;

// A new sandbox, and so a new veth, restarts the pod's containers.
std::string sandbox_of(const Pod& pod) {
  return fmt::format("{} {}", pod.restarts, fmt::join(pod.addresses, " "));
}

void log_state(const Pod& pod, State state) {
  const std::string name = "pod " + config::quote(pod.name);
  if (state == State::mirrored) log::info("{} is mirrored", name);
  if (state == State::sensor) log::warning("{} is not mirrored, since it is a sensor", name);
  if (state == State::host_network)
    log::warning("{} cannot be mirrored: it has hostNetwork, and so no veth", name);
  if (state == State::no_veth)
    log::warning("{} cannot be mirrored: no veth of this node has sent from its address", name);
}

}  // namespace

void Roster::follow_pods(const ClusterView& cluster, Time now) {
  const auto note = [&](const Pod& pod) -> Entry& {
    const auto [found, is_new] = entries_.try_emplace(pod.uid, Entry{pod, now});
    Entry& entry = found->second;
    // A pod that has finished may have lost its address, and that may be another pod's by now.
    const std::vector<std::string> addresses = entry.pod.addresses;
    entry.pod = pod;
    if (pod.addresses.empty()) entry.pod.addresses = addresses;
    if (is_new && pod.has_finished && begun_at_ == 0) entry.ended = now - afterlife;
    if (entry.ended == 0 && pod.has_finished) entry.ended = now;
    return entry;
  };
  for (const Pod& pod : cluster.departed) note(pod);
  for (const auto& [uid, pod] : cluster.pods) {
    Entry& entry = note(pod);
    if (!pod.has_finished) entry.ended = 0;
  }
  if (begun_at_ == 0) begun_at_ = now;
  for (auto& [uid, entry] : entries_) {
    if (entry.ended == 0 && !cluster.pods.contains(uid)) entry.ended = now;
  }
  std::erase_if(entries_, [&](const auto& item) {
    const Entry& entry = item.second;
    if (cluster.pods.contains(item.first)) return false;
    // One that runs on has only lost its label.
    return now >= entry.ended + afterlife || !(entry.pod.has_finished || entry.pod.is_terminating);
  });
}

const Veth* Roster::veth_at(int index, const std::string& name) const {
  const auto found = std::ranges::find(veths_, index, &Veth::index);
  return found != veths_.end() && found->name == name ? &*found : nullptr;
}

// All that are live, so that no other pod can hide this one by sending as it. Of those that have
// gone, the last: an earlier pod may have had the address.
std::map<int, std::string> Roster::veths_that_send_as(const Entry& entry, bool are_gone) const {
  std::map<int, std::string> found;
  Time latest = 0;
  for (const Veth& veth : veths_) {
    const bool is_too_old = veth.appeared != 0 && veth.appeared + second < entry.pod.started;
    if (veth.is_gone != are_gone || is_too_old || (are_gone && veth.appeared < latest) ||
        std::ranges::find_first_of(veth.senders, entry.pod.addresses) == veth.senders.end())
      continue;
    if (are_gone) found.clear();
    found[veth.index] = veth.name;
    latest = veth.appeared;
  }
  return found;
}

// A pod keeps the veths that were found for it. If it looked again when they went, it could take
// those of the next pod to have its address.
State Roster::find_veths(Entry& entry, Time now) const {
  const Pod& pod = entry.pod;
  if (pod.has_host_network) return State::host_network;
  const bool has_live_veth = std::ranges::any_of(entry.veths, [&](const auto& it) {
    const Veth* const veth = veth_at(it.first, it.second);
    return veth != nullptr && !veth->is_gone;
  });
  if (has_live_veth || (entry.ended != 0 && !entry.veths.empty())) entry.sandbox = sandbox_of(pod);
  if (entry.sandbox == sandbox_of(pod)) return State::mirrored;
  if (pod.addresses.empty()) return State::starting;

  if (entry.seeking_since == 0) entry.seeking_since = now;
  const Time waited = now - std::min(now, entry.seeking_since);
  std::map<int, std::string> found = veths_that_send_as(entry, entry.ended != 0);
  // The API may say that a pod runs after its veth has gone.
  if (found.empty() && waited > second) found = veths_that_send_as(entry, true);
  if (found.empty()) return waited < time_to_find_a_veth ? State::starting : State::no_veth;
  entry.veths = std::move(found);
  entry.sandbox = sandbox_of(pod);
  entry.seeking_since = entry.next_probe = 0;
  return State::mirrored;
}

std::vector<std::string> Roster::update(const ClusterView& cluster, std::vector<Veth> veths,
                                        Time now) {
  veths_ = std::move(veths);
  follow_pods(cluster, now);
  std::vector<std::string> silent;
  for (auto& [uid, entry] : entries_) {
    if (entry.ended != 0 && now >= entry.ended + afterlife) {
      entry = {Pod{.uid = uid, .name = {}, .node = {}, .addresses = {}}, 0, entry.ended};
      continue;
    }
    const bool is_sensor = cluster.sensor_uids.contains(uid) || entry.state == State::sensor;
    const bool is_local = entry.pod.node == node_;
    const State state = is_sensor ? State::sensor : is_local ? find_veths(entry, now) : entry.state;
    if (std::exchange(entry.state, state) != state && is_local) log_state(entry.pod, state);
    if (!is_seeking(entry) || entry.seeking_since == 0 || entry.ended != 0 ||
        now < entry.next_probe)
      continue;
    silent.push_back(entry.pod.addresses.front());
    entry.next_probe = now + std::clamp(now - entry.seeking_since, second / 2, 60 * second);
  }
  return silent;
}

bool Roster::is_seeking(const Entry& entry) const {
  return entry.pod.node == node_ &&
         (entry.state == State::starting || entry.state == State::no_veth);
}

bool Roster::may_be_wanted(const Veth& veth, Time now) const {
  return veth.appeared + watch_lag > now || std::ranges::any_of(entries_, [&](const auto& item) {
           const Entry& entry = item.second;
           if (!is_seeking(entry) || entry.ended != 0) return false;
           if (!entry.pod.addresses.empty()) return veth.senders.empty();
           const Time start = entry.pod.started != 0 ? entry.pod.started : entry.first_seen;
           if (veth.appeared == 0) return start <= begun_at_ && begun_at_ + longest_start > now;
           return veth.appeared + watch_lag >= start && veth.appeared + longest_start > now;
         });
}

// Between two watched pods on different nodes, the node of the one that has had its address longer
// reads the conversation. That node needs no news of the younger pod, so a new pod causes neither a
// gap nor a second copy.
std::string Roster::interfaces(const ClusterView& cluster, Time now) const {
  std::vector<const Entry*> by_age;
  for (const auto& [uid, entry] : entries_) {
    if (entry.state != State::sensor && !entry.pod.has_host_network) by_age.push_back(&entry);
  }
  // A pod that has ended no longer says when it got its address, and counts as the youngest.
  std::ranges::stable_sort(
      by_age, {}, [](const Entry* it) { return it->ended != 0 ? never : it->pod.addressed; });
  std::string text, peers;
  std::set<int> listed;
  for (const Entry* const entry : by_age) {
    const Pod& pod = entry->pod;
    if (pod.node != node_ && entry->ended == 0 && cluster.nodes_with_brokers.contains(pod.node)) {
      for (const std::string& address : pod.addresses) peers += "peer " + address + "\n";
    }
    for (const auto& known : entry->veths) {
      const int index = known.first;
      const std::string& name = known.second;
      // Some plug-ins give a veth the name that an earlier one had.
      const auto is_successor = [&](const Veth& veth) {
        return veth.name == name && veth.index != index && !veth.is_gone;
      };
      if (veth_at(index, name) == nullptr || std::ranges::any_of(veths_, is_successor)) continue;
      text += std::exchange(peers, {}) + fmt::format("{}  # {}\n", name, pod.name);
      listed.insert(index);
    }
  }
  for (const Veth& veth : veths_) {
    if (veth.is_gone || listed.contains(veth.index)) continue;
    // Without the API, nothing says that a new veth is not wanted.
    if ((cluster.knows_new_pods() || veth.is_refused) && !may_be_wanted(veth, now))
      text += "skip " + veth.name + "\n";
  }
  return text + first_interfaces;
}

std::string Roster::names() const {
  std::string text;
  for (const auto& [uid, entry] : entries_) {
    const Pod& pod = entry.pod;
    const Time since = pod.started != 0 ? pod.started : entry.first_seen;
    for (std::size_t i = 0; i < pod.addresses.size() && !pod.has_host_network; ++i) {
      text +=
          fmt::format("{} {} since={}{}\n", pod.addresses[i], pod.name, config::date_text(since),
                      entry.ended != 0 ? " until=" + config::date_text(entry.ended) : "");
    }
  }
  return text;
}

std::vector<std::pair<std::string, State>> Roster::states() const {
  std::vector<std::pair<std::string, State>> all;
  for (const auto& [uid, entry] : entries_) {
    if (entry.pod.node == node_ && (entry.ended == 0 || entry.state == State::no_veth))
      all.emplace_back(entry.pod.name, entry.state);
  }
  return all;
}

bool Roster::is_unsettled(Time now) const {
  return std::ranges::any_of(veths_,
                             [&](const Veth& it) { return it.appeared + watch_lag > now; }) ||
         std::ranges::any_of(entries_, [&](const auto& item) {
           return is_seeking(item.second) && item.second.state == State::starting;
         });
}

}  // namespace ringpipe::kubernetes
