// Gathers what a search learns of the packets that are not in the recording, and says why.
#pragma once

#include <map>

#include "pipeline/recall/query.hpp"

namespace ringpipe::recall {

class Shortfall {
 public:
  // The time that a slice covers. Between a `record` port's slices nothing was recorded.
  void note_span(Time first, Time last, bool is_own);
  void note_loss(const recording::Loss& loss);
  // A flow that is asked for, or a rule's cut of one.
  void note_flow(const IndexedFlow& flow);
  void note_packet(Time time, bool is_truncated);
  void note_expired(std::uint64_t files = 1) { expired_ += files; }
  // A file that could not be read to its end.
  void note_fault(const std::string& message);
  void note_unindexed(bool is_damaged) { ++(is_damaged ? damaged_ : unindexed_); }

  // What it knows of the recording itself.
  [[nodiscard]] Shortfall without_flows() const {
    Shortfall general = *this;
    general.cuts_.clear();
    general.found_ = {};
    general.first_opened_ = general.first_unopened_ = never;
    general.truncated_ = general.unindexed_ = general.damaged_ = 0;
    return general;
  }
  [[nodiscard]] bool has_faults() const { return !faults_.empty(); }
  // A sentence for each thing that is missing, which starts with its kind.
  [[nodiscard]] std::vector<std::string> explain(const Query& query, const std::string& folder,
                                                 bool has_found) const;

 private:
  struct Span {
    Time first = never, last = 0;

    void add(Time from, Time to) { *this = {std::min(first, from), std::max(last, to)}; }
    [[nodiscard]] bool is_empty() const { return first > last; }
  };

  void explain_times(const Query& query, Span of_interest, std::vector<std::string>& lines) const;
  void explain_losses(Span of_interest, std::vector<std::string>& lines) const;

  Span recorded_, found_;
  std::map<Time, Time> own_spans_;  // which neither overlap nor touch
  std::vector<recording::Loss> losses_;
  std::map<recording::Conversation, IndexedFlow> cuts_;
  Time first_unopened_ = never,
       first_opened_ = never;  // among the TCP flows, by whether a SYN is there
  std::uint64_t truncated_ = 0, expired_ = 0, unindexed_ = 0, damaged_ = 0;
  std::vector<std::string> faults_;
};

}  // namespace ringpipe::recall
