// The flows that are cut off by request, each until its time is up.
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
  };

  explicit ShuntList(Pipeline& pipeline) : pipeline_(pipeline) {}

  // These return once every lcore obeys, and throw std::runtime_error.
  // `add` says whether the flow is live, and refuses a shunt that no rule would obey.
  bool add(const CommunityId& id, Time duration);
  void remove(const CommunityId& id);
  void expire();

  [[nodiscard]] const std::map<std::uint64_t, Shunt>& all() const { return shunts_; }

 private:
  void publish();

  Pipeline& pipeline_;
  std::map<std::uint64_t, Shunt> shunts_;  // by their number in a ShuntSet
  ShuntSet sorted_;
  Time next_expiry_ = never;
};

}  // namespace ringpipe
