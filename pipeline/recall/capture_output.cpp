#include "pipeline/recall/capture_output.hpp"

namespace ringpipe::recall {

void encode_packet(pcap::Format format, const pcap::PacketRecord& record, Bytes frame,
                   std::vector<std::uint8_t>& out) {
  const std::size_t at = out.size();
  out.resize(at + record_size(format, record));
  std::ranges::copy(frame, write_record(format, record, &out[at]));
}

CaptureOutput::CaptureOutput(const std::string& path, pcap::Annotations& annotations,
                             const std::function<bool()>& is_interrupted,
                             anonymize::Anonymizer* anonymizer)
    : format_(pcap::format_by_name(path)),
      file_(path, {}, false),
      preamble_(format_, "recall", annotations),
      is_interrupted_(is_interrupted),
      anonymizer_(anonymizer) {}

void CaptureOutput::begin() {
  if (std::exchange(has_begun_, true)) return;
  if (!file_.begin()) throw_system_error("cannot write " + file_.name());
  write(preamble_.start(packets_ == 0));
}

void CaptureOutput::add(Bytes frame, const pcap::Record& record) {
  constexpr std::size_t buffer_size = 256 << 10;
  pcap::PacketRecord packet{record.time, frame.size(), frame.size() + record.cut};
  if (anonymizer_ != nullptr) {
    frame = anonymizer_->copy(frame, packet.wire_length);
    packet.length = frame.size();
    if (frame.empty()) {
      ++unparsed_;
      return;
    }
  }
  if (format_ == pcap::Format::pcapng) {
    const Annotation annotation = anonymizer_ != nullptr ? Annotation{} : record.annotation;
    preamble_.annotate(annotation, packet);
    packet.interface = preamble_.id_of(annotation.interface);
  }
  encode_packet(format_, packet, frame, records_);
  ++packets_;
  if (records_.size() >= buffer_size) flush();
}

void CaptureOutput::flush() {
  if (records_.empty()) return;
  begin();
  write(preamble_.news());
  write(records_);
  records_.clear();
}

void CaptureOutput::write(Bytes bytes) {
  while (!bytes.empty() && !has_lost_reader_) {
    const ssize_t count = file_.write(bytes);
    const bool is_short = count != std::ssize(bytes) && !file_.is_regular();
    has_lost_reader_ =
        (count < 0 && errno == EPIPE) || (is_short && is_interrupted_() && count < 1 << 16);
    if (count < 0 && errno != EINTR && !has_lost_reader_)
      throw_system_error("cannot write " + file_.name());
    bytes = bytes.subspan(std::max<ssize_t>(count, 0));
  }
}

}  // namespace ringpipe::recall
