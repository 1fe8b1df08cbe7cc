// A plan, built and running. The control thread calls it, unless a function says otherwise.
#pragma once

#include <deque>

#include "pipeline/runtime/lcore.hpp"
#include "pipeline/runtime/next_state.hpp"
#include "pipeline/status/monitor.hpp"

namespace ringpipe {

// The largest flows, and what the commands that act on a flow need to be told.
struct ShownFlows {
  std::optional<std::vector<std::string>> records{};  // as JSON; none until they have been listed
  std::string recording{}, control_socket{};          // paths, or empty
  bool can_shunt = false;
};

class Pipeline {
 public:
  // Lets the control thread do its other work for at most this long, while a reload waits.
  using Serve = std::function<void(Time longest)>;

  // Needs the EAL. Opens every port, and changes no file. Throws std::runtime_error.
  Pipeline(const config::Config& config, const Plan& plan);
  Pipeline(const Pipeline&) = delete;
  Pipeline& operator=(const Pipeline&) = delete;
  ~Pipeline() { stop(); }

  void start();
  void drain();
  // Ends the lcores, drops what they still hold, and closes the ports.
  void stop();

  // A reload's two steps, of which each throws std::runtime_error and then has changed nothing. The
  // first can be slow, and may run on another thread while the control thread does anything but the
  // second. The ports of `fresh` are numbered as those of `config` are.
  [[nodiscard]] std::unique_ptr<NextState> prepare(config::Config fresh);
  // Returns warnings, once every stage has changed and the removed ports are closed.
  std::vector<std::string> switch_to(std::unique_ptr<NextState> next, const Serve& serve);
  // Throws config::Error, or std::runtime_error if the run has no flow table.
  void drain_output(const std::string& name, bool is_draining);
  // Throws config::Error.
  [[nodiscard]] OpenPort& port_named(const std::string& name) const;
  // With the error, if it failed.
  void count_reload(const std::optional<std::string>& error);
  // One list for each lcore.
  void replace_captures(const std::vector<CapturePoints::Feeds>& feeds);

  // These two throw std::runtime_error if the run has no flow table.
  void replace_shunts(const std::shared_ptr<const ShuntSet>& shunts);
  FlowKeeper& flows();
  [[nodiscard]] bool cuts_flows() const { return rules_->cuts_flows(); }

  // Twenty times a second.
  void maintain_ports();
  // When something that `prepare_ports` has named is ready.
  void handle_port_events();
  // Turns changes of the ports' states into events. After whatever may have changed one.
  void note_port_states();
  void prepare_ports(Wait& wait) const { ports_.prepare(wait); }
  void receive_reports();
  [[nodiscard]] int report_descriptor() const { return reports_.descriptor(); }

  // The one in force. Its ports are by id, and include those that are retired.
  [[nodiscard]] const config::Config& config() const { return config_; }
  [[nodiscard]] const PortNames& port_names() const { return names_; }
  [[nodiscard]] const Plan& plan() const { return plan_; }
  [[nodiscard]] bool inputs_ended() const {
    return std::ranges::none_of(lcores_, &Lcore::has_inputs);
  }
  // Every packet has left the stages, and the devices behind them.
  bool finished();
  [[nodiscard]] bool has_failed() const;
  [[nodiscard]] bool all_outputs_failed() const;
  // The share of the input files that has been read.
  [[nodiscard]] double progress() const;

  // The rest are for any thread.
  [[nodiscard]] Snapshot snapshot() const;
  [[nodiscard]] std::optional<std::size_t> stuck_lcore() const;
  // What /healthz reports, if anything: a stuck lcore or a deaf port.
  [[nodiscard]] std::optional<std::string> health_problem() const;
  // None without `metrics.show_flows`. Flows are listed only while somebody keeps asking.
  [[nodiscard]] std::optional<ShownFlows> shown_flows() const;

 private:
  // assembly.cpp has these, which build the next state.
  void add_stages(const config::Config& config, const Plan& plan);
  void build(NextState& next);
  void find_changes(NextState& next) const;
  void require_memory(const NextState& next) const;
  void open_port(NextState& next, config::PortId id);
  [[nodiscard]] OpenPort& port_in(const NextState& next, config::PortId id) const;
  void wire_inputs(NextState& next);
  void wire_outputs(NextState& next);

  // reconfigure.cpp has these, which switch to it.
  std::vector<OpenPort*> install(NextState& next);
  void close_ports(const std::vector<OpenPort*>& ports, const Serve& serve);

  void order(std::size_t lcore, Command command);
  bool await_answers(const Serve& serve = {});
  void read_stages(Snapshot& snapshot) const;
  void read_rings(Snapshot& snapshot) const;
  void read_rules(Snapshot& snapshot) const;
  void read_roles(Snapshot& snapshot) const;
  void read_drops(Snapshot& snapshot) const;
  void note_input_losses();
  void log_losses();
  void log_advice();

  // A reload replaces what is here under the port table's lock, under which other threads read
  // them.
  config::Config config_;
  Plan plan_;
  PortNames names_;
  Pool pool_;
  SharedState state_;
  std::shared_ptr<TagRegistry> tags_ = TagRegistry::of(state_);
  RunState run_;
  PortTable ports_;
  std::shared_ptr<const RuleTable> rules_;
  std::deque<PacketRing> parse_rings_;  // the first of the plan's
  std::unique_ptr<FlowKeeper> flows_;
  // Only from the start, since live flows must stay where the hash has put them.
  std::unique_ptr<FlowHomes> homes_;
  Reports reports_;
  std::deque<Lcore> lcores_;
  Monitor monitor_;

  std::size_t answers_pending_ = 0;
  bool is_draining_ = false;
  std::size_t finished_ = 0;
  std::uint64_t input_losses_ = 0;
  Snapshot::Drops logged_drops_{};
  config::PortSet advised_ports_ = 0;
  std::atomic<bool> running_{false};
  std::atomic<bool> stopped_{false};
  std::atomic<bool> last_reload_failed_{false};
  Counter started_at_, stopped_at_, reloads_succeeded_, reloads_failed_;
};

}  // namespace ringpipe
