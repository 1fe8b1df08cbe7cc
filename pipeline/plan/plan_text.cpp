#include <fmt/format.h>

#include "config/text.hpp"
#include "pipeline/plan/memory.hpp"
#include "pipeline/plan/pool_size.hpp"

namespace ringpipe {
namespace {

std::string describe_memory(const std::vector<MemoryUse>& uses) {
  std::string parts;
  for (const MemoryUse& use : uses) parts += fmt::format("{:>12}  {}\n", use.mebibytes(), use.what);
  return fmt::format("memory: {} MiB in all, of which\n{}", total_mebibytes(uses), parts);
}

}  // namespace

std::string describe(const Plan& plan, const config::Config& config) {
  using config::printable;
  std::string text = "ports\n";
  for (const config::Port& port : config.ports) {
    text += fmt::format("  {:<16} {}{}{}{}\n", printable(port.name), port.kind,
                        port.target.empty() ? "" : " ", printable(port.target),
                        port.is_read ? " (input)" : "");
  }
  text += "lcores\n";
  for (std::size_t index = 0; index < plan.lcores.size(); ++index) {
    const Plan::Lcore& lcore = plan.lcores[index];
    std::vector<std::string> inputs;
    for (const Plan::Queue& queue : lcore.inputs) {
      const config::Port& port = config.ports[queue.port];
      inputs.push_back(printable(port.name) +
                       (port.queues > 1 ? fmt::format(":{}", queue.index) : ""));
    }
    text += fmt::format("  lcore {} on CPU {}: {}{}{}\n", index, lcore.cpu.value_or(0),
                        fmt::join(stage_names(lcore), ", "), inputs.empty() ? "" : "; reads ",
                        fmt::join(inputs, ", "));
  }
  text += "rings\n";
  for (const Plan::Ring& ring : plan.rings) {
    text +=
        fmt::format("  {:<16} {} of {}, from lcore {} to {}\n", printable(ring.name), ring.kind(),
                    config.ring_size, fmt::join(ring.writers, ","), fmt::join(ring.readers, ","));
  }
  if (!config.list_files.empty()) text += "lists\n";
  for (const config::ListFile& list : config.list_files)
    text += fmt::format("  {}: {} {}\n", printable(list.path), list.entries,
                        list.entries == 1 ? "entry" : "entries");
  constexpr std::array dispatches{"local", "hash", "shared"};
  constexpr std::array policies{"drop", "wait", "shed"};
  return text +
         fmt::format("rules: {}\ndispatch: {}\nwhen_full: {}\nidle: {}\nbuffers: {} ({} MiB)\n",
                     config.rules.size(), dispatches.at(static_cast<std::size_t>(plan.dispatch)),
                     policies.at(static_cast<std::size_t>(plan.when_full)),
                     config.idle == config::Idle::spin ? "spin" : "sleep", plan.buffers,
                     pool_bytes(plan.buffers, plan.carries_headers) >> 20) +
         describe_memory(memory_uses(plan, config));
}

}  // namespace ringpipe
