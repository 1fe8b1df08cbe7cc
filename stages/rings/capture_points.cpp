#include "stages/rings/capture_points.hpp"

#include "stages/pcap/format.hpp"

namespace ringpipe {

// Encodes a captured packet's comment as a pcapng option.
Bytes CapturePoints::comment(const CaptureRequest& request, std::string_view reason,
                             const DropSite& site) {
  if (reason.empty()) return {};
  std::size_t size = 0;
  const auto add = [&](std::string_view label, std::string_view text) {
    size += label.copy(&comment_[size], comment_.size() - size);
    size += text.copy(&comment_[size], comment_.size() - size);
  };
  add("reason=", reason);
  if (!site.rule.empty()) add(" rule=", site.rule);
  if (site.output != DropSite::no_port) add(" output=", (*request.port_names)[site.output]);
  options_.clear();
  pcap::add_option(options_, pcap::option::comment, std::string_view{comment_.data(), size});
  return options_;
}

void CapturePoints::offer(CapturePoint point, Packets packets, std::string_view reason,
                          const DropSite& site) {
  const config::PortSet output =
      site.output == DropSite::no_port ? 0 : config::port_bit(site.output);
  for (const std::shared_ptr<CaptureFeed>& feed : feeds_) {
    const CaptureRequest& request = feed->request;
    if (request.point != point) continue;
    const Bytes note = comment(request, reason, site);
    for (Packet* const packet : packets) {
      const config::PortSet input = point == CapturePoint::tx ? 0 : config::port_bit(packet->port);
      if ((request.ports & (input | output)) == 0) continue;
      if (request.filter && !request.filter->accepts(packet, linearizer_)) continue;
      const Bytes bytes = linearizer_.view(packet);

      const auto port =
          static_cast<std::uint32_t>(point == CapturePoint::tx ? site.output : packet->port);
      const pcap::PacketRecord record{time_of(packet), bytes.size(), wire_length(packet), port,
                                      note};
      const std::size_t size = record_size(pcap::Format::pcapng, record);
      if (CaptureFeed::capacity - feed->blocks.size() < size) {
        feed->missed.add(1);
        continue;
      }
      std::copy(bytes.begin(), bytes.end(), write_packet_block(record, block_.data()));
      feed->blocks.push_burst({block_.data(), size});
    }
  }
}

}  // namespace ringpipe
