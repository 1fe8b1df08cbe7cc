#include "stages/capture/taps.hpp"

#include "stages/capture/format.hpp"

namespace ringpipe {

std::string_view Taps::comment(const TapRequest& request, std::string_view reason,
                               const Blame& blame) {
  if (reason.empty()) return {};
  std::size_t size = 0;
  const auto add = [&](std::string_view label, std::string_view text) {
    size += label.copy(&comment_[size], comment_.size() - size);
    size += text.copy(&comment_[size], comment_.size() - size);
  };
  add("reason=", reason);
  if (!blame.rule.empty()) add(" rule=", blame.rule);
  if (blame.output != Blame::no_port) add(" output=", request.port_names[blame.output]);
  return {comment_.data(), size};
}

void Taps::offer(TapPoint point, Packets packets, std::string_view reason, const Blame& blame) {
  const config::PortSet output =
      blame.output == Blame::no_port ? 0 : config::port_bit(blame.output);
  for (const std::shared_ptr<TapFeed>& feed : feeds_) {
    const TapRequest& request = feed->request;
    if (request.point != point) continue;
    const std::string_view note = comment(request, reason, blame);
    for (Packet* const packet : packets) {
      const config::PortSet input = point == TapPoint::tx ? 0 : config::port_bit(packet->port);
      if ((request.ports & (input | output)) == 0) continue;
      const Bytes bytes = flattener_.view(packet);
      if (request.filter && !request.filter->accepts(bytes, wire_length(packet))) continue;

      const auto port =
          static_cast<std::uint32_t>(point == TapPoint::tx ? blame.output : packet->port);
      const capture::PacketRecord record{time_of(packet), bytes.size(), wire_length(packet), port,
                                         note};
      const std::size_t size = record_size(capture::Format::pcapng, record);
      if (TapFeed::capacity - feed->blocks.size() < size) {
        feed->missed.add(1);
        continue;
      }
      std::copy(bytes.begin(), bytes.end(), write_packet_block(record, block_.data()));
      feed->blocks.push_burst({block_.data(), size});
    }
  }
}

}  // namespace ringpipe
