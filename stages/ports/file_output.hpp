// What `write` and `record` ports share: an lcore encodes packets into chunks for a writer.
#pragma once

#include "stages/pcap/chunk_writer.hpp"
#include "stages/pcap/preamble.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

class FileOutput : public Port {
 public:
  std::unique_ptr<Sink> sink(unsigned queue) final;
  void start() noexcept final { writer_->start(); }
  void stop() override;
  [[nodiscard]] double backlog() const final { return writer_->backlog(); }

 protected:
  FileOutput(const PortContext& context, pcap::Format format);

  pcap::ChunkWriter::Reports reports();

  const pcap::Format format_;
  Traffic& sent_;
  const bool is_anonymized_;  // so its file gets none of the inputs' names, comments and secrets
  std::shared_ptr<pcap::Annotations> annotations_;
  pcap::Preamble preamble_;
  pcap::ChunkWriter* writer_ = nullptr;  // which the derived class has, and sets here
  std::atomic<bool> has_cut_packets_{false};

 private:
  class ChunkSink;

  bool add(Packet* packet);
  void submit_if_old();

  std::unique_ptr<pcap::Chunk> chunk_;
  Time chunk_started_ = 0;
};

}  // namespace ringpipe
