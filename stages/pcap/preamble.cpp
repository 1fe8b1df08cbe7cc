#include "stages/pcap/preamble.hpp"

#include <utility>

namespace ringpipe::pcap {

std::uint32_t Preamble::id_of(InterfaceNames::Number interface) {
  const auto [entry, is_new] = ids_.try_emplace(interface, interfaces_.size());
  if (is_new) interfaces_.push_back(interface);
  return entry->second;
}

void Preamble::forget_interfaces() {
  ids_.clear();
  interfaces_.clear();
}

// The lcore has written 0 in each record, so a file with one interface needs no walk.
void Preamble::set_ids(MutableBytes records, std::span<const InterfaceNames::Number> interfaces) {
  constexpr std::size_t size_at = 4, id_at = 8;
  if (format_ == Format::pcap || interfaces.empty()) return;
  InterfaceNames::Number last = interfaces.front();
  std::uint32_t id = id_of(last);
  if (id == 0 && !has_set_ids_ && std::ranges::count(interfaces, last) == std::ssize(interfaces))
    return;
  has_set_ids_ = true;
  for (std::size_t at = 0, i = 0; at < records.size(); ++i) {
    if (std::exchange(last, interfaces[i]) != interfaces[i]) id = id_of(last);
    store(&records[at + id_at], id);
    at += load<std::uint32_t>(&records[at + size_at]);
  }
}

void Preamble::annotate(Annotation annotation, PacketRecord& record) {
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
  while (interfaces_written_ < interfaces_.size()) {
    const std::uint32_t interface = interfaces_[interfaces_written_++];
    Annotations::Encoded options =
        interface != 0 ? annotations_.interface(interface) : Annotations::Encoded{};
    if (options.empty()) add_option(options, option::interface_name, port_);
    const std::vector<std::uint8_t> block = interface_block(options);
    bytes.insert(bytes.end(), block.begin(), block.end());
  }
  annotations_.append_blocks(blocks_written_, bytes);
  return bytes;
}

}  // namespace ringpipe::pcap
