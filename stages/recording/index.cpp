#include "stages/recording/index.hpp"

#include <sys/stat.h>

#include <algorithm>
#include <numeric>

#include <xxhash.h>

#include "stages/base/drop_reason.hpp"

namespace ringpipe::recording {
namespace {

using Buffer = std::vector<std::uint8_t>;

constexpr std::array<char, 8> magic{'r', 'i', 'n', 'g', 'i', 'd', 'x', '\n'};
constexpr std::uint32_t version = 1;
constexpr std::size_t seal_size = 8, flows_per_block = 32, loss_size = 32;
constexpr std::size_t filter_line_size = 56, addresses_per_line = 32;
constexpr std::size_t largest_index = std::size_t{256} << 20;

enum Flag : unsigned {
  ipv6 = 1,
  has_ports = 2,
  opens = 4,
  is_alias = 8,
  is_cut = 16,
  has_name = 32,
  is_second_id = 64,
  has_labels = 128
};

// Its place is the seed, so a part that has moved does not pass either.
std::uint64_t seal_of(Bytes bytes, std::size_t at) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), at);
}

void require(bool is_sound) {
  if (!is_sound) throw DamagedIndex("it is damaged");
}

void put_bytes(Buffer& out, const void* bytes, std::size_t size) {
  out.resize(out.size() + size);
  if (size != 0) std::memcpy(&out[out.size() - size], bytes, size);
}

void put_number(Buffer& out, std::uint64_t number) {
  for (; number >= 0x80; number >>= 7) out.push_back(number | 0x80);
  out.push_back(number);
}

void put_sealed(Buffer& out, Bytes part) {
  const std::uint64_t seal = seal_of(part, out.size());
  put_bytes(out, part.data(), part.size());
  put_bytes(out, &seal, sizeof seal);
}

struct Cursor {
  Bytes rest;

  Bytes take(std::uint64_t size) {
    require(size <= rest.size());
    return std::exchange(rest, rest.subspan(size)).first(size);
  }
  std::uint64_t number() {
    std::uint64_t value = 0;
    for (unsigned shift = 0;; shift += 7) {
      require(shift < 64);
      const std::uint8_t byte = take(1).front();
      value |= std::uint64_t{byte & 0x7fU} << shift;
      if (byte < 0x80) return value;
    }
  }
};

// An address sets six bits of one line of a Bloom filter.
struct FilterBits {
  FilterBits(const config::Address& address, std::size_t lines) {
    const XXH128_hash_t hash = XXH3_128bits(address.data(), address.size());
    line = hash.high64 % lines;
    for (std::size_t i = 0; i < bits.size(); ++i)
      bits[i] = (hash.low64 >> 10 * i & 1023) * (8 * filter_line_size) >> 10;
  }

  std::size_t line;
  std::array<std::size_t, 6> bits{};
};

Buffer filter_of(const std::vector<IndexedFlow>& flows) {
  std::vector<std::pair<std::uint64_t, std::uint64_t>> distinct;
  for (const IndexedFlow& flow : flows) {
    for (const config::Address& address : {flow.key.src, flow.key.dst})
      distinct.emplace_back(load<std::uint64_t>(address.data()), load<std::uint64_t>(&address[8]));
  }
  std::ranges::sort(distinct);
  distinct.erase(std::unique(distinct.begin(), distinct.end()), distinct.end());
  const std::size_t lines = 1 + distinct.size() / addresses_per_line;
  Buffer filter(lines * filter_line_size);
  for (const auto& [head, tail] : distinct) {
    const FilterBits set{std::bit_cast<config::Address>(std::array{head, tail}), lines};
    for (const std::size_t bit : set.bits)
      filter[set.line * filter_line_size + bit / 8] |= 1 << bit % 8;
  }
  return filter;
}

// A flow under one of its Community IDs, of which only the start is kept.
struct Entry {
  std::uint32_t id, flow;
  bool is_second;
};

std::vector<Entry> entries_of(const std::vector<IndexedFlow>& flows) {
  std::vector<Entry> entries;
  for (std::uint32_t i = 0; i < flows.size(); ++i) {
    const auto [id, second_id] = flows[i].ids();
    entries.push_back({id ? load_be32(id->data()) : 0, i, false});
    if (second_id) entries.push_back({load_be32(second_id->data()), i, true});
  }
  std::ranges::sort(entries, {},
                    [](const Entry& it) { return std::uint64_t{it.id} << 32 | it.flow; });
  return entries;
}

