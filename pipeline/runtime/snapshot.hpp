// Every counter at about one moment.
#pragma once

#include <array>
#include <map>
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
    bool draining = false;
    std::optional<ringpipe::Port::Recording> recording{};
    std::uint64_t peers = 0, flows = 0, shed = 0;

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
  std::array<Drops, stage_names.size()> dropped{};
  std::array<std::uint64_t, content_names.size()> parsed{};
  std::array<std::uint64_t, wrapper_count> wrapped{};
  std::map<std::string, std::uint64_t> opaque;  // by the ethertype at which the parser stopped
  std::array<std::uint64_t, Reassembler::result_names.size()> reassembly{};
  std::uint64_t buffers_in_use = 0, buffers_capacity = 0;
  std::uint64_t control_messages = 0, reloads_succeeded = 0, reloads_failed = 0;
  bool last_reload_failed = false;
  std::vector<Port> ports;
  std::vector<Rule> rules;
  std::vector<Ring> rings;
  std::vector<Lcore> lcores;
  std::array<std::uint64_t, LatencyHistogram::bounds.size() + 1> latency_counts{};
  Time latency_sum = 0;

  [[nodiscard]] std::uint64_t dropped_for(std::size_t reason) const {
    return dropped[0][reason] + dropped[1][reason] + dropped[2][reason];
  }
};

}  // namespace ringpipe
