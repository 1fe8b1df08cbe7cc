#include "stages/anonymize/anonymizer.hpp"

#include "stages/anonymize/checksum_field.hpp"
#include "stages/anonymize/control_messages.hpp"
#include "stages/anonymize/options.hpp"
#include "stages/anonymize/plain_frame.hpp"
#include "stages/anonymize/wrappers.hpp"
#include "stages/packet/layers/network.hpp"

namespace ringpipe::anonymize {

// One frame's way through the layers that the parser has found. Each layer moves `safe_` past what
// it has dealt with, and the next is looked at only if it starts exactly there.
class Anonymizer::Walk {
 public:
  // NOLINTNEXTLINE(*-member-init): a checksum is set before it is counted
  Walk(Anonymizer& owner, MutableBytes frame, std::size_t wire_length)
      : owner_(owner), editor_(frame, wire_length, owner.addresses_) {}

  // Needs no trace, since `parse_plain` has vouched for every length.
  [[gnu::flatten]] std::size_t plain(const Headers& headers) {
    ethernet();
    safe_ = headers.network;
    headers.outer.family == Family::ipv4 ? ipv4() : ipv6();
    headers.outer.proto == ip_protocol::tcp ? tcp() : udp(true);
    return finish();
  }

  std::size_t layered() {
    Trace trace;
    parse_deep(editor_.frame(), editor_.end(), owner_.headers_, &trace);
    follow(trace.steps(), 0);
    if (std::exchange(has_quotation_, false)) quotation();
    return finish();
  }

 private:
  static constexpr std::uint8_t igmp = 2;

  struct FirstFragment {
    FragmentMemory::Datagram datagram;
    std::size_t begin = 0, end = 0;
  };

  void pass(std::size_t end) { safe_ = std::max(safe_, std::min(end, editor_.limit())); }

  // Each step lies `shift` bytes further into the frame than it says.
  void follow(std::span<const Trace::Step> steps, std::size_t shift) {
    for (std::size_t i = 0; i < steps.size() && steps[i].offset + shift == safe_; ++i) {
      const Layer it = steps[i].layer;
      const bool is_last = i + 1 == steps.size();
      if (safe_ >= editor_.limit() || checksum_count_ == checksums_.size()) return;
      const bool is_ip = it == layer("ipv4") || it == layer("ipv6");
      if (is_ip && i != 0 && steps[i - 1].layer == layer("mpls") && !is_surely_ip()) return;
      if (it == layer("eth")) {
        ethernet();
      } else if (it == layer("arp")) {
        pass(rewrite_arp(editor_, safe_));
      } else if (it == layer("ipv4")) {
        ipv4();
      } else if (it == layer("ipv6")) {
        ipv6();
      } else if (it == layer("tcp")) {
        tcp();
      } else if (it == layer("udp")) {
        udp(is_last);
      } else if (it == layer("sctp")) {
        sctp();
      } else if (it == layer("icmp") || it == layer("icmpv6")) {
        icmp(it == layer("icmpv6"));
      } else if (is_last) {
        pass(safe_ + harmless_start(editor_, it, safe_));
      } else if (!wrapper(it, steps[i + 1].offset + shift)) {
        return;
      }
    }
  }

  // MPLS does not say what it carries, so a frame that is cut short or of an unknown kind passes
  // for IP if its first MAC address starts like an IP header. That part of a header would be kept.
  [[nodiscard]] bool is_surely_ip() const {
    constexpr std::size_t frame_check_size = 4;
    const auto* const ipv4 = editor_.view<wire::Ipv4>(safe_);
    if (ipv4 == nullptr) return false;
    const bool is_ipv4 = ipv4->version() == 4;
    const std::size_t room = editor_.end() - safe_;
    const std::size_t length =
        is_ipv4 ? std::size_t{ipv4->length}
                : sizeof(wire::Ipv6) + editor_.word(safe_ + offsetof(wire::Ipv6, payload_length));
    if (length <= room && (room - length <= frame_check_size || room < shortest_frame)) return true;
    return is_ipv4 && safe_ + ipv4->size() <= editor_.limit() &&
           Checksum{}.add(editor_.frame().subspan(safe_, ipv4->size())).is_right();
  }