// Each flow's offsets, by a counting sort.
class Offsets {
 public:
  explicit Offsets(const IndexContents& contents)
      : ends_(contents.flows.size()), offsets_(contents.postings.size()) {
    for (const IndexContents::Posting posting : contents.postings) ++ends_[posting.flow];
    std::exclusive_scan(ends_.begin(), ends_.end(), ends_.begin(), 0U);
    for (const IndexContents::Posting posting : contents.postings)
      offsets_[ends_[posting.flow]++] = posting.offset;
  }

  void put(std::uint32_t flow, Buffer& out) {
    const std::span own{offsets_.begin() + (flow == 0 ? 0 : ends_[flow - 1]),
                        offsets_.begin() + ends_[flow]};
    if (!std::ranges::is_sorted(own)) std::ranges::sort(own);  // a fragment may have waited
    for (std::uint32_t last = 0; const std::uint32_t offset : own)
      put_number(out, offset - std::exchange(last, offset));
  }

 private:
  std::vector<std::uint32_t> ends_, offsets_;
};

void put_flow(Buffer& out, const Entry& entry, const IndexedFlow& flow, Time slice_first,
              std::size_t postings_size) {
  const FlowKey& key = flow.key;
  const bool is_named = !flow.server_name.empty();
  const bool is_labelled = !flow.src_name.empty() || !flow.dst_name.empty();
  const auto bit = [](bool is_set, Flag flag) { return is_set ? unsigned{flag} : 0; };
  put_bytes(out, &entry.id, sizeof entry.id);
  out.push_back(bit(key.family == Family::ipv6, ipv6) | bit(key.has_ports, has_ports) |
                bit(flow.opens, opens) | bit(flow.is_alias, is_alias) |
                bit(flow.cut.has_value(), is_cut) | bit(is_named, has_name) |
                bit(entry.is_second, is_second_id) | bit(is_labelled, has_labels));
  out.push_back(key.proto);
  for (const config::Address* const address : {&key.src, &key.dst})
    put_bytes(out, address, key.family == Family::ipv6 ? 16 : 4);
  if (key.has_ports) put_bytes(out, &key.src_port, 4);
  for (const std::uint64_t number :
       {flow.first - slice_first, flow.last - flow.first, flow.packets, flow.bytes, postings_size})
    put_number(out, number);
  const auto put_text = [&](std::string_view text) {
    put_number(out, text.size());
    put_bytes(out, text.data(), text.size());
  };
  if (flow.cut) put_text(drop_reasons[*flow.cut].name);
  if (is_named) put_text(flow.server_name);
  if (!is_labelled) return;
  put_text(flow.src_name);
  put_text(flow.dst_name);
}

// Returns its flags.
unsigned take_flow(Cursor& in, Time slice_first, IndexedFlow& flow) {
  const unsigned flags = in.take(1).front();
  FlowKey& key = flow.key = {};
  key.proto = in.take(1).front();
  key.family = (flags & ipv6) != 0 ? Family::ipv6 : Family::ipv4;
  for (config::Address* const address : {&key.src, &key.dst})
    std::ranges::copy(in.take(key.family == Family::ipv6 ? 16 : 4), address->begin());
  key.has_ports = (flags & has_ports) != 0;
  for (Be16* const port : {&key.src_port, &key.dst_port})
    *port = key.has_ports ? load<Be16>(in.take(2).data()) : Be16{};
  flow.first = slice_first + in.number();
  flow.last = flow.first + in.number();
  flow.packets = in.number();
  flow.bytes = in.number();
  flow.postings_size = in.number();
  flow.opens = (flags & opens) != 0;
  flow.is_alias = (flags & is_alias) != 0;
  const auto text = [&](unsigned flag) {
    const Bytes bytes = in.take((flags & flag) != 0 ? in.number() : 0);
    return std::string_view{reinterpret_cast<const char*>(bytes.data()), bytes.size()};
  };
  flow.cut.reset();
  if ((flags & is_cut) != 0) {
    flow.cut =
        std::ranges::find(drop_reasons, text(is_cut), &DropReasonRow::name) - drop_reasons.begin();
    require(flow.cut != drop_reasons.size());
  }
  flow.server_name = text(has_name);
  flow.src_name = text(has_labels);
  flow.dst_name = text(has_labels);
  return flags;
}

}  // namespace

