#include "pipeline/runtime/eal.hpp"

#include <algorithm>

#include <fmt/format.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>
#include <rte_mbuf_dyn.h>

#include "config/text.hpp"
#include "pipeline/plan/memory.hpp"
#include "pipeline/plan/pool_size.hpp"
#include "pipeline/runtime/host.hpp"
#include "pipeline/runtime/pool.hpp"
#include "pipeline/runtime/quick_start.hpp"
#include "stages/base/log.hpp"
#include "stages/packet/packet.hpp"

namespace ringpipe {
namespace {

// "--log-level" of "--log-level=3", and "-m" of "-m512".
std::string_view option_name(std::string_view argument) {
  return argument.substr(0, argument.starts_with("--") ? argument.find('=') : 2);
}

// Whether the user's arguments set what this one of ringpipe's does.
bool is_replaced(const config::Config& config, std::string_view own) {
  const std::string_view name = option_name(own);
  return std::ranges::any_of(config.eal, [&](const std::string& argument) {
    const std::string_view given = option_name(argument);
    return given == name || (name == "--lcores" && (given == "-l" || given == "-c")) ||
           (name == "--no-telemetry" && given == "--telemetry");
  });
}

// Whether they name this port's device themselves, after --vdev or -a.
bool names_device(const config::Config& config, const config::Port& port) {
  return std::ranges::any_of(config.eal, [&](std::string_view argument) {
    if (argument.starts_with("--")) argument.remove_prefix(argument.find('=') + 1);
    return argument.substr(0, argument.find(',')) == port.target;
  });
}

bool user_gave(const config::Config& config, std::initializer_list<std::string_view> options) {
  return std::any_of(config.eal.begin(), config.eal.end(), [&](const std::string& argument) {
    return std::any_of(options.begin(), options.end(),
                       [&](auto option) { return argument.starts_with(option); });
  });
}

ssize_t forward_log(void* /*cookie*/, const char* text, std::size_t size) {
  const std::string_view message = config::trim({text, size});
  // DPDK warns of what does not matter here, such as a runtime folder that it will not use.
  const bool serious = rte_log_cur_msg_loglevel() <= static_cast<int>(RTE_LOG_ERR);
  const bool harmless = message.find("/dpdk") != std::string_view::npos &&
                        message.find("creating") != std::string_view::npos;
  if (!message.empty())
    log::write(serious && !harmless ? log::Level::warning : log::Level::debug,
               fmt::format("DPDK: {}", message));
  return static_cast<ssize_t>(size);
}

void check_host(const config::Config& config, const Plan& plan) {
  constexpr std::size_t for_devices_and_rules = std::size_t{32} << 20;
  for (const config::Port& port : config.ports) {
    if (port.kind == "pci") host::require_bound_nic(port);
  }
  for (const config::Port& port : config.ports) {
    if (port.needs_dma && !user_gave(config, {"--no-huge"})) {
      host::require_huge_pages(
          port, pool_bytes(plan.buffers, plan.carries_headers) + for_devices_and_rules);
    }
  }
}

// Registers ringpipe's mbuf flags with DPDK, so that no driver takes the same bits.
void reserve_flags() {
  for (std::uint64_t flag = own_flags; flag != 0; flag &= flag - 1) {
    rte_mbuf_dynflag name{};
    fmt::format("ringpipe_{}", std::countr_zero(flag)).copy(name.name, sizeof name.name - 1);
    if (rte_mbuf_dynflag_register_bitnum(&name, std::countr_zero(flag)) < 0) {
      throw std::runtime_error("a driver has taken a packet flag that ringpipe needs");
    }
  }
}

}  // namespace

bool uses_eal_memory(const config::Config& config) {
  return user_gave(config, {"--huge-", "--socket-mem", "--socket-limit", "--in-memory",
                            "--legacy-mem", "--single-file"}) ||
         std::any_of(config.ports.begin(), config.ports.end(),
                     [](const config::Port& port) { return port.needs_dma; });
}

std::vector<std::string> eal_arguments(const config::Config& config, const Plan& plan) {
  std::string lcores = fmt::format("0@({})", fmt::join(plan.control_cpus, ","));
  for (std::size_t i = 0; i < plan.lcores.size(); ++i)
    lcores += fmt::format(",{}@{}", i + 1, plan.lcores[i].cpu.value_or(0));
  std::vector<std::string> arguments{"ringpipe"};
  const auto add = [&](const std::vector<std::string>& option) {
    if (!is_replaced(config, option.front()))
      arguments.insert(arguments.end(), option.begin(), option.end());
  };
  add({"--lcores", lcores});
  add({"--main-lcore=0"});
  add({"--no-telemetry"});
  add({"--force-max-simd-bitwidth=512"});
  add({log::enabled(log::Level::debug) ? "--log-level=info" : "--log-level=warning"});
  if (!uses_eal_memory(config) || user_gave(config, {"--no-huge"})) {
    add({"--no-huge"});
    add({"--no-shconf"});
    // Devices and the pool's list of free buffers use this memory. Only what they touch is ever
    // resident, but a large one starts slowly.
    const std::size_t for_pool = Pool::free_list_bytes(plan.buffers) >> 20;
    add({"-m", std::to_string(for_pool + (drives_devices(config) ? 1024 : 16))});
  } else if (!user_gave(config, {"--huge-", "--legacy-mem"})) {
    add({"--in-memory"});
  }
  bool has_pci = user_gave(config, {"-a", "--allow"});
  for (const config::Port& port : config.ports) {
    if (!names_device(config, port))
      arguments.insert(arguments.end(), port.eal_arguments.begin(), port.eal_arguments.end());
    has_pci = has_pci || port.kind == "pci";
  }
  if (!has_pci) add({"--no-pci"});
  arguments.insert(arguments.end(), config.eal.begin(), config.eal.end());
  return arguments;
}

Eal::Eal(const config::Config& config, const Plan& plan) : arguments_(eal_arguments(config, plan)) {
  check_host(config, plan);
  const std::string command =
      fmt::format("{}", fmt::join(arguments_.begin() + 1, arguments_.end(), " "));
  log::debug("EAL arguments: {}", command);
  rte_openlog_stream(fopencookie(nullptr, "w", {nullptr, forward_log, nullptr, nullptr}));
  std::vector<char*> pointers;
  for (std::string& argument : arguments_) pointers.push_back(argument.data());
  pointers.push_back(nullptr);
#if RINGPIPE_QUICK_START
  std::optional<QuickStart> quick_start;
  if (starts_quickly(config)) quick_start.emplace();
#endif
  if (rte_eal_init(static_cast<int>(arguments_.size()), pointers.data()) < 0) {
    throw std::runtime_error(fmt::format("DPDK did not start ({}) with the arguments {}",
                                         rte_strerror(rte_errno), command));
  }
  reserve_flags();
}

Eal::~Eal() { rte_eal_cleanup(); }

}  // namespace ringpipe