  bool wrapper(Layer it, std::size_t end) {
    if (end > editor_.limit()) return false;
    if (it == layer("gre") && (editor_.word(safe_) & wire::Gre::checksum) != 0)
      note_checksum(4, std::nullopt);
    if (!rewrite_wrapper(editor_, it, safe_, end, protocol_ == ip_protocol::udp)) return false;
    safe_ = end;
    return true;
  }

  void ethernet() {
    if (editor_.view<wire::Ethernet>(safe_) == nullptr) return;
    editor_.replace<mac_size>(safe_);
    replace_station(editor_, safe_ + mac_size);
    destination_mac_ = safe_;
    safe_ += ethernet_header_size;
  }

  // Load balancers send unicast packets to a group's MAC address that is made from their own IP's.
  void check_destination_mac(bool is_multicast) {
    if (const auto at = std::exchange(destination_mac_, std::nullopt); at && !is_multicast)
      blank_group(editor_, *at);
  }

  // A length of 0 stands for all the rest, as it does for the parser.
  void enter_ip(std::size_t length) {
    if (length == 0) return;
    innermost_ip_ = {safe_, safe_ + length};
    is_partial_ = safe_ + length > editor_.end();
    editor_.narrow_to(safe_ + length);
  }

  void ipv4() {
    const std::size_t at = safe_;
    const auto* const ip = editor_.view<wire::Ipv4>(at);
    if (ip == nullptr || ip->version() != 4 || ip->size() < sizeof *ip ||
        (ip->length != 0 && ip->length < ip->size()))
      return;
    check_destination_mac(ip->dst[0] >> 4 == 0xe);
    enter_ip(ip->length);
    const std::size_t end = at + ip->size();
    ChecksumField field{};
    field.at = at + offsetof(wire::Ipv4, checksum);
    field.begin = at;
    field.end = end;
    field.change_before = editor_.change();
    ends_ = {editor_.replace<ipv4_size>(at + offsetof(wire::Ipv4, src)),
             editor_.replace<ipv4_size>(at + offsetof(wire::Ipv4, dst))};
    const FragmentMemory::Datagram datagram{ends_.src.made, ends_.dst.made,
                                            std::uint32_t{ip->protocol} << 16 | ip->id};
    if (ip->size() != sizeof *ip) rewrite_ipv4_options(editor_, at + sizeof *ip, end, ends_);
    pass(end);
    field.repair(editor_, safe_, true);
    protocol_ = ip->protocol;
    if (safe_ == end &&
        (!ip->is_fragment() || fragment(datagram, ip->fragment_offset(), ip->has_more_fragments())))
      extensions(Family::ipv4);
  }

  void ipv6() {
    const std::size_t at = safe_;
    const auto* const ip = editor_.view<wire::Ipv6>(at);
    if (ip == nullptr || ip->version() != 6) return;
    const bool is_jumbo = ip->payload_length == 0 && ip->next_header != ip_protocol::none;
    check_destination_mac(ip->dst[0] == 0xff);
    enter_ip(is_jumbo ? 0 : sizeof *ip + ip->payload_length);
    ends_ = {editor_.replace<ipv6_size>(at + offsetof(wire::Ipv6, src)),
             editor_.replace<ipv6_size>(at + offsetof(wire::Ipv6, dst))};
    safe_ += sizeof *ip;
    protocol_ = ip->next_header;
    extensions(Family::ipv6);
  }

  void extensions(Family family) {
    const Endpoints of_header = ends_;
    while (layers::is_extension(family, protocol_)) {
      const auto* const extension = editor_.view<wire::Extension>(safe_);
      if (extension == nullptr) return;
      const std::size_t end = safe_ + layers::extension_size(protocol_, *extension);
      if (!rewrite_extension(editor_, protocol_, safe_, end, ends_)) return;
      pass(end);
      const bool is_fragment =
          std::exchange(protocol_, extension->next_header) == ip_protocol::fragment &&
          (extension->fragment_offset() != 0 || extension->has_more_fragments());
      if (is_fragment && !fragment({of_header.src.made, of_header.dst.made, extension->id},
                                   extension->fragment_offset(), extension->has_more_fragments()))
        return;
    }
    // The parser has no layer for IGMP.
    if (protocol_ == igmp && family == Family::ipv4 && note_checksum(2, std::nullopt))
      pass(rewrite_igmp(editor_, safe_));
  }

