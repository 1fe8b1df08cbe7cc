// A plan, built and running. The control thread calls it; `snapshot` and `ailment` are for any.
#pragma once

#include <deque>
#include <mutex>

#include "pipeline/plan/plan.hpp"
#include "pipeline/runtime/flow_keeper.hpp"
#include "pipeline/runtime/lcore.hpp"
#include "pipeline/runtime/pool.hpp"
#include "pipeline/runtime/snapshot.hpp"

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

  // Returns once every parse stage uses them. Throws std::runtime_error, and then nothing changed.
  void replace_rules(const config::Config& config);
  void count_reload(bool succeeded);
  // One list for each lcore.
  void replace_captures(const std::vector<CapturePoints::Feeds>& feeds);

  // These two throw std::runtime_error if the run has no flow table.
  void replace_shunts(const std::shared_ptr<const ShuntSet>& shunts);
  FlowKeeper& flows();

  void maintain_ports();
  void receive_reports();
  [[nodiscard]] int report_descriptor() const { return reports_.descriptor(); }

  [[nodiscard]] const config::Config& config() const { return config_; }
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
  void open_ports();
  void await_swaps();
  void add_rx_stage(std::size_t index);
  void add_stages(std::size_t index, std::size_t parse_index);
  Horizon* horizon_of(std::size_t lcore);
  void read_stages(Snapshot& snapshot) const;
  void read_rules(Snapshot& snapshot) const;
  void read_drops(Snapshot& snapshot) const;
  void log_losses();
  void log_advice();

  const config::Config& config_;
  const Plan& plan_;
  Pool pool_;
  SharedState state_;
  std::atomic<config::PortSet> links_down_{0};
  std::vector<std::unique_ptr<Port>> ports_;
  std::deque<PacketRing> rings_;
  Reports reports_;
  std::optional<FlowKeeper> flows_;
  std::deque<Lcore> lcores_;
  std::deque<Horizon> horizons_;  // one for each lcore

  mutable std::mutex rules_mutex_;
  std::shared_ptr<const RuleTable> rules_;
  std::size_t swaps_pending_ = 0;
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
