// A port is where packets enter or leave. The control thread owns it; its sources and sinks, one
// for each queue, belong to lcores.
#pragma once

#include <atomic>
#include <deque>
#include <memory>
#include <mutex>

#include "config/loader.hpp"
#include "stages/base/registered.hpp"
#include "stages/base/shared_state.hpp"
#include "stages/base/waker.hpp"
#include "stages/ports/early_cut.hpp"
#include "stages/rings/ledger.hpp"
#include "stages/rings/ring_reader.hpp"
#include "stages/rings/staged_burst.hpp"

namespace ringpipe {

class Source {
 public:
  virtual ~Source() = default;

  // Fills a prefix of `room` with packets that have their port and time, and are counted.
  virtual std::size_t receive(Packets room, Ledger& ledger) = 0;
  virtual void prepare(Wait& wait) = 0;
  // True for a file that is read once at full speed. Such files are merged by their packets' times,
  // as mergecap would: `dedup` across two taps' captures needs that.
  [[nodiscard]] virtual bool is_plain_file() const { return false; }

  // The run is ending: take nothing that arrives from now on.
  virtual void drain() { ended_ = true; }
  // It lets packets gather for a moment, so the lcore may as well sleep at once.
  [[nodiscard]] virtual bool is_coalescing() const { return false; }

  // Makes the next `receive` spare no cost to find a packet. If that gives none, and
  // `is_caught_up`, then none had arrived.
  virtual void look_closely() {}
  [[nodiscard]] virtual bool is_caught_up() const { return true; }

  // Before each of the RX stage's bursts. Null if no frame may be cut early in it.
  virtual void cut_early_by(EarlyCut* /*judge*/) {}

  [[nodiscard]] bool ended() const { return ended_; }

  // False only if the last burst surely had no chain.
  [[nodiscard]] bool may_have_chained() const { return may_have_chained_; }
  [[nodiscard]] bool is_exhausted() const { return ended_ && staged.empty(); }

  // What a merge has read ahead. It lies here, so that it outlives a reload that changes the merge.
  StagedBurst staged;

 protected:
  bool ended_ = false;
  bool may_have_chained_ = true;
};

class Sink {
 public:
  struct Outcome {
    std::size_t taken = 0;
    std::optional<DropReason>
        refused{};                // the first packet, if none was taken; the caller drops it
    const char* cause = nullptr;  // of a tx_error, for the log
  };

  virtual ~Sink() = default;

  // May reorder a burst, though not within a flow, before `send` is offered it and then its rest.
  virtual void arrange(Packets /*burst*/) {}
  // Takes a prefix of `packets`, which have `bytes` in all, and counts those as sent, now or later.
  virtual Outcome send(Packets packets, std::uint64_t bytes) = 0;
  // Called when there is nothing to send. After the `last` packet, true once all have left.
  virtual bool flush(bool /*last*/) { return true; }
  virtual void prepare(Wait& /*wait*/) {}
  // For a sink with a buffer. The second is true once each packet that it took before the mark has
  // reached its reader, or has been reported to the run's Deliveries.
  virtual void mark() {}
  [[nodiscard]] virtual bool has_passed_mark() const { return true; }
  [[nodiscard]] virtual OffloadSupport offload_support() const { return {}; }
  // As Port's, for a socket that the sink owns. The control thread calls it.
  [[nodiscard]] virtual std::size_t kernel_bytes() const { return 0; }
};

// What all of a run's ports share.
struct RunState {
  Deliveries deliveries;
  // Lcores sleep, and no packet changes lcore, so a large batch overflows no ring.
  std::atomic<bool> may_coalesce{false};
  std::atomic<bool> has_failed_input{false};
  // For the control thread: when the packets began to come that an input has only now found missed.
  Time missed_since = never;
};

struct PortContext {
  const config::Port& config;
  config::PortId id;
  rte_mempool* pool;
  bool live;  // some input of the run is not a file
  config::WhenFull when_full;
  RunState& run;
  SharedState& state;
  bool by_reload = false;
};

class Port {
 public:
  struct Stats {
    std::uint64_t packets = 0, bytes = 0;
  };

  // Packets since the start that never reached its sink, or any rule.
  struct Losses {
    std::uint64_t in_rings = 0, at_inputs = 0;
    Time at_inputs_since = never;  // if the latest are older than the last turn
  };
  struct Recording {
    Time oldest = 0;  // 0 while it holds nothing
    std::uint64_t bytes = 0, files = 0, deleted_for_room = 0;
  };

  // These two are of a port that reads several interfaces.
  struct Watching {
    std::uint64_t interfaces = 0, held = 0, twins = 0;
  };
  struct Interface {
    int index;
    std::string name;
    std::string_view state;
    bool is_veth, is_gone;
    Time appeared_at;                     // 0 if it was there before the port
    std::vector<config::Prefix> senders;  // the first addresses that it sent from while held
  };

  explicit Port(const PortContext& context) : context_(context) {}
  Port(const Port&) = delete;
  Port& operator=(const Port&) = delete;
  virtual ~Port() = default;

  virtual std::unique_ptr<Source> source(unsigned /*queue*/) { return nullptr; }
  virtual std::unique_ptr<Sink> sink(unsigned /*queue*/) { return nullptr; }