  // True for a first fragment, in which the next header follows.
  bool fragment(const FragmentMemory::Datagram& datagram, std::size_t offset, bool has_more) {
    is_partial_ = is_fragment_ = true;
    if (offset != 0) {
      const std::size_t size = editor_.end() - safe_;
      const auto known = is_quoted_
                             ? std::nullopt
                             : owner_.fragments_.take_later(datagram, offset, size, !has_more);
      if (!known) return false;
      editor_.narrow_to(safe_ + std::min(size, known->to - std::min(known->to, offset)));
      payload();
      return false;
    }
    if (is_quoted_ || first_fragment_count_ == first_fragments_.size()) return true;
    owner_.fragments_.forget(datagram);
    first_fragments_[first_fragment_count_++] = {datagram, safe_, editor_.end()};
    return true;
  }

  void tcp() {
    const std::size_t at = safe_, size = editor_.byte(at + 12) / 16 * 4;
    note_checksum(offsetof(wire::Tcp, checksum), ip_protocol::tcp);
    if (size > sizeof(wire::Tcp)) rewrite_tcp_options(editor_, at + sizeof(wire::Tcp), at + size);
    pass(at + std::max(size, sizeof(wire::Tcp)));
    if (safe_ == at + size) payload();
  }

  // What comes at a tunnel's port and is not understood is no mere payload: it may be a packet.
  void udp(bool is_last) {
    const std::size_t at = safe_, length = editor_.word(at + offsetof(wire::Udp, length));
    const bool is_sound = length >= sizeof(wire::Udp) || (length == 0 && editor_.end() > 0xffff);
    if (length >= sizeof(wire::Udp)) {
      is_partial_ = at + length > editor_.end();
      editor_.narrow_to(at + length);
    }
    note_checksum(offsetof(wire::Udp, checksum), ip_protocol::udp);
    pass(at + sizeof(wire::Udp));
    if (is_last && is_sound && safe_ == at + sizeof(wire::Udp) &&
        owner_.payload_ == Payload::keep &&
        !tunnel_ports.may_be_tunnel(editor_.word(at), editor_.word(at + 2)))
      payload();
  }

  // Its CRC covers no IP header, but it would tell of the chunks that are cut.
  void sctp() {
    const std::size_t crc = safe_ + 8, end = crc + 4;
    if (owner_.payload_ == Payload::cut) editor_.blank(crc, end);
    pass(end);
    if (safe_ == end) payload();
  }

  void icmp(bool version6) {
    note_checksum(2, version6 ? std::optional{ip_protocol::icmpv6} : std::nullopt);
    const IcmpHeader header =
        version6 ? rewrite_icmpv6(editor_, safe_) : rewrite_icmp(editor_, safe_);
    pass(header.end);
    if (safe_ != header.end) return;
    if (header.then == IcmpHeader::Then::payload) payload();
    has_quotation_ = header.then == IcmpHeader::Then::quotation;
  }

  // The parser starts at Ethernet, so it gets the quoted packet's start behind a made-up header. An
  // error that the quotation quotes in turn is cut.
  void quotation() {
    constexpr std::size_t longest_headers = 512, longest_packet = 0x10000 + sizeof(wire::Ipv6);
    std::array<std::uint8_t, ethernet_header_size + longest_headers> frame{};
    const std::size_t size = std::min(editor_.limit() - safe_, longest_headers);
    store_be16(&frame[ethertype_offset], layers::ethertype_of_ip(editor_.byte(safe_) >> 4));
    std::copy_n(editor_.frame().data() + safe_, size, &frame[ethernet_header_size]);
    Trace trace;
    parse_deep(Bytes{frame}.first(ethernet_header_size + size),
               ethernet_header_size + longest_packet, owner_.headers_, &trace);
    is_quoted_ = true;
    follow(trace.steps().subspan(1), safe_ - ethernet_header_size);
  }

