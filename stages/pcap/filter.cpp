#include "stages/pcap/filter.hpp"

#include <algorithm>
#include <array>
#include <memory>
#include <stdexcept>

#include <pcap/pcap.h>

#include "stages/pcap/format.hpp"

namespace ringpipe {

namespace {

// The language's other words read only addresses, ports and protocols.
bool reads_lengths_or_bytes(const std::string& expression) {
  return std::ranges::any_of(std::array{"[", "len", "less", "greater", "byte"},
                             [&](auto word) { return expression.find(word) != std::string::npos; });
}

}  // namespace

Filter::Filter(const std::string& expression)
    : tells_segments_apart_(reads_lengths_or_bytes(expression)) {
  // Compiled for a file, as `tcpdump -r` does, so that nothing relies on the kernel's extensions.
  std::vector<std::uint8_t> header = pcap::file_header(pcap::Format::pcap, {});
  FILE* const file = fmemopen(header.data(), header.size(), "r");
  if (file == nullptr) throw std::bad_alloc();
  std::array<char, PCAP_ERRBUF_SIZE> message{};
  const std::unique_ptr<pcap_t, void (*)(pcap_t*)> handle{pcap_fopen_offline(file, message.data()),
                                                          pcap_close};
  if (!handle) throw std::runtime_error(message.data());

  bpf_program program{};
  if (pcap_compile(handle.get(), &program, expression.c_str(), 1, 0) != 0) {
    throw std::invalid_argument(pcap_geterr(handle.get()));
  }
  static_assert(sizeof(bpf_insn) == sizeof(std::uint64_t));
  instructions_.resize(program.bf_len);
  std::memcpy(instructions_.data(), program.bf_insns, program.bf_len * sizeof(bpf_insn));
  pcap_freecode(&program);
}

bool Filter::accepts(Bytes packet, std::size_t wire_length) const {
  return bpf_filter(reinterpret_cast<const bpf_insn*>(instructions_.data()), packet.data(),
                    wire_length, packet.size()) != 0;
}

}  // namespace ringpipe
