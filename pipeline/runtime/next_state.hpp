// All that a configuration needs beyond what already runs, built whole before anything changes.
// Until the pipeline switches to it, destroying it leaves nothing behind. Afterwards it holds what
// was replaced, until that is freed.
#pragma once

#include "pipeline/runtime/flow_keeper.hpp"
#include "pipeline/runtime/pool.hpp"
#include "pipeline/runtime/port_table.hpp"

namespace ringpipe {

struct NextState {
  NextState(config::Config its_config, Plan its_plan)
      : config(std::move(its_config)), plan(std::move(its_plan)) {}

  config::Config config;  // its ports are numbered as the running ones are
  Plan plan;
  std::vector<std::string> warnings;

  // A port that has changed is both removed and added, under one id.
  config::PortSet removed = 0, added = 0;
  config::PortSet renamed = 0;     // retired ids that other ports now take
  config::PortSet successors = 0;  // added ports that must wait until a removed one has closed
  PortTable::Ports opened;

  std::shared_ptr<const RuleTable> rules;
  std::unique_ptr<FlowKeeper> flows;  // only if the run has had none
  Pool::Growth growth;
  bool rewires = false;                               // the inputs or the steering change
  std::deque<PacketRing> parse_rings;                 // only then
  std::vector<std::shared_ptr<LcoreChange>> changes;  // by lcore
};

}  // namespace ringpipe
