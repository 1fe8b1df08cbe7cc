// Which stages, lcores, rings and buffers a configuration needs: a pure function of it and of the
// CPUs that the process may use.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "config/model.hpp"

namespace ringpipe {

struct Plan {
  struct Ring {
    std::string name;
    std::vector<std::size_t> writers{}, readers{};  // lcores

    [[nodiscard]] bool shared() const { return writers.size() > 1 || readers.size() > 1; }
    [[nodiscard]] std::string_view kind() const { return shared() ? "mpmc" : "spsc"; }
  };
  struct Queue {
    config::PortId port;
    unsigned index;

    bool operator==(const Queue&) const = default;
  };
  // A ring, and the transmit queue that it feeds.
  struct TxQueue {
    Queue queue;
    std::size_t ring;
  };
  struct Lcore : config::Lcore {
    std::vector<Queue> inputs{};
    std::vector<std::size_t> rx_rings{};
    std::size_t parse_ring = 0;
    std::vector<TxQueue> parse_outputs{};
    std::vector<TxQueue> tx_queues{};
    bool shares_cpu = false;
  };

  std::vector<Lcore> lcores{};
  std::vector<Ring> rings{};
  std::vector<unsigned> tx_queues_by_port{};
  config::Dispatch dispatch{};
  config::WhenFull when_full{};
  // The inputs that are read in the order of their packets' arrival. An inline port is not one:
  // what answers a packet there cannot come before that has been forwarded.
  config::PortSet merged_ports = 0;
  // `dispatch: hash` goes by the address pair, and not the five-tuple, where a `balance` does. Such
  // a sensor relates a pair's flows to one another, as FTP's, so it needs them all in order.
  bool steers_by_addresses = false;
  // The inputs whose queues are read by several lcores, if each of those may keep the flows that it
  // sees first.
  config::PortSet spread_ports = 0;
  bool may_steer = false;        // now, or after some reload
  bool carries_headers = false;  // each buffer has room for its packet's Headers
  std::size_t flows_per_stage = 0;
  std::size_t parse_stages = 0;
  std::size_t buffers = 0;
  std::vector<unsigned> allowed_cpus{};
  std::vector<unsigned> control_cpus{};  // those that no lcore has, or else all
  std::vector<std::string> warnings{};

  [[nodiscard]] bool steers() const {
    return parse_stages > 1 && dispatch == config::Dispatch::hash;
  }
  [[nodiscard]] bool stages_own_conversations() const {
    return parse_stages == 1 || dispatch == config::Dispatch::hash;
  }
  // Whether every packet stays on the lcore that received it.
  [[nodiscard]] bool is_run_to_completion() const {
    return std::ranges::all_of(
        rings, [](const Ring& ring) { return !ring.shared() && ring.writers == ring.readers; });
  }
};

// For a reload, `lcore_count` is how many run; it holds if the configuration names none. Throws
// config::Error.
Plan make_plan(const config::Config& config, const std::vector<unsigned>& allowed_cpus,
               std::optional<std::size_t> lcore_count = std::nullopt);

// Returns the plan as the text that `check` prints.
std::string describe(const Plan& plan, const config::Config& config);

std::vector<std::string_view> stage_names(const config::Lcore& lcore);

}  // namespace ringpipe
