#include "stages/pcap/filter.hpp"

#include <algorithm>
#include <array>
#include <memory>
#include <stdexcept>

#include <pcap/pcap.h>

#include "stages/pcap/format.hpp"
#include "stages/pcap/link_types.hpp"

namespace ringpipe {

namespace {

// The language's other words read only addresses, ports and protocols.
bool reads_lengths_or_bytes(const std::string& expression) {
  return std::ranges::any_of(std::array{"[", "len", "less", "greater", "byte"},
                             [&](auto word) { return expression.find(word) != std::string::npos; });
}

// For a file, as `tcpdump -r` does, so that nothing relies on the kernel's extensions. Empty, with
// libpcap's message in `error`, if the expression is not valid for that link type.
std::vector<FilterGraph::Instruction> compile(const std::string& expression,
                                              std::uint32_t link_type, std::string& error) {
  std::vector<std::uint8_t> header = pcap::file_header(pcap::Format::pcap, {});
  store(&header[pcap::link_type_offset], link_type);
  FILE* const file = fmemopen(header.data(), header.size(), "r");
  if (file == nullptr) throw std::bad_alloc();
  std::array<char, PCAP_ERRBUF_SIZE> message{};
  const std::unique_ptr<pcap_t, void (*)(pcap_t*)> handle{pcap_fopen_offline(file, message.data()),
                                                          pcap_close};
  if (!handle) throw std::runtime_error(message.data());

  bpf_program program{};
  if (pcap_compile(handle.get(), &program, expression.c_str(), 1, 0) != 0) {
    error = pcap_geterr(handle.get());
    return {};
  }
  static_assert(sizeof(bpf_insn) == sizeof(FilterGraph::Instruction));
  std::vector<FilterGraph::Instruction> instructions(program.bf_len);
  std::memcpy(instructions.data(), program.bf_insns, program.bf_len * sizeof(bpf_insn));
  pcap_freecode(&program);
  return instructions;
}

bool run(const std::vector<FilterGraph::Instruction>& program, Bytes bytes, std::size_t cut) {
  return !program.empty() && bpf_filter(reinterpret_cast<const bpf_insn*>(program.data()),
                                        bytes.data(), bytes.size() + cut, bytes.size()) != 0;
}

}  // namespace

Filter::Filter(const std::string& expression)
    : tells_segments_apart_(reads_lengths_or_bytes(expression)) {
  ethernet_ = compile(expression, pcap::ethernet_link, ethernet_error_);
  graph_ = FilterGraph::of(ethernet_);
  // Compiling takes long, and any other expression means the same on the frame that is made.
  if (!ethernet_.empty() && !tells_segments_apart_) return;
  std::string unused;
  cooked_ = compile(expression, pcap::cooked_link, unused);
  cooked2_ = compile(expression, pcap::cooked2_link, unused);
  if (ethernet_.empty() && cooked2_.empty()) throw std::invalid_argument(ethernet_error_);
}

bool Filter::accepts(Packet* packet, Linearizer& linearizer) const {
  const std::size_t cut = wire_length(packet) - packet->pkt_len;
  if ((packet->ol_flags & is_cooked) != 0) [[unlikely]] {
    const Program& program = meta(packet).cooked.size == sizeof(pcap::Cooked) ? cooked_ : cooked2_;
    if (!program.empty()) return run(program, linearizer.view_as_cooked(packet), cut);
  }
  return run(ethernet_, linearizer.view(packet), cut);
}

FilterGraph::PacketSet Filter::accepted(std::span<Packet* const> packets,
                                        Linearizer& linearizer) const {
  using PacketSet = FilterGraph::PacketSet;
  std::array<Bytes, burst_size> frames;
  PacketSet unusual = 0;
  for (std::size_t i = 0; i < packets.size(); ++i) {
    frames[i] = first_segment(packets[i]);
    if ((packets[i]->ol_flags & is_cooked) != 0) [[unlikely]] {
      unusual |= PacketSet{1} << i;
    }
  }
  const PacketSet all = ~PacketSet{0} >> (burst_size - packets.size());
  auto [passed, undecided] =
      graph_ ? graph_->evaluate(frames.data(), all & ~unusual) : FilterGraph::Verdicts{0, all};
  for (PacketSet rest = undecided | unusual; rest != 0; rest &= rest - 1) {
    const int i = std::countr_zero(rest);
    passed |= PacketSet{accepts(packets[i], linearizer)} << i;
  }
  return passed;
}

}  // namespace ringpipe
