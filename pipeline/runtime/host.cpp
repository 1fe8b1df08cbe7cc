#include "pipeline/runtime/host.hpp"

#include <filesystem>
#include <fstream>

#include <linux/capability.h>
#include <malloc.h>
#include <sched.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include <fmt/core.h>

#include "config/loader.hpp"
#include "stages/base/descriptor.hpp"

namespace ringpipe::host {
namespace {

namespace fs = std::filesystem;

// 0 if there is none, as for "max".
double number_in(const std::string& file, int position = 0) {
  std::ifstream stream{file};
  double number = 0;
  for (int i = 0; i <= position; ++i) stream >> number;
  return stream ? number : 0;
}

// The least limit that the process's cgroup, of either version, or any ancestor sets. `limit_of`
// reads one from a group's directory, or gives 0. In a container the root is the group itself.
template <typename LimitOf>
std::optional<double> least_limit(const std::string& controller, LimitOf limit_of) {
  std::optional<double> least;
  std::ifstream groups{"/proc/self/cgroup"};
  for (std::string line; std::getline(groups, line);) {
    const std::size_t first = line.find(':'), last = line.find(':', first + 1);
    const std::string controllers = "," + line.substr(first + 1, last - first - 1) + ",";
    const bool unified = line.starts_with("0::");
    if (!unified && controllers.find("," + controller + ",") == std::string::npos) continue;
    const std::string root = "/sys/fs/cgroup/" + (unified ? "" : controller);
    for (std::string group = line.substr(last + 1);; group.resize(group.rfind('/'))) {
      const double limit = limit_of(root + group + "/");
      if (limit > 0) least = std::min(least.value_or(limit), limit);
      if (group.find('/') == std::string::npos) break;
    }
  }
  return least;
}

// What a NIC that is bound rightly may still lack, or nothing.
std::string missing_for(const fs::path& device, const std::string& driver) {
  std::error_code none;
  if (driver.starts_with("mlx") && !fs::exists("/dev/infiniband", none)) {
    return "needs /dev/infiniband; run \"modprobe ib_uverbs mlx5_ib\", and pass that folder to a "
           "container";
  }
  const fs::path group = "/dev/vfio" / fs::read_symlink(device / "iommu_group", none).filename();
  if (driver == "vfio-pci" && access(group.c_str(), R_OK | W_OK) != 0 && errno == EACCES) {
    return fmt::format(
        "needs {}, which this user may not open; change its owner, or for a pod set "
        "device_ownership_from_security_context in the container runtime",
        group.native());
  }
  return {};
}

}  // namespace

std::vector<unsigned> allowed_cpus() {
  cpu_set_t set;
  if (sched_getaffinity(0, sizeof set, &set) != 0)
    throw_system_error("cannot read the CPU affinity");
  std::vector<unsigned> cpus;
  for (unsigned cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    if (CPU_ISSET(cpu, &set)) cpus.push_back(cpu);
  }
  return cpus;
}

std::optional<double> cpu_quota() {
  return least_limit("cpu", [](const std::string& group) {
    const double unified = number_in(group + "cpu.max"),
                 legacy = number_in(group + "cpu.cfs_quota_us");
    if (unified > 0) return unified / number_in(group + "cpu.max", 1);
    return legacy > 0 ? legacy / number_in(group + "cpu.cfs_period_us") : 0;
  });
}

std::optional<double> memory_limit() {
  return least_limit("memory", [](const std::string& group) {
    return std::max(number_in(group + "memory.max"), number_in(group + "memory.limit_in_bytes"));
  });
}

void raise_capabilities() {
  __user_cap_header_struct process{_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  if (syscall(SYS_capget, &process, sets.data()) != 0) return;
  for (__user_cap_data_struct& set : sets) set.effective = set.permitted;
  syscall(SYS_capset, &process, sets.data());
}

void return_large_blocks() {
  constexpr int least_size = 128 << 10;
  mallopt(M_MMAP_THRESHOLD, least_size);  // NOLINT(concurrency-mt-unsafe): no thread runs yet
}

void raise_descriptor_limit() {
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

void require_bound_nic(const config::Port& port) {
  const fs::path device = fs::path{"/sys/bus/pci/devices"} / port.target;
  std::error_code none;
  if (!fs::exists(device, none)) {
    throw std::runtime_error(
        fmt::format("{}: there is no PCI device {}; list the NICs with: dpdk-devbind.py --status",
                    describe(port), port.target));
  }
  const std::string driver = fs::read_symlink(device / "driver", none).filename();
  // NVIDIA's and Microsoft's NICs stay with their kernel drivers.
  for (const std::string_view usable :
       {"vfio-pci", "uio_pci_generic", "igb_uio", "mlx4_core", "mlx5_core", "mana"}) {
    if (driver != usable) continue;
    const std::string missing = missing_for(device, driver);
    if (missing.empty()) return;
    throw std::runtime_error(fmt::format("{}: {} {}", describe(port), port.target, missing));
  }
  throw std::runtime_error(fmt::format(
      "{}: {} is {}; give it to DPDK with: modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci {}",
      describe(port), port.target,
      driver.empty() ? "bound to no driver" : "still bound to the kernel's " + driver,
      port.target));
}

void require_huge_pages(const config::Port& port, std::size_t bytes) {
  double free = 0;
  for (const int kilobytes : {2048, 1048576}) {
    free += number_in(
                fmt::format("/sys/kernel/mm/hugepages/hugepages-{}kB/free_hugepages", kilobytes)) *
            kilobytes * 1024;
  }
  if (free >= static_cast<double>(bytes)) return;
  const auto reserved = static_cast<std::size_t>(number_in("/proc/sys/vm/nr_hugepages"));
  throw std::runtime_error(
      fmt::format("{} needs {} MiB of huge pages, and {} MiB are free; reserve them with: sysctl "
                  "vm.nr_hugepages={}",
                  describe(port), bytes >> 20, static_cast<std::size_t>(free) >> 20,
                  reserved + (bytes >> 21) + 1));
}

}  // namespace ringpipe::host
