// Works out which veth is which pod's, and from that the daemon's lists of interfaces and names.
//
// A pod sends its first packets before the API knows its address. So the daemon holds the frames
// of every new veth, and reports the addresses that it sends from. Once the API has a watched pod
// with such an address, its veth is listed and the frames go on. That needs nothing of the network
// plug-in but the veth.
#pragma once

#include "pipeline/kubernetes/cluster_view.hpp"

namespace ringpipe::kubernetes {

// As the daemon reports it.
struct Veth {
  int index = 0;
  std::string name;
  bool is_gone = false, is_refused = false;
  Time appeared = 0;  // 0 if it was there before the daemon
  std::vector<std::string> senders;
};

class Roster {
 public:
  enum class State { mirrored, starting, host_network, no_veth, sensor };
  static constexpr std::array<std::string_view, 5> state_names{"mirrored", "starting",
                                                               "host_network", "no_veth", "sensor"};
  // Before anything is known, every veth is held.
  static constexpr const char* first_interfaces = "hold *\n";

  explicit Roster(std::string node) : node_(std::move(node)) {}

  // Returns the addresses of pods that should be made to send something.
  std::vector<std::string> update(const ClusterView& cluster, std::vector<Veth> veths, Time now);

  [[nodiscard]] std::string interfaces(const ClusterView& cluster, Time now) const;
  [[nodiscard]] std::string names() const;
  // Of this node's watched pods, by their names.
  [[nodiscard]] std::vector<std::pair<std::string, State>> states() const;
  // Whether a veth or a pod waits for a decision.
  [[nodiscard]] bool is_unsettled(Time now) const;

 private:
  struct Entry {
    Pod pod;
    Time first_seen = 0, ended = 0;
    State state = State::starting;
    std::map<int, std::string> veths{};  // their names, by index
    std::string sandbox{};               // what the pod was like when they were found
    Time seeking_since = 0, next_probe = 0;
  };

  void follow_pods(const ClusterView& cluster, Time now);
  State find_veths(Entry& entry, Time now) const;
  [[nodiscard]] std::map<int, std::string> veths_that_send_as(const Entry& entry,
                                                              bool are_gone) const;
  [[nodiscard]] bool is_seeking(const Entry& entry) const;
  [[nodiscard]] bool may_be_wanted(const Veth& veth, Time now) const;
  [[nodiscard]] const Veth* veth_at(int index, const std::string& name) const;

  std::string node_;
  std::map<std::string, Entry> entries_;  // by UID
  std::vector<Veth> veths_;
  Time begun_at_ = 0;
};

}  // namespace ringpipe::kubernetes
