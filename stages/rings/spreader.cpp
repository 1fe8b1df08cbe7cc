#include "stages/rings/spreader.hpp"

#include "stages/packet/flow_hash.hpp"

namespace ringpipe {

Spreader::Spreader(std::span<RingWriter> writers, bool live, config::Separation separate)
    : writers_(writers), pause_(live), fragments_(separate) {
  for (RingWriter& writer : writers_) writer.reserve(Burst::capacity);
}

bool Spreader::spread(Packets packets) {
  const bool was_waiting = is_waiting();
  bool has_fragments = was_waiting;
  for (const Packet* packet : packets) __builtin_prefetch(data(packet));
  burst_.size = packets.size();
  for (std::size_t i = 0; i < packets.size(); ++i) {
    linearizer_.parse(burst_.packets[i] = packets[i], burst_.headers[i]);
    has_fragments = has_fragments || burst_.headers[i].fragment_count != 0;
  }
  if (has_fragments) fragments_.complete(burst_, true);
  pause_.end();
  deal();
  return was_waiting;
}

void Spreader::release(bool must) {
  if (!must && !pause_.is_too_long()) return;
  burst_.size = 0;
  fragments_.release(burst_, never);
  deal();
}

void Spreader::deal() {
  for (std::size_t i = 0; i < burst_.size; ++i) {
    // Rotated, or each parse stage would see a band of what `balance` hashes by addresses.
    const std::uint64_t hash = std::rotl(hash_addresses(burst_.headers[i].conversation()), 32);
    writers_[scale_hash(hash, writers_.size())].add(burst_.packets[i]);
  }
}

}  // namespace ringpipe
