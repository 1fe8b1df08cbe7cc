// `dedup`: drops a packet that its rule has already passed within a time window. Link headers,
// padding, the TTL or hop limit and the IPv4 checksum may differ; nothing else may, unless the rule
// says so. Without IP, the MAC addresses are part of the packet.
#include "stages/actions/action.hpp"
#include "stages/actions/seen_table.hpp"
#include "stages/actions/split_vlans.hpp"
#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

struct Settings {
  Time window = 50 * millisecond;
  std::uint8_t ignored_class_bits = 0;  // of DSCP and ECN
  bool per_vlan = false;
};

// The VLAN that a packet has, or else had before `decap` or `strip_vlan`, as a number.
std::uint64_t vlan_of(const Headers& now, const Headers& then) {
  const bool tunnelled = (then.tunnels & every_tunnel) != 0;
  const std::span<const std::uint16_t> ids =
      now.vlan_count != 0 ? std::span{now.vlans}.first(now.vlan_count)
      : tunnelled         ? std::span{then.inner_vlans}.first(then.inner_vlan_count)
                          : std::span{then.vlans}.first(then.vlan_count);
  std::uint64_t number = 0;
  for (const std::uint16_t id : ids)
    number = id != 0 ? mix(number) + id : number;  // 0 is only a priority
  return number;
}

// Where a frame without IP ends. If its protocol does not say, zeros in a short one may be padding.
std::size_t content_end(const Headers& headers, Bytes frame) {
  constexpr std::size_t longest_padded = shortest_frame - ethernet_header_size + vlan_tag_size;
  std::size_t end = headers.content_end;
  if (headers.content_end_is_known || end > frame.size() || end - headers.network > longest_padded)
    return end;
  while (end > headers.network && frame[end - 1] == 0) --end;
  return end;
}

// The first twelve bytes of an IP header, in which lie the fields that may differ.
struct Start {
  std::uint64_t first;
  std::uint32_t next;
};
constexpr std::size_t start_size = 12;

// The given bits of the byte at `offset` in a little-endian word.
constexpr std::uint64_t field_mask(std::size_t offset, std::uint64_t bits = 0xff) {
  return (bits & 0xff) << 8 * offset;
}

// The bits that count, for IPv4 and for IPv6.
std::array<Start, 2> start_masks(std::uint8_t ignored_class_bits) {
  using wire::Ipv4, wire::Ipv6;
  return {{{~field_mask(offsetof(Ipv4, traffic_class), ignored_class_bits),
            field_mask(offsetof(Ipv4, protocol) - sizeof(Start::first))},
           {~(field_mask(offsetof(Ipv6, hop_limit)) |
              field_mask(offsetof(Ipv6, version_and_class), ignored_class_bits >> 4) |
              field_mask(offsetof(Ipv6, class_and_label), ignored_class_bits << 4)),
            ~0U}}};
}

// Of what a super-frame's segments have in common.
struct HeaderHashes {
  std::uint64_t direction;  // its flow, one way
  std::uint64_t all;
};

class Dedup final : public Action {
 public:
  Dedup(const Settings& settings, const ActionContext& context)
      : Action({.reads_payload = true, .needs_finished_packets = true, .early = Early::dedups}),
        settings_(settings),
        separate_(context.separate),
        masks_(start_masks(settings.ignored_class_bits)),
        split_vlans_(context) {
    // Copies of a packet are of one conversation, so its owner needs no other stage's table.
    const bool is_shared = !context.stages.own_conversations;
    for (std::size_t stage = 0; stage < context.stages.count; ++stage) {
      const std::string name = "seen packets " + std::to_string(is_shared ? 0 : stage);
      tables_.push_back(context.state.get<SeenTable>(name, context.live, is_shared));
    }
    for (std::size_t i = 0; i < salts_.size(); ++i)
      salts_[i] = hash_name(context.identity, load<std::uint64_t>(&tables_[0]->secret[2 * i]));
  }

