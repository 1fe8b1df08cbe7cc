// A plan, built and running. The control thread calls it; `snapshot` and `ailment` are for any.
#pragma once

#include <deque>
#include <mutex>

#include "pipeline/plan/plan.hpp"
#include "pipeline/runtime/flow_keeper.hpp"
#include "pipeline/runtime/lcore.hpp"
#include "pipeline/runtime/pool.hpp"
#include "pipeline/runtime/port_table.hpp"

namespace ringpipe {

class Pipeline {
 public:
  // Needs the EAL. Opens every port, and changes no file. Throws std::runtime_error.
  Pipeline(const config::Config& config, const Plan& plan);
  Pipeline(const Pipeline&) = delete;
  Pipeline& operator=(const Pipeline&) = delete;
  ~Pipeline() { stop(); }

  void start();
  void drain();
  // Ends the lcores, drops what they still hold, and closes the ports.
  void stop();

  // Takes its rules, outputs and probes; its ports are numbered as `port_settings` are. Returns
  // warnings, once every stage has changed. Throws std::runtime_error, and then nothing changed.
  std::vector<std::string> reconfigure(const config::Config& fresh);
  // Throws config::Error, or std::runtime_error if the run has no flow table.
  void drain_output(const std::string& name, bool is_draining);
  // Throws config::Error.
  [[nodiscard]] OpenPort& port_named(const std::string& name) const;
  void count_reload(bool succeeded);
  // One list for each lcore.
  void replace_captures(const std::vector<CapturePoints::Feeds>& feeds);

  // These two throw std::runtime_error if the run has no flow table.
  void replace_shunts(const std::shared_ptr<const ShuntSet>& shunts);
  FlowKeeper& flows();
  [[nodiscard]] bool cuts_flows() const { return rules_->cuts_flows(); }

  // Twenty times a second.
  void maintain_ports();
  // When something that `prepare_ports` has named is ready.
  void attend_ports() { ports_.attend(); }
  void prepare_ports(Wait& wait) const { ports_.prepare(wait); }
  void receive_reports();
  [[nodiscard]] int report_descriptor() const { return reports_.descriptor(); }

  // As the run began. `port_settings` has the ports as they are, by id, with those that are
  // retired.
  [[nodiscard]] const config::Config& config() const { return config_; }
  [[nodiscard]] const std::vector<config::Port>& port_settings() const { return port_settings_; }
  [[nodiscard]] const PortNames& port_names() const { return names_; }
  [[nodiscard]] const Plan& plan() const { return plan_; }
  [[nodiscard]] bool inputs_ended() const { return inputs_ended_ == lcores_.size(); }
  // Every packet has left the stages, and the devices behind them.
  bool finished();
  [[nodiscard]] bool has_failed() const;
  [[nodiscard]] bool all_outputs_failed() const;
  // The share of the input files that has been read.
  [[nodiscard]] double progress() const;

  [[nodiscard]] Snapshot snapshot() const;
  [[nodiscard]] std::optional<std::size_t> stuck_lcore() const;
  // What /healthz reports, if anything: a stuck lcore or a deaf port.
  [[nodiscard]] std::optional<std::string> ailment() const;

 private:
  [[nodiscard]] std::shared_ptr<const RuleTable> compile_rules(const config::Config& config);
  [[nodiscard]] std::unique_ptr<OpenPort> open(const config::Port& settings, config::PortId id);
  void add_rings(OpenPort& output, const Plan& plan);
  [[nodiscard]] std::unique_ptr<RingWriter> writer_for(OpenPort& output, unsigned queue,
                                                       std::size_t lcore);
  void order(std::size_t lcore, Command command);
  bool await_answers();
  void start_output(OpenPort& output);
  void close_outputs(const std::vector<OpenPort*>& outputs);
  void add_rx_stage(std::size_t index);
  void add_stages(std::size_t index, std::size_t parse_index);
  Horizon* horizon_of(std::size_t lcore);
  void read_stages(Snapshot& snapshot) const;
  void read_rings(Snapshot& snapshot) const;
  void read_rules(Snapshot& snapshot) const;
  void read_drops(Snapshot& snapshot) const;
  void log_losses();
  void log_advice();

  const config::Config& config_;
  const Plan& plan_;
  std::vector<config::Port> port_settings_ = config_.ports;
  PortNames names_{config_.ports};
  Pool pool_;
  SharedState state_;
  PortTable ports_;
  TxStage::Setting tx_setting_{};
  std::vector<const Port*> inputs_;
  std::deque<PacketRing> parse_rings_;  // the first of the plan's
  Reports reports_;
  std::optional<FlowKeeper> flows_;
  std::deque<Lcore> lcores_;
  std::deque<Horizon> horizons_;  // one for each lcore

  mutable std::mutex rules_mutex_;
  std::shared_ptr<const RuleTable> rules_;
  std::size_t answers_pending_ = 0;
  std::size_t inputs_ended_ = 0;
  std::size_t finished_ = 0;
  Snapshot::Drops logged_drops_{};
  config::PortSet advised_ports_ = 0;
  std::atomic<bool> running_{false};
  std::atomic<bool> stopped_{false};
  std::atomic<bool> last_reload_failed_{false};
  Counter started_at_, stopped_at_, reloads_succeeded_, reloads_failed_;
};

}  // namespace ringpipe
