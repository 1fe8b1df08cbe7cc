// The control thread's side of the lcores' flow tables: their writers, counters and listings.
#pragma once

#include <deque>
#include <mutex>

#include "pipeline/plan/plan.hpp"
#include "pipeline/runtime/lcore.hpp"
#include "pipeline/status/snapshot.hpp"

namespace ringpipe {

class FlowKeeper {
 public:
  // Changes no file. Throws std::runtime_error.
  FlowKeeper(const config::Config& config, const config::Flows& flows, const Plan& plan,
             const PortNames& names, Deliveries& deliveries);

  // Makes a table for the lcore's parse stage.
  FlowTable& add_table(Lcore& lcore);
  void start() noexcept;
  // Once the lcores have stopped: makes room for further reports of losses.
  void read_reports() { std::ranges::for_each(tables_, &FlowTable::read_reports); }
  // Once the ports have stopped too: ends the flows that are left, and writes what it can.
  void stop();

  // Returns how many lcores will answer.
  std::size_t send_shunts(const std::shared_ptr<const ShuntSet>& shunts);
  // By bytes, the largest first; with `id`, only the open flows that have it. Throws
  // std::runtime_error if an lcore does not answer.
  std::vector<FlowRecord> largest(std::size_t count, std::optional<CommunityId> id = {});
  // Afterwards no flow names these ports, or has a tally under these tags.
  // `wait` is called while the lcores work. Throws likewise.
  void forget(config::PortSet ports, const TagSet& tags, const std::function<void()>& wait);
  void log_losses();
  // Lists the largest flows for `shown` every few seconds, without waiting for the lcores.
  void update_shown();

  // For any thread.
  // The records of the last listing as JSON, if that is recent. Asking keeps the listings going.
  [[nodiscard]] std::optional<std::vector<std::string>> shown() const;
  void read(Snapshot::Flows& flows) const;
  [[nodiscard]] bool has_failed() const;

 private:
  using Listings = std::vector<std::shared_ptr<FlowListing>>;

  Listings start_listings(std::size_t count, std::optional<CommunityId> id);

  FlowTable::Setting setting_;
  std::deque<RecordOutlet> outlets_;
  std::deque<FlowTable> tables_;
  std::vector<Lcore*> lcores_;
  Counter shunts_;
  std::uint64_t logged_refusals_ = 0, logged_overflows_ = 0;

  Listings being_shown_;
  mutable std::atomic<Time> wanted_until_{0};
  mutable std::mutex shown_mutex_;  // the control thread writes the next two under it
  std::vector<std::string> shown_;
  std::optional<Time> shown_at_;
};

}  // namespace ringpipe
