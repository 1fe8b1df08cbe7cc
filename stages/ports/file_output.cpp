#include "stages/ports/file_output.hpp"

namespace ringpipe {
namespace {

using pcap::Chunk;
using pcap::Format;

// How long packets gather before they are written, when traffic is light.
constexpr Time longest_delay = 100 * millisecond;

}  // namespace

class FileOutput::ChunkSink final : public Sink {
 public:
  explicit ChunkSink(FileOutput& port) : port_(port) {}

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
    if (port_.chunk_) port_.writer_->submit(std::move(port_.chunk_));
    if (!std::exchange(closed_, true)) port_.writer_->finish(!port_.context_.run.has_failed_input);
    return port_.writer_->finished();
  }

  void prepare(Wait& wait) override {
    if (port_.chunk_) wait.at_most(longest_delay / 4);
  }

  void mark() override { mark_ = taken_; }
  [[nodiscard]] bool has_passed_mark() const override { return port_.writer_->settled() >= mark_; }

 private:
  FileOutput& port_;
  std::uint64_t taken_ = 0, mark_ = 0;
  bool closed_ = false;
};

FileOutput::FileOutput(const PortContext& context, Format format)
    : Port(context),
      format_(format),
      sent_(new_sent_counter()),
      is_anonymized_(context.config.is_anonymized),
      annotations_(is_anonymized_ ? std::make_shared<pcap::Annotations>()
                                  : context.state.get<pcap::Annotations>("annotations")),
      preamble_(format, is_anonymized_ ? "anonymized" : context.config.name, *annotations_) {}

std::unique_ptr<Sink> FileOutput::sink(unsigned /*queue*/) {
  return std::make_unique<ChunkSink>(*this);
}

void FileOutput::stop() {
  writer_->stop();
  if (chunk_) lose(std::span{chunk_->tickets}.first(chunk_->packets), DropReason{"shutdown"});
  chunk_.reset();
}

pcap::ChunkWriter::Reports FileOutput::reports() {
  return {sent_,
          [this](std::span<const Ticket> packets, DropReason reason) { lose(packets, reason); },
          context_.run.deliveries,
          id(),
          [this](const std::string& message, bool for_good) { fail(message, for_good); },
          [this] { recover(); }};
}

bool FileOutput::add(Packet* packet) {
  pcap::PacketRecord record{time_of(packet), packet->pkt_len, wire_length(packet)};
  if (format_ == Format::pcapng) {
    preamble_.annotate((packet->ol_flags & is_annotated) != 0 && !is_anonymized_
                           ? meta(packet).annotation
                           : Annotation{},
                       record);
    if (record.length < wire_length(packet))
      has_cut_packets_.store(true, std::memory_order_relaxed);
  }
  const std::size_t size = record_size(format_, record);
  if (chunk_ && (chunk_->size + size > Chunk::capacity || chunk_->packets == Chunk::most_packets))
    writer_->submit(std::move(chunk_));
  if (!chunk_) {
    chunk_ = writer_->empty_chunk();
    if (!chunk_) return false;
    chunk_started_ = read_clock(CLOCK_MONOTONIC_COARSE);
  }
  copy_bytes(packet, record.length, write_record(format_, record, &chunk_->bytes[chunk_->size]));
  chunk_->size += size;
  chunk_->packet_bytes += record.length;
  if (format_ == Format::pcapng)
    chunk_->interfaces[chunk_->packets] = is_anonymized_ ? 0 : interface_of(packet);
  chunk_->tickets[chunk_->packets++] = ticket_of(packet);
  return true;
}

void FileOutput::submit_if_old() {
  if (chunk_ && read_clock(CLOCK_MONOTONIC_COARSE) - chunk_started_ >= longest_delay) {
    writer_->submit(std::move(chunk_));
  }
}

}  // namespace ringpipe
