// `interface`: any Linux interface as it is, with only CAP_NET_RAW. DPDK's af_packet driver
// forwards pending checksums and cuts long frames, so it cannot carry TCP between default veths.
#include <random>

#include <fmt/format.h>
#include <net/if.h>

#include "config/limits.hpp"
#include "config/text.hpp"
#include "stages/base/log.hpp"
#include "stages/ports/interface/interface_set.hpp"
#include "stages/ports/interface/interface_sink.hpp"
#include "stages/ports/interface/interface_source.hpp"
#include "stages/ports/interface/queue_watchdog.hpp"
#include "stages/ports/own_traffic.hpp"

namespace ringpipe {
namespace {

constexpr std::string_view every_interface = "any";

struct Settings : ReceiveRing::Settings {
  bool reads_several = false;
  std::vector<config::InterfaceLine> lines;  // which a reload can change
};

const Settings& settings_of(const config::Port& port) {
  return std::any_cast<const Settings&>(port.settings);
}

class InterfacePort final : public Port {
 public:
  explicit InterfacePort(const PortContext& context)
      : Port(context),
        settings_(settings_of(context.config)),
        own_traffic_(OwnTraffic::of(context.state)),
        monitor_(context.state.get<LinkMonitor>("link monitor")),
        mailboxes_(is_read() ? context.config.queues : 0) {
    const InterfaceState state = query();
    if (!exists(state)) {
      const std::string absent = fmt::format("there is no interface {}", config::quote(name()));
      if (is_read()) {
        throw std::runtime_error(fmt::format(
            "{}; there are {}", absent,
            config::printable(fmt::format("{}", fmt::join(present_interfaces(), ", ")))));
      }
      log::warning("{}: {}; it is down until one appears", describe(context.config), absent);
    }
    sees_own_traffic_ = is_read() && (state.loopback || settings_.outgoing || reads_several());
    if (reads_several()) set_.emplace(mailboxes_.size(), settings_.promiscuous && !is_any());
    adopt(state);
    if (!reads_several() && is_read()) link_.name = interface_names.add(name());
  }
  ~InterfacePort() override { interface_names.release(link_.name); }

  std::unique_ptr<Source> source(unsigned queue) override {
    return std::make_unique<InterfaceSource>(
        context_, link_, mailboxes_[queue], new_received_counter(),
        set_ ? std::make_unique<FrameChooser>(set_->channel(queue), is_any()) : nullptr);
  }
  std::unique_ptr<Sink> sink(unsigned /*queue*/) override {
    auto made = std::make_unique<InterfaceSink>(context_, link_, *monitor_, new_sent_counter());
    sending_sockets_.push_back(&made->socket());
    return made;
  }
  [[nodiscard]] bool sees_own_traffic() const override { return sees_own_traffic_; }

  // With no mark, sinks bypass the taps, which see only what leaves.
  void follow(const config::Port& settings) noexcept override {
    if (set_) {
      set_->set_lines(settings_of(settings).lines);
      guard([this] { follow_links(); });
    }
    const OwnTraffic& own = *own_traffic_;
    link_.bypasses_taps = !own.can_mark && (sees_own_traffic_ || own.visible_everywhere);
    for (const Socket* const socket : sending_sockets_) {
      own.conceal(*socket);
      socket->try_set(SOL_PACKET, PACKET_QDISC_BYPASS, link_.bypasses_taps ? 1 : 0);
    }
  }

  void start() noexcept override {
    is_started_ = true;
    guard([this] { start_queues(); });
    if (set_ && set_->watching().interfaces + set_->watching().held == 0)
      log::warning("{}: no interface fits yet", describe(context_.config));
  }

  void prepare(Wait& wait) override { monitor_->prepare(wait); }

  void handle_events() override {
    const std::uint64_t changes = monitor_->changes();
    if (std::exchange(known_changes_, changes) == changes) return;
    const bool was_asked = link_.is_carrier_in_doubt;
    guard([this] {
      adopt(query());
      if (set_) follow_links();
    });
    if (!was_asked) return;
    link_.carrier_checked = steady_time();
    link_.is_carrier_in_doubt = false;
  }

  void maintain() override {
    // An lcore may tell of an interface that has only just come.
    if (set_) handle_events();
    count_missed(false);
    if (std::exchange(must_retry_, false)) known_changes_.reset();
    guard([this] { watch_queues(); });
    if (own_traffic_->visible && !own_traffic_->can_mark && link_.sends &&
        !std::exchange(warned_of_marks_, true)) {
      log::warning(
          "{}: this kernel marks packets only with CAP_NET_ADMIN; without it, what leaves here is "
          "read back if {} lies on top of an interface that is read with \"outgoing\"",
          describe(context_.config), name());
    }
  }