  // All that can fail happens in the constructor, `source` and `sink`, and changes nothing that a
  // running port or a user could notice. Only from this call on may files change, or packets come
  // in.
  virtual void start() noexcept {}
  // At the start and after each reload, with its settings as they are then. Only the kind's
  // `reloadable_key` can have changed, and which other ports there are.
  virtual void follow(const config::Port& /*settings*/) noexcept {}
  // True if it reads frames that the run's own outputs send, unless they are marked.
  [[nodiscard]] virtual bool sees_own_traffic() const { return false; }
  // Twenty times a second, to follow the link and the device's counters.
  virtual void maintain() {}
  // After each `maintain` of a live run, for a port that keeps a note of its gaps.
  virtual void hear_of_losses(Losses /*total*/) {}
  // After each `maintain`, and when something that `prepare` has named is ready.
  virtual void handle_events() {}
  virtual void prepare(Wait& /*wait*/) {}
  // Why the link is down, if the port knows more than that.
  [[nodiscard]] const std::string& down_cause() const { return down_cause_; }
  // True while packets wait for its sensor, and that has read nothing for two seconds.
  [[nodiscard]] virtual bool is_stalled() const { return false; }
  // The addresses of the peers that have just lost packets which its other peers had room for.
  [[nodiscard]] virtual std::string slow_peers() const { return {}; }
  // How much of what counts as sent is still in the kernel's buffers.
  [[nodiscard]] virtual std::size_t kernel_bytes() const { return 0; }
  [[nodiscard]] virtual std::vector<Interface> interfaces() const { return {}; }
  // Once its sinks have taken their last packet: false while the device is still sending them.
  virtual bool is_drained() { return true; }
  // Once the lcores have stopped. Afterwards the port holds no packet.
  virtual void stop() {}

  // The rest is for any thread.
  [[nodiscard]] Stats received() const { return total(received_); }
  [[nodiscard]] virtual Stats sent() const { return total(sent_); }
  [[nodiscard]] std::uint64_t missed() const { return missed_.get(); }
  // Frames that the NIC discarded as damaged.
  [[nodiscard]] std::uint64_t receive_errors() const { return receive_errors_.get(); }
  [[nodiscard]] std::uint64_t reopened() const { return reopened_.get(); }
  // From when it was found not to read what arrives, until it does again.
  [[nodiscard]] bool is_deaf() const { return deaf_; }
  // One for each further peer that a packet goes to.
  [[nodiscard]] std::uint64_t copied() const { return copied_.get(); }
  [[nodiscard]] std::uint64_t peers() const { return peers_.get(); }
  // How full its own buffer of unsent packets is, from 0 to 1.
  [[nodiscard]] virtual double backlog() const { return 0; }
  [[nodiscard]] virtual std::optional<Recording> recording() const { return std::nullopt; }
  [[nodiscard]] virtual std::optional<Watching> watching() const { return std::nullopt; }
  // Why it has failed, or else why it last refused a packet.
  [[nodiscard]] std::string last_error() const;
  // Packets that a sink took and then could not send.
  [[nodiscard]] std::uint64_t lost(std::size_t reason) const { return lost_[reason].get(); }
  [[nodiscard]] config::PortId id() const { return context_.id; }
  [[nodiscard]] bool is_read() const { return context_.config.is_read; }
  [[nodiscard]] bool is_device() const {
    return context_.config.role == config::Port::Role::device;
  }
  [[nodiscard]] bool is_up() const { return up_; }
  [[nodiscard]] bool has_failed() const { return failed_; }
  [[nodiscard]] bool is_beyond_repair() const { return beyond_repair_; }
  [[nodiscard]] virtual double progress() const { return 0; }

  // Logs the error, and makes the run end with status 1 unless the port recovers.
  void fail(const std::string& message, bool for_good);
  void recover();
  // An lcore must not wait for the log, so it leaves the cause of a tx_error here.
  void note_refusal(const char* cause) { refusal_.store(cause, std::memory_order_release); }
  void log_refusal();

 protected:
  struct alignas(128) QueueTraffic : Traffic {};

  Traffic& new_received_counter() { return received_.emplace_back(); }
  Traffic& new_sent_counter() { return sent_.emplace_back(); }
  // Counts packets that a sink took and then could not send, and tells their flows.
  void lose(std::span<const Ticket> packets, DropReason reason);
  void set_link(bool up, const std::string& down_cause = {});

  PortContext context_;
  Counter missed_, receive_errors_, reopened_, copied_, peers_;
  std::atomic<bool> deaf_{false};
  std::array<Counter, drop_reasons.size()> lost_;

 private:
  static Stats total(const std::deque<QueueTraffic>& queues);

  std::deque<QueueTraffic> received_, sent_;
  std::atomic<const char*> refusal_{nullptr};
  std::string down_cause_;
  mutable std::mutex error_mutex_;
  std::string last_error_;
  std::atomic<bool> up_{true};
  std::atomic<bool> failed_{false};
  std::atomic<bool> beyond_repair_{false};
};

// Each kind of port defines one of these, which registers it.
struct PortKind : Registered<PortKind> {
  using Open = std::unique_ptr<Port> (*)(const PortContext& context);

  PortKind(config::Vocabulary::PortKind its_syntax, Open its_open)
      : Registered(this), syntax(its_syntax), open(its_open) {}

  config::Vocabulary::PortKind syntax;
  Open open;  // throws std::runtime_error with the cause
};

// Throws std::runtime_error, which names the port.
std::unique_ptr<Port> open_port(const PortContext& context);

template <typename Kind>
std::unique_ptr<Port> open_as(const PortContext& context) {
  return std::make_unique<Kind>(context);
}

}  // namespace ringpipe