std::array<std::optional<CommunityId>, 2> IndexedFlow::ids() const {
  const IcmpKind kind{static_cast<std::uint8_t>(key.src_port.value()),
                      static_cast<std::uint8_t>(key.dst_port.value())};
  FlowKey with_ports = key;
  with_ports.has_ports = true;
  return {
      community_id(key, is_icmp(key.proto) && key.has_ports ? std::optional{kind} : std::nullopt),
      key.proto == ip_protocol::esp ? community_id(with_ports, {}) : std::nullopt};
}

std::vector<std::uint8_t> encode_index(const IndexContents& contents) {
  const std::vector<Entry> entries = entries_of(contents.flows);
  const Buffer filter = filter_of(contents.flows);
  const auto count = [](std::size_t number) { return static_cast<std::uint32_t>(number); };
  Index::Header header{magic,
                       version,
                       count((entries.size() + flows_per_block - 1) / flows_per_block),
                       count(filter.size() / filter_line_size),
                       count(contents.landmarks.size()),
                       count(contents.losses.size()),
                       0,
                       contents.slice};
  std::vector<Index::Block> blocks(header.blocks + 1);
  Buffer out(sizeof header + blocks.size() * sizeof(Index::Block) + seal_size), part;

  put_bytes(part, contents.landmarks.data(), contents.landmarks.size() * sizeof(std::uint64_t));
  put_sealed(out, std::exchange(part, {}));
  for (const Loss& loss : contents.losses)
    put_bytes(part,
              std::array<std::uint64_t, 4>{loss.first, loss.last, loss.packets,
                                           loss.is_at_input ? 1U : 0U}
                  .data(),
              loss_size);
  put_sealed(out, part);
  for (std::size_t at = 0; at < filter.size(); at += filter_line_size)
    put_sealed(out, Bytes{filter}.subspan(at, filter_line_size));

  Offsets offsets{contents};
  std::vector<Buffer> postings(header.blocks);
  for (std::size_t number = 0; number < header.blocks; ++number) {
    part.clear();
    for (std::size_t i = number * flows_per_block;
         i < std::min(entries.size(), (number + 1) * flows_per_block); ++i) {
      const std::size_t before = postings[number].size();
      offsets.put(entries[i].flow, postings[number]);
      put_flow(part, entries[i], contents.flows[entries[i].flow], contents.slice.first,
               postings[number].size() - before);
    }
    blocks[number] = {entries[number * flows_per_block].id, count(out.size()), 0};
    put_sealed(out, part);
  }
  blocks.back().flows_at = out.size();
  for (std::size_t number = 0; number < header.blocks; ++number) {
    blocks[number].postings_at = out.size();
    put_sealed(out, postings[number]);
  }
  blocks.back().postings_at = header.size = out.size();

  part.clear();
  put_bytes(part, &header, sizeof header);
  put_bytes(part, blocks.data(), blocks.size() * sizeof(Index::Block));
  std::ranges::copy(part, out.begin());
  store(&out[part.size()], seal_of(part, 0));
  return out;
}

Index::Index(Descriptor file) : file_(std::move(file)) {
  struct stat status {};
  if (fstat(file_.get(), &status) != 0) throw DamagedIndex("it cannot be read");
  size_ = status.st_size;
  read_header();
}

Index::Index(std::vector<std::uint8_t> bytes) : buffer_(std::move(bytes)), size_(buffer_.size()) {
  read_header();
}

void Index::read_header() {
  header_ = load<Header>(read(0, sizeof header_).data());
  require(header_.magic == magic);
  if (header_.version != version) throw DamagedIndex("it is of another version");
  require(header_.size == size_ && size_ <= largest_index && header_.filter_lines != 0 &&
          slice().begin <= slice().end);
  const Bytes table = read_sealed(0, landmarks_at()).subspan(sizeof header_);
  blocks_.resize(table.size() / sizeof(Block));
  std::memcpy(blocks_.data(), table.data(), table.size());
}

std::size_t Index::landmarks_at() const {
  return sizeof header_ + (std::size_t{header_.blocks} + 1) * sizeof(Block) + seal_size;
}
std::size_t Index::losses_at() const {
  return landmarks_at() + header_.landmarks * sizeof(std::uint64_t) + seal_size;
}
std::size_t Index::filter_at() const {
  return losses_at() + header_.losses * loss_size + seal_size;
}

Bytes Index::read(std::size_t at, std::size_t size) {
  constexpr std::size_t least_read = 4096;
  require(at <= size_ && size <= size_ - at);
  if (at < buffer_at_ || at + size > buffer_at_ + buffer_.size()) {
    buffer_.resize(std::min(std::max(size, least_read), size_ - at));
    buffer_at_ = at;
    if (pread(file_.get(), buffer_.data(), buffer_.size(), static_cast<off_t>(at)) !=
        std::ssize(buffer_)) {
      buffer_.clear();
      throw DamagedIndex("it cannot be read");
    }
  }
  return Bytes{buffer_}.subspan(at - buffer_at_, size);
}