  [[nodiscard]] std::vector<Interface> interfaces() const override {
    return set_ ? set_->list() : std::vector<Interface>{};
  }
  [[nodiscard]] std::optional<Watching> watching() const override {
    return set_ ? std::optional{set_->watching()} : std::nullopt;
  }

  void stop() override {
    retire_queues();
    count_missed(true);
  }

 private:
  struct Queue {
    std::shared_ptr<ReceiveRing> ring;
    ReceiveRing::Totals totals{};
    QueueWatchdog watchdog{};
    std::uint64_t overflow = 0;  // drops that the log has put down to a full ring
  };

  [[nodiscard]] const std::string& name() const { return settings_.interface; }
  [[nodiscard]] bool is_any() const { return name() == every_interface; }
  [[nodiscard]] bool reads_several() const { return settings_.reads_several; }
  [[nodiscard]] bool exists(const InterfaceState& state) const {
    return state.index != 0 || reads_several();
  }

  InterfaceState query() {
    return reads_several() ? InterfaceState{.running = true} : monitor_->query(name());
  }

  // A running port outlives a failure, and tries again at the next `maintain`.
  template <typename Step>
  void guard(Step step) {
    try {
      step();
    } catch (const std::runtime_error& error) {
      log::error("{}: {}", describe(context_.config), error.what());
      deaf_ = is_read();
      must_retry_ = true;
    }
  }

  void adopt(const InterfaceState& state) {
    link_.index = state.index;
    link_.mtu = state.mtu;
    link_.has_ethernet_header = state.has_ethernet_header;
    // A fanout group cannot form on an interface that is down.
    const bool can_open = is_read() && exists(state) && (state.running || mailboxes_.size() == 1);
    if (can_open && (queues_.empty() || queues_.front().ring->bound_index() != state.index)) {
      if (!queues_.empty()) set_link(false);
      open_queues(state.index);
    }
    link_.running = state.running;
    set_link(state.running, exists(state) ? "" : "there is no such interface");
  }

  // The lcores hear first, so that they know of an interface before its frames are let through.
  void follow_links() {
    monitor_->changes();
    const std::vector<int> before = std::exchange(refused_, set_.value().update(monitor_->links()));
    if (is_started_ && refused_ != before) start_queues();
  }

  void open_queues(int index) {
    retire_queues();
    std::vector<Queue> fresh;
    ReceiveRing::FanoutGroups groups;
    while (fresh.size() < mailboxes_.size()) {
      fresh.push_back({std::make_shared<ReceiveRing>(settings_, index)});
      if (mailboxes_.size() > 1) fresh.back().ring->join(groups);
    }
    for (std::size_t i = 0; i < fresh.size(); ++i) mailboxes_[i].push(fresh[i].ring);
    queues_ = std::move(fresh);
    if (is_started_) start_queues();
  }

  // Until now the kernel has refused every frame for them.
  void start_queues() {
    const FrameSelection selection{settings_.incoming, settings_.outgoing,
                                   sees_own_traffic_ && !own_traffic_->can_mark,
                                   sees_own_traffic_ ? own_traffic_->mark : 0, refused_};
    try {
      for (const Queue& queue : queues_) queue.ring->start(selection);
    } catch (const std::runtime_error&) {
      retire_queues();
      throw;
    }
  }

  // Their lcores still read what is in them.
  void retire_queues() {
    for (Queue& queue : std::exchange(queues_, {})) {
      queue.ring->stop();
      retired_.push_back(std::move(queue));
    }
  }

  void count_missed(bool lcores_stopped) {
    if (const auto [packets, since] = set_ ? set_->collect() : InterfaceSet::Missed{0, never};
        packets != 0 || since != never) {
      missed_.add(packets);
      context_.run.missed_since = std::min(context_.run.missed_since, since);
      log::warning("port {}: an interface sent more than could be held until its list named it",
                   config::quote(context_.config.name));
    }
    for (Queue& queue : queues_) count_kernel_drops(queue, false);
    // Closing a ring waits on the kernel, so it happens here, once its lcore has let go.
    std::erase_if(retired_, [&](Queue& queue) {
      const bool done = lcores_stopped || queue.ring.use_count() == 1;
      count_kernel_drops(queue, done);
      if (done) missed_.add(queue.totals.stored - queue.totals.read);
      return done;
    });
  }

