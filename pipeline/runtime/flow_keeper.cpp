#include "pipeline/runtime/flow_keeper.hpp"

#include <numeric>

#include "stages/base/log.hpp"

namespace ringpipe {

namespace {

constexpr std::size_t flows_shown = 10;
constexpr Time listing_interval = 2 * second, listing_lifetime = 10 * second;

std::vector<FlowRecord> merge(const std::vector<std::shared_ptr<FlowListing>>& listings,
                              std::size_t count) {
  std::vector<FlowRecord> all;
  for (const auto& listing : listings)
    all.insert(all.end(), listing->largest.begin(), listing->largest.end());
  std::ranges::sort(all, std::greater{}, &FlowRecord::all_bytes);
  all.resize(std::min(all.size(), count));
  return all;
}

template <typename Request>
void await(const std::vector<std::shared_ptr<Request>>& requests,
           const std::function<void()>& wait) {
  const Time deadline = steady_time() + 10 * second;
  for (const auto& request : requests) {
    while (!request->is_done) {
      if (steady_time() > deadline) throw std::runtime_error("an lcore does not answer");
      wait();
    }
  }
}

}  // namespace

FlowKeeper::FlowKeeper(const config::Config& config, const config::Flows& flows, const Plan& plan,
                       const PortNames& names, Deliveries& deliveries)
    : setting_{plan.flows_per_stage, flows.timeouts, !config.reads_only_files()} {
  setting_.separate = flows.separate;
  setting_.follows_streams = config.follows_streams();
  setting_.counts_duplicate_bytes = flows.ipfix.has_value();
  setting_.deliveries = &deliveries;
  setting_.port_names = &names;
  if (!flows.log.empty())
    outlets_.emplace_back("log", open_flow_log(config, flows), plan.parse_stages);
  if (flows.ipfix)
    outlets_.emplace_back("ipfix", open_ipfix(*flows.ipfix, setting_.live), plan.parse_stages);
}

FlowTable& FlowKeeper::add_table(Lcore& lcore) {
  FlowTable::Setting setting = setting_;
  for (RecordOutlet& outlet : outlets_) setting.feeds.push_back(&outlet.feed(lcores_.size()));
  setting.stage = lcores_.size();
  lcores_.push_back(&lcore);
  return tables_.emplace_back(std::move(setting));
}

void FlowKeeper::start() noexcept { std::ranges::for_each(outlets_, &RecordOutlet::start); }
void FlowKeeper::stop() {
  // IPFIX takes this long over a million records. It is for all tables together.
  const Time deadline = steady_time() + 5 * second;
  for (FlowTable& table : tables_) table.end_all(deadline);
  for (RecordOutlet& outlet : outlets_) {
    const std::uint64_t before = outlet.lost();
    outlet.stop(deadline);
    if (outlet.lost() != before)
      log::warning("{} flow records were lost at the end, because the {} did not take them in time",
                   outlet.lost() - before, outlet.name() == "log" ? "log" : "collector");
  }
}

std::size_t FlowKeeper::send_shunts(const std::shared_ptr<const ShuntSet>& shunts) {
  shunts_.set(shunts->shunted.size());
  for (Lcore* const lcore : lcores_)
    lcore->send(
        message::SwapShunts{shunts->shunted.empty() && shunts->kept.empty() ? nullptr : shunts});
  return lcores_.size();
}

FlowKeeper::Listings FlowKeeper::start_listings(std::size_t count, std::optional<CommunityId> id) {
  Listings listings;
  for (Lcore* const lcore : lcores_)
    lcore->send(
        message::ListFlows{listings.emplace_back(std::make_shared<FlowListing>(count, id))});
  return listings;
}

std::vector<FlowRecord> FlowKeeper::largest(std::size_t count, std::optional<CommunityId> id) {
  const auto pause = [] { std::this_thread::sleep_for(std::chrono::microseconds{200}); };
  await(being_shown_, pause);  // a table works on one listing, and would give up the earlier one
  const Listings listings = start_listings(count, id);
  await(listings, pause);
  return merge(listings, count);
}

void FlowKeeper::update_shown() {
  const Time now = steady_time();
  if (being_shown_.empty()) {
    if (now < wanted_until_ && (!shown_at_ || now - *shown_at_ >= listing_interval))
      being_shown_ = start_listings(flows_shown, std::nullopt);
    return;
  }
  if (!std::ranges::all_of(being_shown_, [](const auto& it) { return it->is_done.load(); })) return;
  std::vector<std::string> records;
  for (const FlowRecord& record : merge(std::exchange(being_shown_, {}), flows_shown))
    append_json(record, records.emplace_back());
  const std::lock_guard lock{shown_mutex_};
  shown_ = std::move(records);
  shown_at_ = now;
}

std::optional<std::vector<std::string>> FlowKeeper::shown() const {
  const std::lock_guard lock{shown_mutex_};
  const Time now = steady_time();
  wanted_until_ = now + listing_lifetime;
  if (!shown_at_ || now - *shown_at_ > listing_lifetime) return std::nullopt;
  return shown_;
}

void FlowKeeper::forget(config::PortSet ports, const TagSet& tags,
                        const std::function<void()>& wait) {
  if (ports == 0 && tags.none()) return;
  std::vector<std::shared_ptr<FlowScrub>> scrubs;
  for (Lcore* const lcore : lcores_) {
    FlowScrub& scrub = *scrubs.emplace_back(std::make_shared<FlowScrub>());
    scrub.ports = ports;
    scrub.tags = tags;
    lcore->send(message::ScrubFlows{scrubs.back()});
  }
  await(scrubs, wait);
}

void FlowKeeper::log_losses() {
  Snapshot::Flows now;
  read(now);
  const std::uint64_t refusals =
      std::accumulate(now.refused.begin(), now.refused.end(),
                      now.ended[static_cast<std::size_t>(FlowEnd::evicted)]);
  if (std::exchange(logged_refusals_, refusals) != refusals) {
    log::warning(
        "the flow table is short of room, so some flows are evicted or not fully tracked; their "
        "packets go on. \"ringpipe status\" has the counts; raise \"flows.capacity\"");
  }
  std::uint64_t overflows = 0;
  for (const RecordOutlet& outlet : outlets_) overflows += outlet.overflowed();
  if (std::exchange(logged_overflows_, overflows) != overflows)
    log::warning("losing flow records: the log or the collector does not take them fast enough");
}

void FlowKeeper::read(Snapshot::Flows& flows) const {
  for (Snapshot::Flows::Records& records : flows.records) {
    const auto outlet = std::ranges::find(outlets_, records.to, &RecordOutlet::name);
    if (outlet != outlets_.end())
      records = {records.to, outlet->written(), outlet->lost(), outlet->overflowed()};
  }
  for (const FlowTable& table : tables_) table.add_counters_to(flows);
  flows.active =
      flows.created - std::accumulate(flows.ended.begin(), flows.ended.end(), std::uint64_t{0});
  flows.capacity = setting_.capacity * lcores_.size();
  flows.shunts = shunts_.get();
}

bool FlowKeeper::has_failed() const {
  return std::ranges::any_of(outlets_, &RecordOutlet::has_failed);
}

}  // namespace ringpipe
