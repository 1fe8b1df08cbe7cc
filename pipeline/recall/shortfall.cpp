#include "pipeline/recall/shortfall.hpp"

#include <fmt/core.h>

#include "config/date.hpp"
#include "config/problem.hpp"
#include "stages/base/drop_reason.hpp"

namespace ringpipe::recall {
namespace {

using config::date_text;

constexpr std::size_t most_kept = 4096, most_shown = 5;
// A flow may have had packets this long before its first recorded one, and after its last.
constexpr Time quiet_time = 60 * second;

std::string counted(std::uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

void add_some(std::vector<std::string> some, std::string_view kind,
              std::vector<std::string>& lines) {
  for (std::size_t i = 0; i < std::min(some.size(), most_shown); ++i)
    lines.push_back(fmt::format("{}: {}", kind, some[i]));
  if (some.size() > most_shown) lines.push_back(fmt::format("{}: and more like these", kind));
}

}  // namespace

void Shortfall::note_span(Time first, Time last, bool is_own) {
  if (first > last) return;
  recorded_.add(first, last);
  if (!is_own) return;
  auto next = own_spans_.upper_bound(last);
  while (next != own_spans_.begin() && std::prev(next)->second >= first) {
    first = std::min(first, std::prev(next)->first);
    last = std::max(last, std::prev(next)->second);
    own_spans_.erase(std::prev(next));
  }
  own_spans_[first] = last;
}

// Those that follow one another closely are one loss, and so are all beyond a limit.
void Shortfall::note_loss(const recording::Loss& loss) {
  const auto earlier = std::find_if(losses_.rbegin(), losses_.rend(), [&](const auto& it) {
    return it.is_at_input == loss.is_at_input;
  });
  if (earlier == losses_.rend() ||
      (loss.first > earlier->last + second && losses_.size() < most_kept))
    return losses_.push_back(loss);
  *earlier = {std::min(earlier->first, loss.first), std::max(earlier->last, loss.last),
              earlier->packets + loss.packets, loss.is_at_input};
}

void Shortfall::note_flow(const IndexedFlow& flow) {
  found_.add(flow.first, flow.last);
  if (flow.cut && cuts_.size() < most_kept)
    cuts_.try_emplace(recording::Conversation{flow.key}, flow);
  Time& first = flow.opens ? first_opened_ : first_unopened_;
  if (flow.key.proto == ip_protocol::tcp && !flow.cut && !flow.is_alias)
    first = std::min(first, flow.first);
}

void Shortfall::note_packet(Time time, bool is_truncated) {
  found_.add(time, time);
  truncated_ += is_truncated ? 1 : 0;
}

void Shortfall::note_fault(const std::string& message) {
  if (faults_.size() < most_kept && std::ranges::count(faults_, message) == 0)
    faults_.push_back(message);
}

void Shortfall::explain_times(const Query& query, Span of_interest,
                              std::vector<std::string>& lines) const {
  const std::string begins =
      "before the recording begins: it begins at " + date_text(recorded_.first);
  if ((query.since != 0 && query.since + millisecond < recorded_.first) ||
      query.until < recorded_.first) {
    lines.push_back(begins);
  } else if (query.since == 0 && first_unopened_ < first_opened_ &&
             first_unopened_ < recorded_.first + quiet_time) {
    lines.push_back(begins + ", when a connection was already open");
  }
  std::vector<std::string> pauses;
  for (auto span = own_spans_.begin();
       span != own_spans_.end() && std::next(span) != own_spans_.end(); ++span) {
    const Time from = span->second, to = std::next(span)->first;
    // The times in an index's name are rounded.
    if (to - from > 2 * millisecond && to > of_interest.first && from < of_interest.last)
      pauses.push_back(fmt::format("from {} to {}", date_text(from), date_text(to)));
  }
  if (query.since > recorded_.last ||
      ((query.since != 0 || query.until != never) &&
       std::min(query.until, wall_time()) > recorded_.last + second))
    pauses.push_back("the recording ends at " + date_text(recorded_.last));
  add_some(pauses, expired_ != 0 ? "not recording then, or expired" : "not recording then", lines);
}

void Shortfall::explain_losses(Span of_interest, std::vector<std::string>& lines) const {
  std::vector<std::string> losses;
  for (const recording::Loss& loss : losses_) {
    if (loss.last < of_interest.first || loss.first > of_interest.last) continue;
    losses.push_back(fmt::format("{} from {} to {}, {}; some may be among those that you ask for",
                                 counted(loss.packets, "packet"), date_text(loss.first),
                                 date_text(loss.last),
                                 loss.is_at_input ? "at an input" : "for a slow or full disk"));
  }
  add_some(losses, "lost", lines);
}

std::vector<std::string> Shortfall::explain(const Query& query, const std::string& folder,
                                            bool has_found) const {
  std::vector<std::string> lines, cuts;
  Span of_interest{query.since, query.until};
  if (query.names_flows() && !found_.is_empty()) {
    of_interest = {
        query.since != 0 ? query.since : found_.first - std::min(found_.first, quiet_time),
        query.until != never ? query.until : found_.last + quiet_time};
  }
  if (!recorded_.is_empty()) explain_times(query, of_interest, lines);
  for (const auto& [conversation, flow] : cuts_) {
    const std::optional<CommunityId> id = flow.ids().front();
    cuts.push_back(fmt::format("{} from {}, as {}", id ? to_text(*id) : "a flow",
                               date_text(flow.first), drop_reasons[flow.cut.value_or(0)].name));
  }
  add_some(cuts, "cut off by a rule", lines);
  explain_losses(of_interest, lines);
  if (!has_found && recorded_.is_empty()) {
    lines.push_back("no match: " + config::quote(folder) + " holds no packets");
  } else if (!has_found && cuts_.empty() && query.overlaps(recorded_.first, recorded_.last)) {
    lines.insert(lines.begin(), fmt::format("no match in the recording, which goes from {} to {}",
                                            date_text(recorded_.first), date_text(recorded_.last)));
  }
  if (truncated_ != 0)
    lines.push_back("truncated: " + counted(truncated_, "packet") +
                    " had been shortened before being recorded");
  if (expired_ != 0)
    lines.push_back("expired: " + counted(expired_, "file") + " went before being read");
  add_some(faults_, "unreadable", lines);
  if (damaged_ != 0 || unindexed_ != 0) {
    lines.push_back(fmt::format("slow: {} had {} index; \"ringpipe index\" mends that",
                                counted(damaged_ + unindexed_, "file"),
                                damaged_ != 0 ? "a damaged" : "no"));
  }
  return lines;
}

}  // namespace ringpipe::recall
