#include "pipeline/plan/memory.hpp"

#include <set>

#include <fmt/core.h>

#include "pipeline/plan/pool_size.hpp"
#include "stages/actions/action.hpp"
#include "stages/base/huge_memory.hpp"
#include "stages/rings/flow_homes.hpp"

namespace ringpipe {
namespace {

// The figures here are measured, and rounded up. A test holds their sum to the running process.
constexpr std::size_t mebibyte = std::size_t{1} << 20;
constexpr std::size_t program = 24 * mebibyte;
constexpr std::size_t drivers = 20 * mebibyte;  // DPDK loads all that are installed
constexpr std::size_t per_device = 8 * mebibyte;
constexpr std::size_t per_lcore = 4 * mebibyte;
constexpr std::size_t per_port = mebibyte / 4;
constexpr std::size_t per_tx_queue = 3 * mebibyte / 8;
constexpr std::size_t classifier = 8 * mebibyte;
constexpr std::size_t per_rule = 10 << 10;
constexpr std::size_t per_address = 48;
constexpr std::size_t per_name = 96;
constexpr std::size_t per_label = 400;

void add_flows(const Plan& plan, const config::Config& config, const config::Flows& flows,
               std::vector<MemoryUse>& uses) {
  using Effects = config::Action::Effects;
  constexpr std::size_t rounding = 4 * HugeMemory::page_size;  // of a table's arrays
  const std::size_t stages = plan.parse_stages;
  uses.push_back({fmt::format("a table of {} flows", flows.capacity),
                  stages * FlowTable::bytes_for(plan.flows_per_stage)});
  const auto add_per_flow = [&](bool is_used, const char* name, std::size_t bytes) {
    if (is_used)
      uses.push_back({name, stages * (plan.flows_per_stage * bytes + HugeMemory::page_size)});
  };
  add_per_flow(config.has(&Effects::cuts_flows), "the flows' Community IDs, for shunts",
               sizeof(std::uint64_t));
  add_per_flow(config.follows_streams(), "the flows' handshakes and sequence numbers",
               sizeof(FlowStream));
  // A flow's own four tallies hold what one output gets and loses.
  const auto needs_tallies = [](const config::Rule& rule) {
    return !rule.actions.empty() || rule.continues || rule.forward.size() > 1;
  };
  add_per_flow(plan.flows_per_stage > 1 << 16 && (plan.when_full == config::WhenFull::shed ||
                                                  std::ranges::any_of(config.rules, needs_tallies)),
               "the flows' further counts", sizeof(Tallies::Own));
  add_per_flow(flows.separate.any(), "the flows' VLANs and VNIs", sizeof(NetworkId));
  add_per_flow(std::ranges::any_of(config.ports, &config::Port::reads_interfaces),
               "the flows' interfaces", sizeof(InterfaceNames::Number));
  const auto brings_times = [](const config::Port& port) {
    return port.is_read && (port.is_file || port.stream_endpoint);
  };
  add_per_flow(!config.reads_only_files() && std::ranges::any_of(config.ports, brings_times),
               "the times of flows from captures", 2 * sizeof(Time));
  uses.push_back(
      {"server names, and ClientHellos that are not whole yet",
       stages * (NameStore::bytes_for(plan.flows_per_stage) + HelloCollector::bytes() + rounding)});
  if (plan.spread_ports != 0)
    uses.push_back({"which lcore has each flow", FlowHomes::bytes_for(flows.capacity)});
  const std::size_t outlets = (flows.log.empty() ? 0 : 1) + (flows.ipfix ? 1 : 0);
  if (outlets != 0)
    uses.push_back(
        {"records on their way out", outlets * stages * RecordFeed::capacity * sizeof(FlowRecord)});
}

std::size_t rules_memory(const config::Config& config) {
  std::set<const void*> lists;
  std::size_t bytes = config.rules.size() * per_rule + (config.rules.size() > 2 ? classifier : 0);
  for (const config::Rule& rule : config.rules) {
    for (const config::NameList& list : rule.match.server_names) {
      if (lists.insert(list.get()).second) bytes += list->size() * per_name;
    }
    for (const config::FlowMatch* flow : {&rule.match.outer, &rule.match.inner}) {
      for (const config::AddressList& list : {flow->src, flow->dst, flow->host}) {
        if (list && lists.insert(list.get()).second) bytes += list->size() * per_address;
      }
    }
  }
  return bytes;
}

}  // namespace

bool drives_devices(const config::Config& config) {
  return !config.eal.empty() || std::ranges::any_of(config.ports, [](const config::Port& port) {
    return !port.eal_arguments.empty();
  });
}

bool starts_quickly(const config::Config& config) {
  return RINGPIPE_QUICK_START != 0 && config.reads_only_files() && !drives_devices(config) &&
         !config.listen && config.control_socket.empty();
}

std::size_t total_mebibytes(const std::vector<MemoryUse>& uses) {
  std::size_t total = 0;
  for (const MemoryUse& use : uses) total += use.mebibytes();
  return total;
}

std::vector<MemoryUse> memory_uses(const Plan& plan, const config::Config& config) {
  const bool live = !config.reads_only_files();
  std::size_t own = program + plan.lcores.size() * per_lcore + config.ports.size() * per_port +
                    (starts_quickly(config) ? 0 : drivers);
  std::vector<MemoryUse> uses{
      {"packet buffers", pool_bytes(plan.buffers, plan.carries_headers) + HugeMemory::page_size}};
  for (const config::Port& port : config.ports) {
    if (!port.eal_arguments.empty()) own += per_device;
    if (port.is_read && port.memory_as_input != 0)
      uses.push_back({(port.tunnel_port != 0 ? "receive buffers of " : "the kernel's rings for ") +
                          describe(port),
                      port.memory_as_input});
    if ((port.is_file ? live : !port.is_read) && port.memory_as_live_port != 0)
      uses.push_back({(port.is_read ? "read buffers of " : "write buffers of ") + describe(port),
                      port.memory_as_live_port});
  }
  for (const unsigned queues : plan.tx_queues_by_port) own += queues * per_tx_queue;
  if (config.reassemble) uses.push_back({"reassembly", plan.parse_stages * 3 * mebibyte});
  if (config.flows) add_flows(plan, config, *config.flows, uses);
  std::set<std::string> actions;
  const std::size_t owners = plan.stages_own_conversations() ? plan.parse_stages : 1;
  for (const config::Rule& rule : config.rules) {
    for (const config::Action& action : rule.actions) {
      const std::size_t bytes = owners * ActionKind::named(action.kind).syntax.memory;
      if (bytes != 0 && actions.insert(action.kind).second) uses.push_back({action.kind, bytes});
    }
  }
  // A label stays for a while after it has changed, for the flows that began before.
  if (config.names) uses.push_back({"names", 16 * mebibyte + config.names->size() * per_label});
  uses.push_back({"rules", rules_memory(config)});
  uses.push_back({"the program and its libraries", own});
  return uses;
}

}  // namespace ringpipe