  void payload() {
    if (owner_.payload_ == Payload::cut) return;
    // Behind a quotation may come ICMP's extensions, so the later fragments of an error are cut.
    if (is_quoted_) first_fragment_count_ = 0;
    for (const FirstFragment& first : std::span{first_fragments_}.first(first_fragment_count_)) {
      const auto [ip_begin, ip_end] = innermost_ip_;
      const std::size_t to =
          ip_begin >= first.begin ? ip_end - first.begin : FragmentMemory::unknown;
      owner_.fragments_.note_first(first.datagram, {safe_ - first.begin, to},
                                   first.end - first.begin);
    }
    pass(editor_.limit());
  }

  // For the header at `safe_`. A protocol is given if the checksum has a pseudo-header.
  bool note_checksum(std::size_t offset, std::optional<std::uint8_t> protocol) {
    if (checksum_count_ == checksums_.size()) return false;
    checksums_[checksum_count_++] = {
        .at = safe_ + offset,
        .begin = safe_,
        .end = editor_.end(),
        .is_partial = is_partial_,
        .may_be_offloaded = protocol.has_value() && !is_fragment_,
        .is_udp = protocol == ip_protocol::udp,
        .change_before = editor_.change(),
        .real_addresses = protocol ? ends_.src.real + ends_.dst.real : 0,
        .made_addresses = protocol ? ends_.src.made + ends_.dst.made : 0,
        .rest_of_pseudo_header =
            protocol ? checksum::of_length_and_protocol(editor_.end() - safe_, *protocol) : 0};
    return true;
  }

  // A frame that is kept whole has its padding and trailers blanked, since they hold stale memory,
  // addresses, or a check of the real frame. It goes from the inside out, as each checksum covers
  // the changes within it.
  std::size_t finish() {
    const bool is_whole =
        owner_.payload_ == Payload::keep && safe_ != 0 && safe_ == editor_.limit();
    const auto widen_to = [&](std::size_t end) {
      editor_.set_end(end);
      if (!is_whole) return;
      editor_.blank(safe_, end);
      pass(end);
    };
    while (checksum_count_ != 0) {
      const ChecksumField& field = checksums_[--checksum_count_];
      widen_to(field.end);
      field.repair(editor_, safe_, !is_whole);
    }
    widen_to(editor_.frame().size());
    return safe_;
  }

  Anonymizer& owner_;
  FrameEditor editor_;
  std::size_t safe_ = 0;
  std::optional<std::size_t> destination_mac_;  // of the frame whose IP header is next
  // These five are of the innermost IP packet so far.
  std::pair<std::size_t, std::size_t> innermost_ip_;  // where it begins, and says that it ends
  Endpoints ends_;
  std::uint8_t protocol_ = 0;
  bool is_partial_ = false, is_fragment_ = false;
  bool has_quotation_ = false, is_quoted_ = false;
  std::size_t checksum_count_ = 0, first_fragment_count_ = 0;
  std::array<FirstFragment, 2> first_fragments_{};
  std::array<ChecksumField, 2 * max_tunnel_depth + 2> checksums_;
};

[[gnu::flatten]] std::size_t Anonymizer::rewrite(MutableBytes frame, std::size_t wire_length) {
  fragments_.count_packet();
  const bool is_plain = parse_plain(frame, headers_);
  constexpr std::uint8_t group_bit = 1;
  if (is_plain && payload_ == Payload::cut && ((frame[0] | frame[mac_size]) & group_bit) == 0) {
    const std::size_t kept = headers_.outer.family == Family::ipv4
                                 ? cut_plain_frame<wire::Ipv4>(frame.data(), headers_, addresses_)
                                 : cut_plain_frame<wire::Ipv6>(frame.data(), headers_, addresses_);
    if (kept != 0) return kept;
  }
  return is_plain ? walk_plain(frame, wire_length) : walk_layers(frame, wire_length);
}

[[gnu::noinline]] std::size_t Anonymizer::walk_plain(MutableBytes frame, std::size_t wire_length) {
  return Walk{*this, frame, wire_length}.plain(headers_);
}

[[gnu::noinline]] std::size_t Anonymizer::walk_layers(MutableBytes frame, std::size_t wire_length) {
  return Walk{*this, frame, wire_length}.layered();
}

}  // namespace ringpipe::anonymize
