// `write`: a capture file or pipe.
#include "config/flows_reader.hpp"
#include "config/text.hpp"
#include "stages/base/log.hpp"
#include "stages/pcap/writer.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {
namespace {

using pcap::Chunk;
using pcap::Format;

struct Settings {
  Format format = Format::pcap;
  pcap::Rotation rotation;
};

class WritePort final : public Port {
 public:
  explicit WritePort(const PortContext& context)
      : Port(context),
        settings_(std::any_cast<const Settings&>(context.config.settings)),
        sent_(new_sent_counter()),
        file_(context.config.target, settings_.rotation, context.live || context.by_reload),
        annotations_(context.state.get<pcap::Annotations>("annotations")),
        preamble_(settings_.format, context.config.name, *annotations_),
        writer_(file_, settings_.format, preamble_, context.live, reports()) {}

  std::unique_ptr<Sink> sink(unsigned /*queue*/) override {
    return std::make_unique<FileSink>(*this);
  }

  void start() noexcept override { writer_.start(); }
  [[nodiscard]] double backlog() const override { return writer_.backlog(); }

  // Whoever cuts packets short before passing a capture on may not expect it to open the originals.
  void maintain() override {
    if (settings_.format != Format::pcapng || !has_cut_packets_ ||
        !annotations_->has_seen(pcap::Annotations::Kind::secrets) ||
        std::exchange(has_warned_of_secrets_, true))
      return;
    log::warning(
        "{}: {} has packets that are cut short, but all of the input's TLS secrets; a .pcap file "
        "holds none",
        describe(context_.config), file_.name());
  }

  void stop() override {
    writer_.stop();
    maintain();
    if (chunk_) lose(std::span{chunk_->tickets}.first(chunk_->packets), DropReason{"shutdown"});
    chunk_.reset();
    const bool is_pcapng = settings_.format == Format::pcapng;
    const std::string lost = annotations_->lost(is_pcapng);
    if (lost.empty() || sent_.packets.get() == 0) return;
    log::warning("{}: {} lacks {} of the input's {}; {}", describe(context_.config), file_.name(),
                 is_pcapng ? "some" : "all", lost,
                 is_pcapng ? "they are past a limit, or in a later section's header"
                           : "only pcapng can hold them");
  }

 private:
  // How long packets gather before they are written, when traffic is light.
  static constexpr Time longest_delay = 100 * millisecond;

  class FileSink final : public Sink {
   public:
    explicit FileSink(WritePort& port) : port_(port) {}

    Outcome send(Packets packets, std::uint64_t /*bytes*/) override {
      std::size_t count = 0;
      while (count < packets.size() && port_.add(packets[count])) ++count;
      free_packets(packets.first(count));
      port_.submit_if_old();
      taken_ += count;
      return {count};
    }

    bool flush(bool last) override {
      if (!last) {
        port_.submit_if_old();
        return false;
      }
      if (port_.chunk_) port_.writer_.submit(std::move(port_.chunk_));
      if (!std::exchange(closed_, true)) port_.writer_.finish(!port_.context_.run.has_failed_input);
      return port_.writer_.finished();
    }

    void prepare(Wait& wait) override {
      if (port_.chunk_) wait.at_most(longest_delay / 4);
    }

    void mark() override { mark_ = taken_; }
    [[nodiscard]] bool has_passed_mark() const override { return port_.writer_.settled() >= mark_; }

   private:
    WritePort& port_;
    std::uint64_t taken_ = 0, mark_ = 0;
    bool closed_ = false;
  };

  pcap::Writer::Reports reports() {
    return {sent_,
            [this](std::span<const Ticket> packets, DropReason reason) { lose(packets, reason); },
            context_.run.deliveries,
            id(),
            [this](const std::string& message, bool for_good) { fail(message, for_good); },
            [this] { recover(); }};
  }

  bool add(Packet* packet) {
    pcap::PacketRecord record{time_of(packet), packet->pkt_len, wire_length(packet)};
    if (settings_.format == Format::pcapng) {
      preamble_.annotate(packet, record);
      if (record.length < wire_length(packet))
        has_cut_packets_.store(true, std::memory_order_relaxed);
    }
    const std::size_t size = record_size(settings_.format, record);
    if (chunk_ && (chunk_->size + size > Chunk::capacity || chunk_->packets == Chunk::most_packets))
      writer_.submit(std::move(chunk_));
    if (!chunk_) {
      chunk_ = writer_.empty_chunk();
      if (!chunk_) return false;
      chunk_started_ = read_clock(CLOCK_MONOTONIC_COARSE);
    }
    copy_bytes(packet, record.length,
               write_record(settings_.format, record, &chunk_->bytes[chunk_->size]));
    chunk_->size += size;
    chunk_->packet_bytes += record.length;
    chunk_->tickets[chunk_->packets++] = ticket_of(packet);
    return true;
  }

  void submit_if_old() {
    if (chunk_ && read_clock(CLOCK_MONOTONIC_COARSE) - chunk_started_ >= longest_delay) {
      writer_.submit(std::move(chunk_));
    }
  }

  const Settings& settings_;
  Traffic& sent_;
  pcap::OutputFile file_;
  std::shared_ptr<pcap::Annotations> annotations_;
  pcap::Preamble preamble_;
  pcap::Writer writer_;
  std::unique_ptr<Chunk> chunk_;
  Time chunk_started_ = 0;
  std::atomic<bool> has_cut_packets_{false};
  bool has_warned_of_secrets_ = false;
};

void read_settings(const config::Value& map, config::Port& port) {
  using config::Value;
  Settings settings;
  const auto read_path = [&](const Value& path) {
    port.target = path.path();
    try {
      pcap::compression_by_name(port.target);
    } catch (const std::runtime_error& error) {
      path.fail(error.what());
    }
    if (config::lower_case(pcap::without_compression(port.target)).ends_with(".pcapng"))
      settings.format = Format::pcapng;
  };
  const auto read_format = [&](const Value& format) {
    settings.format = static_cast<Format>(format.choice({"pcap", "pcapng"}));
  };
  port.role = config::Port::Role::sink;
  port.is_file = true;
  map.fields(describe(port),
             {{"write", read_path}, {"format", read_format}, {"rotate", [&](const Value& rotate) {
                                                                settings.rotation =
                                                                    config::read_rotation(rotate);
                                                              }}});
  port.removes_rotated_files = settings.rotation.keep != 0;
  port.memory_as_live_port = pcap::Writer::live_chunks * sizeof(Chunk);
  port.settings = settings;
}

const PortKind write_port{{.key = "write", .read = read_settings}, open_as<WritePort>};

}  // namespace
}  // namespace ringpipe
