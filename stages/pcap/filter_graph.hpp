// A BPF program as a graph of tests on a packet's fields, which is run over many packets at once.
// Each word that it reads is fetched once, for the packets that get that far, and each test then
// compares all of them with vector instructions. So nothing is decoded or mispredicted per packet.
#pragma once

#include <array>
#include <optional>
#include <vector>

#include "stages/packet/bytes.hpp"

namespace ringpipe {

class FilterGraph {
 public:
  using PacketSet = std::uint64_t;  // a bit for each of up to 64

  struct Instruction {  // as struct bpf_insn, whose header clashes with Linux's
    std::uint16_t code;
    std::uint8_t if_true, if_false;
    std::uint32_t operand;
  };

  // None for a program that is long, or does more than compare masked fields with constants.
  static std::optional<FilterGraph> of(std::span<const Instruction> program);

  struct Verdicts {
    PacketSet accepted;
    PacketSet undecided;  // they end in a word that is read, so the interpreter has to judge them
  };
  [[nodiscard]] Verdicts evaluate(const Bytes* frames, PacketSet packets) const;

 private:
  static constexpr std::size_t most_instructions = 256, most_words = 32;
  static constexpr std::uint32_t absolute = ~0U;

  struct Field {
    std::uint32_t size = 0;  // 0 if it is not known what was loaded
    std::uint32_t offset = 0;
    std::uint32_t header_at = absolute;  // else the offset counts from the end of this IPv4 header
    std::uint32_t mask = ~0U;

    bool operator==(const Field&) const = default;
  };

  // Where it goes on are places in the program.
  struct Test {
    Field field;
    std::uint32_t low = 0, span = 0;  // it holds if the field, less `low`, is at most `span`
    std::uint16_t place = 0, if_true = 0, if_false = 0;
    std::uint8_t word = 0, shift = 0;  // where the field lies
  };

  using Values = std::array<std::uint32_t, 64>;
  class Builder;

  static PacketSet fetch(Field word, const Bytes* frames, PacketSet packets, Values& values);
  static PacketSet compare(const Test& test, const Values& values, PacketSet packets);
#ifdef __x86_64__
  [[gnu::target("avx2")]] static PacketSet compare_with_avx2(const Test& test,
                                                             const Values& values);
#endif

  std::vector<Field> words_;  // of four bytes, which hold the fields
  std::vector<Test> tests_;
  std::vector<std::uint16_t> acceptances_;
  std::uint16_t start_ = 0, places_ = 0;
};

}  // namespace ringpipe
