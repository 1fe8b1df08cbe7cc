// `read`: capture files or a pipe, optionally looped or replayed at its recorded pace.
#include "config/text.hpp"
#include "stages/pcap/input_files.hpp"
#include "stages/pcap/read_ahead.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {
namespace {

constexpr std::uint64_t for_ever = 0;

struct Settings {
  std::uint64_t laps = 1;
  double speed = 0;  // 0: as fast as the pipeline goes
};

using Status = pcap::Reader::Status;

// A port's records in turn, over all its laps.
class Laps {
 public:
  Laps(Port& port, const PortContext& context, std::uint64_t count)
      : port_(port),
        count_(count),
        annotations_(context.state.get<pcap::Annotations>("annotations")),
        files_(context.config.files, annotations_.get()) {
    if (count != 1 && !files_.is_regular())
      throw std::runtime_error("only a regular file can loop");
    // A file that is no capture fails the start, before any output is touched.
    if (files_.is_regular()) first_status_ = advance(first_record_);
  }

  // A fault fails the port, and ends its records.
  Status next(pcap::Record& record) {
    if (first_status_) [[unlikely]] {
      record = first_record_;
      return *std::exchange(first_status_, std::nullopt);
    }
    try {
      return advance(record);
    } catch (const std::runtime_error& error) {
      if (!files_.is_cancelled()) port_.fail(error.what(), true);
      return Status::ended;
    }
  }

  pcap::InputFiles& files() { return files_; }
  [[nodiscard]] double progress() const { return count_ == 1 ? files_.progress() : 0; }

 private:
  Status advance(pcap::Record& record) {
    Status status = files_.next(record);
    if (status == Status::ended && lap_packets_ != 0 && ++lap_ != count_) {
      // Each lap follows the last by the average gap, so that time keeps going forward.
      const Time span = latest_ - first_;
      shift_ += span + std::max(span / lap_packets_, microsecond);
      lap_packets_ = 0;
      files_.rewind();
      status = files_.next(record);
    }
    if (status != Status::packet) return status;
    if (lap_packets_++ == 0) first_ = latest_ = record.time;
    latest_ = std::max(latest_, record.time);
    record.time += shift_;
    return status;
  }

  Port& port_;
  std::uint64_t count_;
  std::shared_ptr<pcap::Annotations> annotations_;
  pcap::InputFiles files_;
  pcap::Record first_record_;
  std::optional<Status> first_status_;
  std::uint64_t lap_ = 0, lap_packets_ = 0;
  Time first_ = 0, latest_ = 0, shift_ = 0;
};

class FileSource final : public Source {
 public:
  // Without `ahead`, the lcore reads the files itself, which is faster where nothing live waits.
  FileSource(const PortContext& context, Laps& laps, pcap::ReadAhead* ahead, Traffic& received)
      : context_(context),
        settings_(std::any_cast<const Settings&>(context.config.settings)),
        laps_(laps),
        ahead_(ahead),
        received_(received),
        is_regular_(laps.files().is_regular()) {}

  [[nodiscard]] bool is_plain_file() const override {
    return is_regular_ && settings_.laps == 1 && settings_.speed == 0;
  }
  // Until a file has ended, its next packet may be the earliest.
  [[nodiscard]] bool is_caught_up() const override { return false; }

  std::size_t receive(Packets room, Ledger& ledger) override {
    if (!is_ready() || rte_pktmbuf_alloc_bulk(context_.pool, room.data(), room.size()) != 0)
      return 0;
    std::size_t count = 0;
    std::size_t taken = 0;
    for (std::size_t segments = 0;
         taken < room.size() && segments < segments_per_burst && is_ready() && fill(room[taken]);) {
      Packet* const packet = room[taken++];
      segments += packet->nb_segs;
      if (record_.is_framed) [[likely]] {
        room[count++] = packet;
      } else {
        ledger.drop(packet, DropReason{"link_type"});
      }
    }
    free_packets(room.subspan(taken));
    dropped_all_ = count == 0 && taken != 0;
    return count;
  }

  void prepare(Wait& wait) override {
    if (dropped_all_) return wait.at_most(0);
    if (is_loaded_) return wait.at_most(settings_.speed == 0 ? millisecond : time_until_due());
    ahead_ != nullptr ? ahead_->prepare(wait) : wait.for_input(laps_.files().descriptor());
  }

