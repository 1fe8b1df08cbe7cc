// What the API says of the pods to mirror, of the sensors, and of the other nodes' brokers.
#pragma once

#include <list>
#include <set>

#include "pipeline/kubernetes/api_objects.hpp"
#include "pipeline/kubernetes/watch.hpp"

namespace ringpipe::kubernetes {

struct Sensor {
  std::string address;
  unsigned port = 0;
  bool is_draining = false;
};

class ClusterView {
 public:
  struct Setting {
    ApiServer server;
    std::vector<std::string> namespaces, selectors;  // none of a kind means all
    std::string sensors;                             // NAMESPACE/SERVICE, or empty
    std::string brokers;                             // NAMESPACE/SELECTOR, or empty
  };

  // `on_change` is called on other threads.
  ClusterView(const Setting& setting, const std::function<void()>& on_change);
  ClusterView(const ClusterView&) = delete;
  ClusterView& operator=(const ClusterView&) = delete;
  ~ClusterView();

  // Brings the members below up to date.
  void refresh();
  [[nodiscard]] bool has_listed() const;
  [[nodiscard]] bool is_current() const;
  // The same, but for namespaces whose pods it may not see.
  [[nodiscard]] bool knows_new_pods() const;

  std::map<std::string, Pod> pods;  // by UID
  std::vector<Pod> departed;        // since the refresh before: deleted, or no longer selected
  std::map<std::string, Sensor> sensors;  // that can take packets, by name
  std::set<std::string> sensor_uids;      // of all the Service's pods
  std::set<std::string> nodes_with_brokers;

 private:
  [[nodiscard]] bool holds_for_all_allowed(bool (Watch::*holds)() const) const;
  void read_slices(const Watch::Objects& slices);

  std::list<Watch> watches_;
  std::map<Watch*, std::vector<Pod>, std::less<>> pod_watches_;
  Watch *sensor_watch_ = nullptr, *broker_watch_ = nullptr;
};

}  // namespace ringpipe::kubernetes
