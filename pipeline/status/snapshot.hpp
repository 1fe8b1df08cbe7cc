// Every counter at about one moment.
#pragma once

#include <array>
#include <map>
#include <memory>
#include <numeric>
#include <string>
#include <vector>

#include "stages/base/drop_reason.hpp"
#include "stages/base/latency.hpp"
#include "stages/flows/flow_table.hpp"
#include "stages/packet/reassembler.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

// Where several hold, the first of these after `up`.
enum class PortState {
  up,
  link_down,
  failed,
  probe_failed,
  probe_overruled,
  probe_pending,
  stalled,
  draining
};
inline constexpr std::array<std::string_view, 8> port_state_names{
    "up",      "link_down", "failed", "probe_failed", "probe_overruled", "probe_pending",
    "stalled", "draining"};

struct Recent;

struct Snapshot {
  using Drops = std::array<std::uint64_t, drop_reasons.size()>;
  static constexpr std::array<std::string_view, 3> stage_names{"rx", "parse", "tx"};

  struct Port {
    config::PortId id = 0;
    std::string name{}, kind{};
    bool is_read = false, up = false;
    std::uint64_t received = 0, received_bytes = 0, sent = 0, sent_bytes = 0, missed = 0;
    std::uint64_t receive_errors = 0, reopened = 0;
    bool deaf = false;
    PortState state = PortState::up;
    std::string cause{};
    bool draining = false, is_set_to_drain = false;
    std::optional<ringpipe::Port::Recording> recording{};
    std::optional<ringpipe::Port::Watching> watching{};
    std::uint64_t peers = 0, flows = 0, shed = 0;
    Drops lost{};  // by reason, of the packets that the rules sent to it
    std::string last_error{}, slow_peers{};
    bool is_output = false;    // some rule sends to it
    bool is_replaced = false;  // all those rules balance, and give its new flows to other ports
    config::PortSet pool = 0;  // itself, and the outputs with which it shares traffic by `balance`

    [[nodiscard]] std::uint64_t all_lost() const {
      return std::accumulate(lost.begin(), lost.end(), std::uint64_t{0});
    }

    // How far back its recording goes.
    [[nodiscard]] double recorded_seconds() const {
      const Time now = wall_time();
      return recording && recording->oldest != 0
                 ? in_seconds(now - std::min(now, recording->oldest))
                 : 0;
    }
    [[nodiscard]] std::string state_name() const {
      return std::string{port_state_names[static_cast<std::size_t>(state)]};
    }
  };
  struct Rule {
    std::string name;
    std::uint64_t packets = 0, bytes = 0;
    std::size_t identity = 0;    // outlives a reload, which the name of an unnamed rule may not
    std::string_view verdict{};  // "forward", "balance", "drop", or empty if it only counts
    config::PortSet outputs = 0;
    bool continues = false;
  };
  struct Ring {
    std::string name;
    std::string_view kind;
    std::uint64_t capacity, occupancy, high_watermark, enqueued, dequeued, dropped;
    std::vector<std::size_t> writers, readers;
    std::string port{};  // that it feeds, if any
  };
  struct Lcore {
    unsigned cpu;
    std::vector<std::string_view> stages;
    std::vector<std::string> inputs;
    double busy_seconds;
  };

  struct Flows : FlowCounters {
    struct Records {
      std::string_view to;
      std::uint64_t written = 0, lost = 0;
      std::uint64_t overflowed = 0;  // part of `lost`: they came faster than they could be written
    };

    std::uint64_t capacity = 0;  // 0 without a table
    std::uint64_t active = 0, shunts = 0;
    std::array<Records, 2> records{{{"log"}, {"ipfix"}}};
  };

  Flows flows;
  double seconds = 0;
  std::uint64_t received = 0, copied = 0, sent = 0, in_flight = 0;
  std::uint64_t sent_to_removed_ports = 0;      // part of `sent`
  std::uint64_t received_by_removed_ports = 0;  // part of `received`
  Drops lost_by_removed_ports{};                // part of `dropped`
  std::array<Drops, stage_names.size()> dropped{};
  std::array<std::uint64_t, content_names.size()> parsed{};
  std::array<std::uint64_t, wrapper_count> wrapped{};
  std::map<std::string, std::uint64_t> opaque;  // by the ethertype at which the parser stopped
  std::array<std::uint64_t, Reassembler::result_names.size()> reassembly{};
  std::uint64_t buffers_in_use = 0, buffers_capacity = 0;
  std::uint64_t control_messages = 0, reloads_succeeded = 0, reloads_failed = 0;
  bool last_reload_failed = false;
  bool is_file_job = false, waits_when_full = false, shows_flows = false;
  std::string control_socket;  // empty without one
  std::optional<std::size_t> stuck_lcore;
  std::shared_ptr<const Recent> recent;  // what the daemon remembers of the time before
  std::vector<Port> ports;
  std::vector<Rule> rules;
  std::vector<Ring> rings;
  std::vector<Lcore> lcores;
  std::array<std::uint64_t, LatencyHistogram::bounds.size() + 1> latency_counts{};
  Time latency_sum = 0;

  [[nodiscard]] std::uint64_t dropped_for(std::size_t reason) const {
    return dropped[0][reason] + dropped[1][reason] + dropped[2][reason];
  }
  [[nodiscard]] std::uint64_t dropped_on_purpose() const { return dropped_if(true); }
  [[nodiscard]] std::uint64_t lost() const { return dropped_if(false); }
  [[nodiscard]] std::uint64_t missed() const {
    std::uint64_t all = 0;
    for (const Port& port : ports) all += port.missed;
    return all;
  }

 private:
  [[nodiscard]] std::uint64_t dropped_if(bool on_purpose) const {
    std::uint64_t all = 0;
    for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason)
      all += drop_reasons[reason].on_purpose() == on_purpose ? dropped_for(reason) : 0;
    return all;
  }
};

}  // namespace ringpipe