 private:
  // True if a record is loaded, and its time has come.
  bool is_ready() {
    if (!is_loaded_ && !ended_) {
      const Status status = ahead_ != nullptr ? ahead_->next(record_) : laps_.next(record_);
      ended_ = status == Status::ended;
      is_loaded_ = status == Status::packet;
    }
    return is_loaded_ && (settings_.speed == 0 || time_until_due() == 0);
  }

  // False if the pool has no room for a long record, which then stays loaded.
  bool fill(Packet* packet) {
    const Bytes front = record_.front;
    if (record_.rest.empty() && front.size() <= segment_size) [[likely]] {
      std::memcpy(data(packet), front.data(), front.size());
      packet->pkt_len = packet->data_len = front.size();
    } else if (!append(packet, front) || !append(packet, record_.rest)) {
      return false;
    }
    label(packet, context_.id, record_);
    received_.add(1, packet->pkt_len);
    is_loaded_ = false;
    return true;
  }

  Time time_until_due() {
    const Time now = steady_time();
    if (start_ == 0) std::tie(start_, first_) = std::pair{now, record_.time};
    const auto offset = static_cast<double>(std::max(record_.time, first_) - first_);
    const double left = offset / settings_.speed - static_cast<double>(now - start_);
    return static_cast<Time>(std::clamp(left, 0.0, 1e9));
  }

  const PortContext& context_;
  const Settings& settings_;
  Laps& laps_;
  pcap::ReadAhead* ahead_;
  Traffic& received_;
  bool is_regular_;
  pcap::Record record_;
  bool is_loaded_ = false;
  bool dropped_all_ = false;  // of the last burst, so there may be more at once
  Time start_ = 0, first_ = 0;
};

class ReadPort final : public Port {
 public:
  explicit ReadPort(const PortContext& context)
      : Port(context),
        laps_(*this, context_, std::any_cast<const Settings&>(context.config.settings).laps) {
    if (!context.live) return;
    ahead_.emplace(
        pcap::ReadAhead::Input{[this](pcap::Record& record) { return laps_.next(record); },
                               [this] { return laps_.files().descriptor(); }});
  }
  ReadPort(const ReadPort&) = delete;
  ReadPort& operator=(const ReadPort&) = delete;
  ~ReadPort() override { stop(); }

  std::unique_ptr<Source> source(unsigned /*queue*/) override {
    return std::make_unique<FileSource>(context_, laps_, ahead_ ? &*ahead_ : nullptr,
                                        new_received_counter());
  }
  void start() noexcept override {
    if (ahead_) ahead_->start();
  }
  void stop() override {
    laps_.files().cancel();
    ahead_.reset();
  }
  [[nodiscard]] double progress() const override { return laps_.progress(); }

 private:
  Laps laps_;
  std::optional<pcap::ReadAhead> ahead_;
};

void read_settings(const config::Value& map, config::Port& port) {
  using config::Value;
  Settings settings;
  const auto read_laps = [&](const Value& loop) {
    if (config::parse_integer(loop.text())) return loop.read_into(settings.laps, 0, 1ULL << 53);
    settings.laps = loop.boolean() ? for_ever : 1;
  };
  const auto read_speed = [&](const Value& speed) {
    settings.speed =
        speed.quantity({{"", 1}, {"x", 1}}, "a multiple of the recorded pace, like 1 or 2.5").first;
  };
  const auto read_paths = [&](const Value& paths) {
    paths.each([&](const Value& path) {
      port.target += (port.target.empty() ? "" : ", ") + path.path();
      for (const std::string& file : pcap::expand_pattern(path.path())) port.files.push_back(file);
    });
  };
  port.role = config::Port::Role::source;
  port.is_file = true;
  port.memory_as_live_port = pcap::ReadAhead::buffer_size + (1 << 20);
  map.fields(describe(port), {{"read", read_paths}, {"loop", read_laps}, {"speed", read_speed}});
  port.settings = settings;
}

const PortKind read_port{{.key = "read", .read = read_settings}, open_as<ReadPort>};

}  // namespace
}  // namespace ringpipe
