#include "stages/pcap/filter_graph.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <utility>

#include <linux/bpf_common.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace ringpipe {

// Follows what the registers hold. Jumps only go forwards, so one pass has seen every way in.
class FilterGraph::Builder {
 public:
  explicit Builder(std::span<const Instruction> program)
      : program_(program), states_(program.size()) {}

  std::optional<FilterGraph> build() {
    states_.front().emplace();
    for (std::size_t place = 0; place < program_.size(); ++place) {
      const std::optional<State> state = states_[place];
      if (state && !follow(place, *state)) return std::nullopt;
    }
    graph_.start_ = next_decision(0);
    graph_.places_ = program_.size();
    for (Test& test : graph_.tests_) {
      test.if_true = next_decision(test.if_true);
      test.if_false = next_decision(test.if_false);
    }
    find_words();
    if (graph_.words_.size() > most_words) return std::nullopt;
    return std::move(graph_);
  }

 private:
  // A load past the packet's end refuses it. Only a test notices that here, so each load must come
  // to one.
  struct State {
    Field accumulator{};
    std::uint32_t header_at = absolute;  // of the index register
    bool is_untested = false, is_index_untested = false;
  };

  bool follow(std::size_t place, State state) {
    const Instruction& instruction = program_[place];
    const std::uint32_t operand = instruction.operand;
    constexpr std::uint32_t farthest = 1 << 20;
    switch (instruction.code) {
      case BPF_RET | BPF_K:
        if (operand != 0) graph_.acceptances_.push_back(place);
        return !state.is_untested && !state.is_index_untested;
      case BPF_ALU | BPF_AND | BPF_K: state.accumulator.mask &= operand; break;
      case BPF_LDX | BPF_B | BPF_MSH:
        if (state.is_index_untested || operand > farthest) return false;
        state.header_at = operand;
        state.is_index_untested = true;
        break;
      default:
        if (BPF_CLASS(instruction.code) == BPF_JMP) return add_test(place, state);
        const bool is_indexed = BPF_MODE(instruction.code) == BPF_IND;
        if (BPF_CLASS(instruction.code) != BPF_LD || state.is_untested || operand > farthest ||
            (is_indexed ? state.header_at == absolute : BPF_MODE(instruction.code) != BPF_ABS)) {
          return false;
        }
        const int size = BPF_SIZE(instruction.code);
        state.accumulator = {size == BPF_W ? 4U : (size == BPF_H ? 2U : 1U), operand,
                             is_indexed ? state.header_at : absolute};
        state.is_untested = true;
        state.is_index_untested = state.is_index_untested && !is_indexed;
    }
    return reach(place + 1, state);
  }

  bool add_test(std::size_t place, State state) {
    const Instruction& jump = program_[place];
    if (state.accumulator.size == 0 || state.is_index_untested) return false;
    Test test{state.accumulator,
              jump.operand,
              0,
              static_cast<std::uint16_t>(place),
              static_cast<std::uint16_t>(place + 1 + jump.if_true),
              static_cast<std::uint16_t>(place + 1 + jump.if_false)};
    switch (jump.code) {
      case BPF_JMP | BPF_JEQ | BPF_K: break;
      case BPF_JMP | BPF_JGE | BPF_K: test.span = ~jump.operand; break;
      case BPF_JMP | BPF_JGT | BPF_K:
        test.span = std::exchange(test.low, 0);
        std::swap(test.if_true, test.if_false);
        break;
      case BPF_JMP | BPF_JSET | BPF_K:
        test.field.mask &= std::exchange(test.low, 0);
        std::swap(test.if_true, test.if_false);
        break;
      default: return false;
    }
    graph_.tests_.push_back(test);
    state.is_untested = false;
    return reach(test.if_true, state) && reach(test.if_false, state);
  }

  // Where ways meet, a register is known only if they agree.
  bool reach(std::size_t place, const State& state) {
    if (place >= states_.size()) return false;
    State known = states_[place].value_or(state);
    if (known.accumulator != state.accumulator) known.accumulator = {};
    if (known.header_at != state.header_at) known.header_at = absolute;
    known.is_untested = known.is_untested || state.is_untested;
    known.is_index_untested = known.is_index_untested || state.is_index_untested;
    states_[place] = known;
    return true;
  }

