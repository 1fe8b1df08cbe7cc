// The ports of a run, which reloads add and remove, and the state of each. The control thread
// changes it; another thread reads it under `lock`.
#pragma once

#include <mutex>
#include <set>

#include "pipeline/plan/plan.hpp"
#include "pipeline/status/snapshot.hpp"
#include "stages/base/output_states.hpp"
#include "stages/ports/probe.hpp"
#include "stages/rings/ring_writer.hpp"
#include "stages/tx_stage.hpp"

namespace ringpipe {

struct OpenPort;

// What ports have counted that are no longer open.
struct PortTotals {
  Port::Stats received, sent;
  std::uint64_t missed = 0;
  Snapshot::Drops lost{};

  static PortTotals of(const OpenPort& open);
  PortTotals& operator+=(const PortTotals& more);
};

// A port, with its sources and the rings that feed it. Stages borrow those.
struct OpenPort {
  struct Queue {
    Queue(Plan::Ring its_plan, std::size_t size)
        : plan(std::move(its_plan)), ring(size, plan.shared()) {}

    Plan::Ring plan;
    PacketRing ring;
    std::unique_ptr<TxQueue> tx;
    std::deque<RingWriter> writers;  // which parse stages borrow
  };

  // What is on its way to the port's sensor.
  struct Queued {
    std::uint64_t packets;       // in its rings, TX stages and own buffers
    std::uint64_t kernel_bytes;  // of packets that count as sent
  };

  explicit OpenPort(config::Port its_config) : config(std::move(its_config)) {}

  [[nodiscard]] config::PortSet bit() const { return config::port_bit(port->id()); }
  [[nodiscard]] Queued queued() const;

  const config::Port config;
  std::unique_ptr<Port> port;
  std::vector<std::unique_ptr<Source>> sources;  // by receive queue
  std::deque<Queue> queues;
  std::optional<Probe> probe;
  PortTotals earlier;              // of the ports that had its name before a reload changed them
  bool is_asked_to_drain = false;  // by the command
  std::atomic<bool> is_set_to_drain{false};  // by the configuration

  [[nodiscard]] bool is_draining() const { return is_asked_to_drain || is_set_to_drain; }
  PortState state = config.probe ? PortState::probe_pending : PortState::up;
  std::string cause, slow_peers;
};

class PortTable {
 public:
  using Ports = std::vector<std::unique_ptr<OpenPort>>;

  // In the order of their ids.
  [[nodiscard]] auto begin() const { return open_.begin(); }
  [[nodiscard]] auto end() const { return open_.end(); }
  [[nodiscard]] const Ports& all() const { return open_; }
  [[nodiscard]] OpenPort* find(config::PortId id) const;

  // Under the lock. Takes `added` in place of `removed`, and returns those. They are counted until
  // `forget`.
  std::vector<OpenPort*> replace(config::PortSet removed, Ports added);
  // Stops and closes a removed port that no lcore has.
  void forget(OpenPort& removed);
  // Takes over its probes and its groups of balanced ports, and tells each port its settings.
  void follow(const config::Config& config, SharedState& state);
  // Gives new probes a moment to answer, so that a healthy pool's first flows are spread as later
  // ones are, and do not all go to the sensor that answers first.
  static void await_pending_probes(const Ports& ports, const config::Config& config);
  // From a reload's switch until `replace`, `balance` takes these new ports for down.
  void expect(config::PortSet ports);
  void set_draining(OpenPort& output, bool is_draining);

  // These call the function of the same name on every port and probe.
  void maintain();
  void handle_events();
  void prepare(Wait& wait) const;
  void stop(const std::function<void()>& after_each);

  [[nodiscard]] const OutputStates& states() const { return states_; }

  [[nodiscard]] std::unique_lock<std::mutex> lock() const { return std::unique_lock{mutex_}; }
  // In this order, with the stages' counters read between the last two.
  void read_sent(Snapshot& snapshot) const;
  void read_lost(Snapshot& snapshot) const;
  void read_received(Snapshot& snapshot) const;

 private:
  void update_states();
  [[nodiscard]] PortTotals totals_of(config::PortId id) const;
  [[nodiscard]] PortTotals totals_of_removed() const;

  mutable std::mutex mutex_;
  Ports open_, leaving_;
  std::set<config::PortSet> groups_;
  OutputStates states_;
  config::PortSet expected_ = 0;
  bool is_file_job_ = false;
  // The totals keep what removed ports had counted, so that the books still balance.
  PortTotals removed_;
  std::uint64_t copied_ = 0;
  Snapshot::Drops lost_{};
};

}  // namespace ringpipe