  void count_kernel_drops(Queue& queue, bool last_turn) {
    queue.ring->clear_errors();
    const ReceiveRing::Totals before = std::exchange(queue.totals, queue.ring->totals());
    missed_.add(queue.totals.dropped - before.dropped);
    if (queue.totals.holes != before.holes) {
      log::warning(
          "{}: missed GSO super-frames of a kind that this kernel cannot pass to a packet socket "
          "(UFO, SCTP, or UDP before Linux 6.2); on their sender, turn that offload off, as with "
          "\"ethtool -K DEVICE tx-udp-segmentation off\"",
          describe(context_.config));
    }
    // A hole is known only once the lcore has come to it, so a drop is judged a turn later.
    const std::uint64_t judged = last_turn ? queue.totals.dropped : before.dropped;
    if (judged > queue.totals.holes + queue.overflow) {
      queue.overflow = judged - queue.totals.holes;
      log::warning(R"({}: missed packets, because the kernel's ring was full; raise "buffer" for )"
                   R"(bursts, or "queues" for a steady load)",
                   describe(context_.config));
    }
  }

  void watch_queues() {
    if (!queues_.empty() && queues_[deaf_queue_].totals.read != 0) deaf_ = false;
    for (std::size_t i = 0; i < queues_.size(); ++i) {
      if (!queues_[i].watchdog.is_deaf(queues_[i].totals)) continue;
      log::error("{}: the kernel counts packets for queue {}, but none can be read; reopening it",
                 describe(context_.config), i);
      deaf_ = true;
      deaf_queue_ = i;
      reopened_.add(1);
      return open_queues(queues_[i].ring->bound_index());
    }
  }

  const Settings& settings_;
  std::shared_ptr<OwnTraffic> own_traffic_;
  std::shared_ptr<LinkMonitor> monitor_;
  std::vector<const Socket*> sending_sockets_;
  std::optional<std::uint64_t> known_changes_;
  InterfaceLink link_;
  std::vector<RingMailbox> mailboxes_;
  std::optional<InterfaceSet> set_;
  std::vector<int> refused_;  // the interfaces that the kernel is told to pass over
  std::vector<Queue> queues_, retired_;
  std::size_t deaf_queue_ = 0;
  bool is_started_ = false, must_retry_ = false;
  bool sees_own_traffic_ = false;
  bool warned_of_marks_ = false;
};

// A bare number counts packets, and one with a unit bytes.
std::size_t read_buffer_blocks(const config::Value& value) {
  const std::string text = config::lower_case(config::trim(value.text()));
  if (!text.ends_with('b') || text.starts_with("0x"))
    return ReceiveRing::blocks_for(value.integer(16, 32768));
  constexpr std::size_t least = 2, most = 4095;
  const std::size_t blocks = value.byte_count() / ReceiveRing::block_size;
  if (blocks < least || blocks > most) value.expected("a size from 2MiB to 4095MiB");
  return blocks;
}

void read_settings(const config::Value& map, config::Port& port) {
  using config::Value;
  Settings settings;
  const auto read_name = [&](const Value& name) {
    if (name.is_map() || name.size() != 0 || name.is_empty_list() ||
        config::is_pattern(name.text())) {
      settings.interface = "several interfaces";
      settings.lines = config::read_interface_list(name, port.list_files);
    } else {
      settings.interface = name.text();
      if (name.text().empty() || name.text().size() >= IFNAMSIZ)
        name.expected("a name of 1 to 15 bytes");
      if (name.text() == every_interface) settings.lines = {{.pattern = "*"}};
    }
    port.target = settings.interface;
    settings.reads_several = !settings.lines.empty() || !port.list_files.empty();
    if (!settings.reads_several) return;
    port.role = config::Port::Role::source;
    settings.outgoing = true;
  };
  map.fields(
      describe(port),
      {{"interface", read_name},
       {"queues",
        [&](const Value& value) { value.read_into(port.queues, 1, config::limits::queues); }},
       {"buffer", [&](const Value& value) { settings.blocks = read_buffer_blocks(value); }},
       {"promiscuous", [&](const Value& value) { settings.promiscuous = value.boolean(); }},
       {"incoming", [&](const Value& value) { settings.incoming = value.boolean(); }},
       {"outgoing", [&](const Value& value) { settings.outgoing = value.boolean(); }}});
  if (!settings.incoming && !settings.outgoing)
    map.fail(R"("incoming: false" needs "outgoing: true")");
  port.is_cooked = port.target == every_interface;
  port.reads_outgoing = settings.outgoing;
  port.has_arrival_times = true;
  port.transmit_queues = config::limits::lcores;
  port.memory_as_input = port.queues * settings.blocks * ReceiveRing::block_size;
  if (settings.reads_several && !port.is_cooked)
    port.memory_as_input += port.queues * (HeldFrames::capacity + sizeof(Arrivals));
  port.settings = settings;
}

const PortKind interface_port{
    {.key = "interface", .read = read_settings, .reloadable_key = "interface"},
    open_as<InterfacePort>};

}  // namespace
}  // namespace ringpipe