  [[gnu::flatten]] void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    std::array<SeenTable::Key, Burst::capacity> keys;  // NOLINT(*-member-init): filled first
    const SeenTable& table = *tables_[editor.stage];
    SeenTable::Key* key = keys.data();
    for (ActionPacket& item : batch) *key++ = identify(item, editor, table);
    SeenTable::prefetch({keys.data(), key});
    key = keys.data();
    const bool watches = !settings_.per_vlan && split_vlans_.wants(batch, editor.stage);
    for (const Time window = settings_.window; ActionPacket & item : batch) {
      const bool is_duplicate =
          key->bucket != nullptr && table.seen_before(*key, time_of(item.packet), window);
      if (watches) [[unlikely]]
        split_vlans_.note(item, is_duplicate, editor);
      if (is_duplicate) editor.drop(item, DropReason{"duplicate"});
      ++key;
    }
    if (editor.hints != nullptr) remember_headers(batch, keys, editor);
  }

  [[nodiscard]] Repeats repeats_in(const TcpFrame& frame, Time now,
                                   std::size_t stage) const override {
    const SeenTable& table = *tables_[stage];
    const HeaderHashes common = hash_headers(frame, *frame.headers, table);
    std::array<SeenTable::Key, burst_size> keys;  // NOLINT(*-member-init): filled first
    Repeats repeats;
    for (std::uint32_t first = 0; first < frame.segments; first += keys.size()) {
      const std::uint32_t count = std::min<std::uint32_t>(keys.size(), frame.segments - first);
      for (std::uint32_t i = 0; i < count; ++i)
        keys[i] = identify_segment(frame, first + i, common, table);
      for (std::uint32_t i = 0; i < count; ++i) {
        if (!table.seen_before(keys[i], now, settings_.window)) continue;
        ++repeats.packets;
        repeats.bytes += frame.header_size() + frame.length_of(first + i);
      }
    }
    return repeats;
  }

  [[nodiscard]] std::string take_advice() const override { return split_vlans_.take_advice(); }

 private:
  // `now` is read only with `per_vlan`.
  [[nodiscard]] std::uint64_t salt_for(const Headers& now, const Headers& original) const {
    std::uint64_t salt = salts_[0];
    if (settings_.per_vlan) salt = mix(salt + vlan_of(now, original));
    if (separate_.any()) salt = mix(salt + network_of(original, separate_).number());
    return salt;
  }

  // One copy of a TCP segment may be cut early while another comes this way.
  [[gnu::noinline]] void remember_headers(std::span<ActionPacket> batch,
                                          std::span<SeenTable::Key> keys,
                                          PacketEditor& editor) const {
    const SeenTable& table = *tables_[editor.stage];
    for (std::size_t i = 0; i < batch.size(); ++i) {
      ActionPacket& item = batch[i];
      keys[i] = {};
      if (item.packet == nullptr || item.original->content != Content::tcp) continue;
      if (const auto frame = TcpFrame::of(first_segment(item.packet), editor.headers(item), 0))
        keys[i] = identify_segment(*frame, 0, hash_headers(*frame, *item.original, table), table);
    }
    for (std::size_t i = 0; i < batch.size(); ++i) {
      batch[i].repeats_headers =
          keys[i].bucket != nullptr &&
          table.seen_before(keys[i], time_of(batch[i].packet), settings_.window);
    }
  }

  [[nodiscard]] HeaderHashes hash_headers(const TcpFrame& frame, const Headers& original,
                                          const SeenTable& table) const {
    using wire::Tcp;
    const Bytes ip = frame.bytes.subspan(frame.headers->network);
    const Bytes options{reinterpret_cast<const std::uint8_t*>(frame.tcp + 1),
                        frame.tcp->size() - sizeof(Tcp)};
    const bool is_ipv4 = frame.headers->outer.family == Family::ipv4;
    const std::uint64_t traits = load<std::uint32_t>(ip.data()) & masks_[is_ipv4 ? 0 : 1].first &
                                 (is_ipv4 ? 0xffff : 0xffffffff);
    const std::uint64_t flags = frame.tcp->flags & ~(Tcp::push | Tcp::window_reduced);
    const std::uint64_t fields =
        std::uint64_t{frame.tcp->acknowledgement} << 32 | flags << 16 | frame.tcp->window;
    const FlowKey& flow = frame.headers->outer;
    const std::uint64_t direction =
        mix(CutHints::of(flow, hash_flow(flow)) + salt_for(*frame.headers, original));
    return {direction, multiply_and_fold(direction + traits, fields ^ salts_[1]) +
                           hash_content(options, table.secret.data())};
  }

  [[nodiscard]] static SeenTable::Key identify_segment(const TcpFrame& frame, std::uint32_t segment,
                                                       HeaderHashes common,
                                                       const SeenTable& table) {
    const FlowKey& flow = frame.headers->outer;
    const auto* const ip = wire::view<wire::Ipv4>(frame.bytes, frame.headers->network);
    const std::uint16_t id = flow.family == Family::ipv4 ? ip->id + segment : 0;
    const std::uint64_t sequence =
        static_cast<std::uint32_t>(frame.tcp->sequence + segment * frame.segment_size);
    const std::uint64_t own = sequence << 32 | std::uint32_t{id} << 16 | frame.length_of(segment);
    const std::uint64_t fingerprint = mix(common.all + own);
    // At most two such segments start in one stretch of the stream, so they crowd no bucket.
    constexpr std::uint32_t stretch = 2048;
    return frame.length_of(segment) >= stretch / 2
               ? table.key_in_run(fingerprint, common.direction + sequence / stretch)
               : table.key_of(fingerprint, common.all);
  }

  // None for a packet that is cut inside its headers, and so looks like many others.
  SeenTable::Key identify(ActionPacket& item, PacketEditor& editor, const SeenTable& table) const {
    const std::uint64_t salt =
        salt_for(settings_.per_vlan ? editor.headers(item) : *item.original, *item.original);
    std::size_t length = item.unwrapped.length;
    Bytes ip{data(item.packet) + item.unwrapped.begin, length};
    if (length == 0) {
      const Headers& headers = editor.headers(item);
      if (headers.ran_out && !headers.outer.has_ports) return {};
      const Bytes frame = editor.linearizer.view(item.packet);
      if (headers.network_end == 0) return identify_frame(headers, frame, salt, table);
      length = headers.network_end - headers.network;
      ip = frame.first(std::min<std::size_t>(headers.network_end, frame.size()))
               .subspan(headers.network);
    }
    const Start& mask = masks_[ip[0] >> 5 & 1];  // the bit by which the versions differ
    const std::uint64_t next = load<std::uint32_t>(&ip[sizeof mask.first]) & mask.next;
    const std::uint64_t start = multiply_and_fold(
        (load<std::uint64_t>(ip.data()) & mask.first) ^ salt, (length << 32 | next) ^ salts_[1]);
    // The end counts twice, so that the packets of one bulk flow differ in more than 64 bits.
    const auto end = load<std::uint64_t>(&ip[ip.size() - sizeof(std::uint64_t)]);
    return table.key_of(start + end * (salt | 1),
                        hash_content(ip.subspan(start_size), table.secret.data()));
  }

  [[nodiscard, gnu::noinline, gnu::flatten]] SeenTable::Key identify_frame(
      const Headers& headers, Bytes frame, std::uint64_t salt, const SeenTable& table) const {
    const std::size_t end = content_end(headers, frame);
    const std::uint64_t stations =
        multiply_and_fold(load<std::uint64_t>(&headers.outer.src) ^ salt,
                          load<std::uint64_t>(&headers.outer.dst) ^ salts_[1]);
    const Bytes content = frame.first(std::min(end, frame.size())).subspan(headers.network);
    return table.key_of(
        mix(stations + (std::uint64_t{headers.ethertype} << 32) + (end - headers.network)),
        hash_content(content, table.secret.data()));
  }

  Settings settings_;
  config::Separation separate_;
  std::array<Start, 2> masks_;
  SplitVlans split_vlans_;
  std::vector<std::shared_ptr<SeenTable>> tables_;  // by parse stage
  std::array<std::uint64_t, 2> salts_{};
};

std::any read_settings(const config::Value& argument) {
  using config::Value;
  Settings settings;
  const auto read_window = [&](const Value& value) { settings.window = value.duration().count(); };
  const auto read_ignored = [&](const Value& list) {
    if (list.is_empty_list()) return;
    list.each([&](const Value& field) {
      settings.ignored_class_bits |= field.choice({"dscp", "ecn"}) == 0 ? 0xfc : 0x03;
    });
  };
  if (argument.is_map()) {
    argument.fields(
        "\"dedup\"",
        {{"window", read_window}, {"ignore", read_ignored}, {"per_vlan", [&](const Value& value) {
                                                               settings.per_vlan = value.boolean();
                                                             }}});
  } else if (!argument.is_empty()) {
    read_window(argument);
  }
  return settings;
}

const ActionKind dedup_action{
    {.key = "dedup", .read = read_settings, .needs_flow_order = true, .memory = SeenTable::bytes},
    build_as<Dedup, Settings>};

}  // namespace
}  // namespace ringpipe