  // Neighbouring fields, such as the two ports, share a word.
  void find_words() {
    std::vector<Test*> by_position;
    for (Test& test : graph_.tests_) by_position.push_back(&test);
    std::ranges::sort(by_position, {}, [](const Test* test) {
      return std::pair{test->field.header_at, test->field.offset};
    });
    std::vector<Field>& words = graph_.words_;
    for (Test* const test : by_position) {
      Field& field = test->field;
      if (words.empty() || words.back().header_at != field.header_at ||
          words.back().offset + 4 < field.offset + field.size) {
        words.push_back({4, field.offset, field.header_at});
      }
      test->word = words.size() - 1;
      test->shift = 8 * (words.back().offset + 4 - field.offset - field.size);
      field.mask &= ~0U >> (32 - 8 * field.size);
    }
  }

  [[nodiscard]] std::uint16_t next_decision(std::size_t place) const {
    while (BPF_CLASS(program_[place].code) != BPF_JMP && BPF_CLASS(program_[place].code) != BPF_RET)
      ++place;
    return place;
  }

  std::span<const Instruction> program_;
  std::vector<std::optional<State>> states_;
  FilterGraph graph_;
};

std::optional<FilterGraph> FilterGraph::of(std::span<const Instruction> program) {
  if (program.empty() || program.size() > most_instructions) return std::nullopt;
  return Builder{program}.build();
}

// Returns those that are too short.
FilterGraph::PacketSet FilterGraph::fetch(Field word, const Bytes* frames, PacketSet packets,
                                          Values& values) {
  PacketSet too_short = 0;
  for (; packets != 0; packets &= packets - 1) {
    const unsigned i = std::countr_zero(packets);
    const Bytes frame = frames[i];
    std::size_t at = word.offset;
    if (word.header_at != absolute)
      at += word.header_at < frame.size() ? (frame[word.header_at] & 15U) * 4 : frame.size();
    if (at + 4 <= frame.size()) [[likely]] {
      values[i] = load_be32(&frame[at]);
    } else {
      too_short |= PacketSet{1} << i;
    }
  }
  return too_short;
}

#ifdef __x86_64__
[[gnu::target("avx2")]] FilterGraph::PacketSet FilterGraph::compare_with_avx2(
    const Test& test, const Values& values) {
  using Lanes [[gnu::vector_size(32)]] = std::uint32_t;
  PacketSet set = 0;
  for (std::size_t i = 0; i < values.size(); i += 8) {
    Lanes some;
    std::memcpy(&some, &values[i], sizeof some);
    const auto holds = (some >> test.shift & test.field.mask) - test.low <= test.span;
    set |= static_cast<PacketSet>(_mm256_movemask_ps(reinterpret_cast<__m256>(holds))) << i;
  }
  return set;
}
#endif

// Those for which the test holds.
FilterGraph::PacketSet FilterGraph::compare(const Test& test, const Values& values,
                                            PacketSet packets) {
#ifdef __x86_64__
  if (std::popcount(packets) > 4 && __builtin_cpu_supports("avx2"))
    return compare_with_avx2(test, values);
#endif
  PacketSet set = 0;
  for (; packets != 0; packets &= packets - 1) {
    const unsigned i = std::countr_zero(packets);
    set |= PacketSet{(values[i] >> test.shift & test.field.mask) - test.low <= test.span} << i;
  }
  return set;
}

FilterGraph::Verdicts FilterGraph::evaluate(const Bytes* frames, PacketSet packets) const {
  std::array<PacketSet, most_instructions> at;  // NOLINT(*-member-init): as far as it is used
  std::array<Values, most_words> values;        // NOLINT(*-member-init): the same
  std::array<PacketSet, most_words> fetched{};
  std::fill_n(at.begin(), places_, 0);
  std::fill_n(values.begin(), words_.size(), Values{});
  at[start_] = packets;
  Verdicts verdicts{};
  for (const Test& test : tests_) {
    const PacketSet here = at[test.place];
    if (here == 0) continue;
    verdicts.undecided |=
        fetch(words_[test.word], frames, here & ~fetched[test.word], values[test.word]);
    fetched[test.word] |= here;
    const PacketSet holds = compare(test, values[test.word], here);
    at[test.if_true] |= here & holds;
    at[test.if_false] |= here & ~holds;
  }
  for (const std::uint16_t place : acceptances_)
    verdicts.accepted |= at[place] & ~verdicts.undecided;
  return verdicts;
}

}  // namespace ringpipe
