// The flows that are cut off by request, or kept from every `cutoff`, each until its time is up.
#pragma once

#include <map>
#include <string>

#include "stages/flows/flow_table.hpp"

namespace ringpipe {

class Pipeline;

class ShuntList {
 public:
  struct Shunt {
    CommunityId id;
    Time until;
    bool keeps;  // it is the opposite of a shunt
  };

  explicit ShuntList(Pipeline& pipeline) : pipeline_(pipeline) {}

  // These return once every lcore obeys, and throw std::runtime_error.
  // `add` says whether the flow is live, and refuses a shunt that no rule would obey. It replaces
  // what was asked for that flow before.
  bool add(const CommunityId& id, Time duration, bool keeps);
  // For an alert storm: keeps many flows at once, as far as there is room, and asks no lcore of
  // them.
  void keep_all(const std::vector<CommunityId>& ids, Time duration);
  void remove(const CommunityId& id, bool keeps);
  void expire();

  [[nodiscard]] const std::map<std::uint64_t, Shunt>& all() const { return shunts_; }

 private:
  // False if there is no room.
  bool put(const Shunt& shunt);
  void erase(std::uint64_t number);
  void publish();

  Pipeline& pipeline_;
  std::map<std::uint64_t, Shunt> shunts_;  // by their number in a ShuntSet
  ShuntSet sorted_;
  Time next_expiry_ = never;
};

}  // namespace ringpipe
