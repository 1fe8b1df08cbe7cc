#include "stages/pcap/preamble.hpp"

#include <utility>

namespace ringpipe::pcap {

std::uint32_t Preamble::id_of(std::uint32_t interface) {
  const std::scoped_lock lock{mutex_};
  const auto [entry, is_new] = ids_.try_emplace(interface, interfaces_.size());
  if (is_new) interfaces_.push_back(interface);
  return entry->second;
}

void Preamble::annotate(Annotation annotation, PacketRecord& record) {
  if (std::exchange(last_interface_, annotation.interface) != annotation.interface)
    last_id_ = id_of(annotation.interface);
  record.interface = last_id_;
  options_.clear();
  if (annotation.comments != 0) annotations_.append_comments(annotation.comments, options_);
  if (annotation.flags != 0)
    add_option(options_, option::packet_flags,
               std::bit_cast<std::array<std::uint8_t, 4>>(annotation.flags));
  record.options = options_;
}

std::vector<std::uint8_t> Preamble::start(bool with_interface) {
  if (with_interface) id_of(0);
  interfaces_written_ = blocks_written_ = 0;
  const Annotations::Encoded comments = annotations_.file_comments();
  comment_bytes_written_ = comments.size();
  std::vector<std::uint8_t> bytes = file_header(format_, {}, comments);
  const std::vector<std::uint8_t> rest = news();
  bytes.insert(bytes.end(), rest.begin(), rest.end());
  return bytes;
}

std::vector<std::uint8_t> Preamble::news() {
  std::vector<std::uint8_t> bytes;
  if (format_ == Format::pcap) return bytes;
  // A file's own comments go in its header, so those of a later section come too late.
  if (annotations_.file_comments().size() != comment_bytes_written_)
    annotations_.note_lost(Annotations::Kind::comments);
  for (const std::scoped_lock lock{mutex_}; interfaces_written_ < interfaces_.size();) {
    const std::uint32_t interface = interfaces_[interfaces_written_++];
    Annotations::Encoded options =
        interface != 0 ? annotations_.interface(interface) : Annotations::Encoded{};
    if (interface == 0) add_option(options, option::interface_name, port_);
    const std::vector<std::uint8_t> block = interface_block(options);
    bytes.insert(bytes.end(), block.begin(), block.end());
  }
  annotations_.append_blocks(blocks_written_, bytes);
  return bytes;
}

}  // namespace ringpipe::pcap
