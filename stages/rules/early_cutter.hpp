// A parse stage's side of EarlyCut. Each frame meets the flow table and the rules anew, so a reload
// or a `keep` holds from the next one, and every count is as if the frame had been copied.
#pragma once

#include "stages/packet/survey.hpp"
#include "stages/ports/early_cut.hpp"
#include "stages/rules/router.hpp"

namespace ringpipe {

class EarlyCutter final : public EarlyCut {
 public:
  EarlyCutter(Router& router, Survey& survey, Ledger& ledger)
      : router_(router), survey_(survey), ledger_(ledger) {}

  // Whenever the rules change, if they can cut early.
  void follow(const RuleTable& rules, FlowTable& flows);

  Verdict judge(Packet* borrowed, Bytes frame, Unrouted& unrouted) override;
  void count_cut() override;
  // How many frames it has cut since the last call.
  std::size_t take_count() { return std::exchange(count_, 0); }

  CutHints hints;

 private:
  bool would_be_cut(Packet* borrowed, Bytes bytes);

  Router& router_;
  Survey& survey_;
  Ledger& ledger_;
  const RuleTable* rules_ = nullptr;
  FlowTable* flows_ = nullptr;
  std::size_t count_ = 0;
  // The rest is of the frame that was last judged.
  TcpFrame frame_{};
  FlowTable::Preview preview_{};
  const Rule* rule_ = nullptr;
  Burst burst_;
};

}  // namespace ringpipe