Bytes Index::read_sealed(std::size_t at, std::size_t end) {
  require(at + seal_size <= end);
  const Bytes whole = read(at, end - at);
  const Bytes part = whole.first(whole.size() - seal_size);
  require(!checks_seals || seal_of(part, at) == load<std::uint64_t>(whole.last(seal_size).data()));
  return part;
}

std::vector<std::uint64_t> Index::landmarks() {
  std::vector<std::uint64_t> found;
  for (Cursor in{read_sealed(landmarks_at(), losses_at())}; !in.rest.empty();)
    found.push_back(load<std::uint64_t>(in.take(8).data()));
  return found;
}

std::vector<Loss> Index::losses() {
  std::vector<Loss> found;
  for (Cursor in{header_.losses != 0 ? read_sealed(losses_at(), filter_at()) : Bytes{}};
       !in.rest.empty();) {
    const auto [first, last, packets, is_at_input] =
        load<std::array<std::uint64_t, 4>>(in.take(loss_size).data());
    found.push_back({first, last, packets, is_at_input != 0});
  }
  return found;
}

bool Index::may_have(const config::Address& address) {
  const FilterBits wanted{address, header_.filter_lines};
  const std::size_t at = filter_at() + wanted.line * (filter_line_size + seal_size);
  const Bytes line = read_sealed(at, at + filter_line_size + seal_size);
  return std::ranges::all_of(wanted.bits,
                             [&](std::size_t bit) { return (line[bit / 8] >> bit % 8 & 1) != 0; });
}

// It works on a copy, since the visitor may read more.
void Index::read_block(std::size_t number, std::optional<std::uint32_t> id, const Visit& visit) {
  const Bytes sealed = read_sealed(blocks_[number].flows_at, blocks_[number + 1].flows_at);
  const Buffer copy{sealed.begin(), sealed.end()};
  IndexedFlow flow;
  std::uint32_t postings = 0;
  for (Cursor in{copy}; !in.rest.empty();) {
    const auto own_id = load<std::uint32_t>(in.take(4).data());
    const unsigned flags = take_flow(in, slice().first, flow);
    flow.block = number;
    flow.postings_begin = std::exchange(postings, postings + flow.postings_size);
    if (id ? own_id == *id : (flags & is_second_id) == 0) visit(flow);
  }
}

void Index::each_flow(const Visit& visit) {
  read(blocks_.front().flows_at, blocks_.back().flows_at - blocks_.front().flows_at);
  for (std::size_t number = 0; number < header_.blocks; ++number)
    read_block(number, std::nullopt, visit);
}

void Index::each_flow_with(const CommunityId& id, const Visit& visit) {
  const std::uint32_t start = load_be32(id.data());
  const std::span all = std::span{blocks_}.first(header_.blocks);
  const std::size_t next = std::ranges::lower_bound(all, start, {}, &Block::first_id) - all.begin();
  for (std::size_t number = next == 0 ? 0 : next - 1;
       number < all.size() && all[number].first_id <= start; ++number)
    read_block(number, start, visit);
}

void Index::each_offset(const IndexedFlow& flow, const std::function<void(std::uint64_t)>& visit) {
  if (cached_block_ != flow.block) {
    const Bytes part =
        read_sealed(blocks_[flow.block].postings_at, blocks_[flow.block + 1].postings_at);
    cached_postings_.assign(part.begin(), part.end());
    cached_block_ = flow.block;
  }
  Cursor block{cached_postings_};
  block.take(flow.postings_begin);
  std::uint64_t offset = 0;
  for (Cursor in{block.take(flow.postings_size)}; !in.rest.empty();) {
    offset += in.number();
    require(offset < slice().end - slice().begin);
    visit(slice().begin + offset);
  }
}

void Index::verify() {
  read(0, size_);
  landmarks();
  read_sealed(losses_at(), filter_at());
  for (std::size_t line = 0, at = filter_at(); line < header_.filter_lines;
       ++line, at += filter_line_size + seal_size)
    read_sealed(at, at + filter_line_size + seal_size);
  each_flow(
      [this](const IndexedFlow& flow) { each_offset(flow, [](std::uint64_t /*offset*/) {}); });
}

}  // namespace ringpipe::recording
