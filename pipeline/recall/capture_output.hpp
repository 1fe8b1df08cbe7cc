// Encodes the packets that a search finds as a capture, a buffer at a time.
#pragma once

#include "pipeline/recall/search.hpp"
#include "stages/anonymize/anonymizer.hpp"
#include "stages/pcap/output_file.hpp"
#include "stages/pcap/preamble.hpp"

namespace ringpipe::recall {

// Its calls throw std::runtime_error.
class CaptureOutput {
 public:
  // It leaves the file as it is until `begin`, or the first packet. With an anonymizer, give it
  // `annotations` that are empty.
  CaptureOutput(const std::string& path, pcap::Annotations& annotations,
                const std::function<bool()>& is_interrupted, anonymize::Anonymizer* anonymizer);

  void begin();
  void add(Bytes frame, const pcap::Record& record);
  void flush();

  [[nodiscard]] std::uint64_t packets() const { return packets_; }
  [[nodiscard]] std::uint64_t unparsed() const { return unparsed_; }
  [[nodiscard]] bool has_lost_reader() const { return has_lost_reader_; }

 private:
  void write(Bytes bytes);

  pcap::Format format_;
  pcap::OutputFile file_;
  pcap::Preamble preamble_;
  std::function<bool()> is_interrupted_;
  anonymize::Anonymizer* anonymizer_;  // may be null
  std::vector<std::uint8_t> records_;
  std::uint64_t packets_ = 0, unparsed_ = 0;
  bool has_begun_ = false, has_lost_reader_ = false;
};

// Appends the packet's record.
void encode_packet(pcap::Format format, const pcap::PacketRecord& record, Bytes frame,
                   std::vector<std::uint8_t>& out);

}  // namespace ringpipe::recall
