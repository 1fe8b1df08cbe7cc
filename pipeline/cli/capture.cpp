// `capture`: copies a daemon's stream of packets to a file or pipe.
#include <climits>

#include <poll.h>
#include <sys/socket.h>

#include "pipeline/cli/anonymize.hpp"
#include "pipeline/cli/client.hpp"
#include "pipeline/cli/commands.hpp"
#include "pipeline/control/signals.hpp"
#include "pipeline/recall/capture_output.hpp"
#include "stages/base/log.hpp"
#include "stages/pcap/output_file.hpp"

namespace ringpipe::cli {
namespace {

// The signals that end a capture.
class Interruption {
 public:
  bool has_come() {
    while (const int signal = signals_.take()) {
      if (deadline_ == never && (signal != SIGHUP || !Signals::is_ignored(SIGHUP)))
        deadline_ = steady_time() + patience;
    }
    return deadline_ != never;
  }

  // False if the descriptor is not ready for `events` soon enough after a signal.
  bool wait_for(int descriptor, short events) {
    for (;;) {
      const int timeout =
          has_come()
              ? static_cast<int>((deadline_ - std::min(deadline_, steady_time())) / millisecond)
              : -1;
      std::array<pollfd, 2> wanted{{{descriptor, events, 0}, {signals_.descriptor(), POLLIN, 0}}};
      if (timeout == 0 || poll(wanted.data(), wanted.size(), timeout) == 0) return false;
      if (wanted[0].revents != 0) return true;
    }
  }

  [[nodiscard]] int descriptor() const { return signals_.descriptor(); }

 private:
  static constexpr Time patience = 2 * second;

  Signals signals_{SIGINT, SIGTERM, SIGHUP};
  Time deadline_ = never;
};

// Passes on whole blocks only, so that the file is valid whenever it ends.
class CaptureCopier {
 public:
  CaptureCopier(pcap::OutputFile& file, Interruption& interruption,
                anonymize::Anonymizer* anonymizer)
      : file_(file), interruption_(interruption), anonymizer_(anonymizer) {}

  void add(Bytes bytes) {
    pending_.insert(pending_.end(), bytes.begin(), bytes.end());
    std::size_t whole = 0;
    while (pending_.size() - whole >= 8) {
      const std::size_t size = load<std::uint32_t>(&pending_[whole + 4]);
      if (size < 12) throw std::runtime_error("the daemon sent a damaged block");
      if (pending_.size() - whole < size) break;
      const auto type = load<std::uint32_t>(&pending_[whole]);
      packets += type == pcap::block::packet ? 1 : 0;
      if (type == pcap::block::statistics)
        missed = load<std::uint64_t>(&pending_[whole + pcap::missed_offset]);
      if (anonymizer_ != nullptr) add_anonymized(type, Bytes{pending_}.subspan(whole, size));
      whole += size;
    }
    write(anonymizer_ != nullptr ? Bytes{anonymized_} : Bytes{pending_}.first(whole));
    anonymized_.clear();
    pending_.erase(pending_.begin(), pending_.begin() + static_cast<std::ptrdiff_t>(whole));
  }

  std::uint64_t packets = 0, unparsed = 0;
  std::optional<std::uint64_t> missed;
  bool reader_left = false;

 private:
  // Packets lose their comments, and interfaces their names. An unknown block is left out.
  void add_anonymized(std::uint32_t type, Bytes block) {
    const auto append = [&](Bytes bytes) {
      anonymized_.insert(anonymized_.end(), bytes.begin(), bytes.end());
    };
    if (type == pcap::block::section || type == pcap::block::statistics) append(block);
    if (type == pcap::block::interface) append(pcap::interface_block({}));
    if (type != pcap::block::packet) return;
    namespace at = pcap::packet_offset;
    if (block.size() < at::frame ||
        load<std::uint32_t>(&block[at::length]) > block.size() - at::frame)
      throw std::runtime_error("the daemon sent a damaged block");
    const pcap::WrittenRecord sent = pcap::written_record(pcap::Format::pcapng, block.data());
    const std::size_t on_wire = load<std::uint32_t>(&block[at::wire_length]);
    const Bytes frame = anonymizer_->copy(block.subspan(at::frame, sent.length), on_wire);
    if (frame.empty()) {
      --packets;
      ++unparsed;
      return;
    }
    ringpipe::recall::encode_packet(
        pcap::Format::pcapng,
        {sent.time, frame.size(), on_wire, load<std::uint32_t>(&block[at::interface])}, frame,
        anonymized_);
  }

  void write(Bytes rest) {
    while (!rest.empty() && !reader_left) {
      // A pipe that polls as writable takes this much without blocking.
      const std::size_t piece = file_.is_regular() ? rest.size() : PIPE_BUF;
      reader_left = !file_.is_regular() && !interruption_.wait_for(file_.descriptor(), POLLOUT);
      if (reader_left) return log::warning("{} is blocked; the capture is cut short", file_.name());
      const ssize_t count = file_.write(rest.first(std::min(piece, rest.size())));
      reader_left = count < 0 && errno == EPIPE;
      if (count < 0 && !reader_left) throw_system_error("cannot write " + file_.name());
      rest = rest.subspan(std::max<ssize_t>(count, 0));
    }
  }

  pcap::OutputFile& file_;
  Interruption& interruption_;
  anonymize::Anonymizer* anonymizer_;  // may be null
  std::vector<std::uint8_t> pending_, anonymized_;
};

}  // namespace

int capture(const Options& options) {
  const auto anonymizer = anonymizer_for(options);
  pcap::OutputFile file{options.write, {}, false};
  const Answer answer = ask(options.socket, {{"command", "capture"},
                                             {"at", options.at},
                                             {"port", options.port},
                                             {"count", options.count},
                                             {"filter", options.filter()}});
  if (!file.begin()) throw_system_error("cannot write " + file.name());
  Interruption interruption;
  if (!options.is_quiet) fmt::print(stderr, "capturing at {}\n", options.at);
  CaptureCopier copier{file, interruption, anonymizer.get()};
  std::vector<std::uint8_t> part(1 << 18);
  for (bool ending = false;;) {
    // The daemon then sends what it still has, and the count.
    if ((interruption.has_come() || copier.reader_left) && !std::exchange(ending, true))
      shutdown(answer.socket.get(), SHUT_WR);
    std::array<pollfd, 2> events{
        {{answer.socket.get(), POLLIN, 0}, {interruption.descriptor(), POLLIN, 0}}};
    if (poll(events.data(), events.size(), ending ? 5000 : -1) == 0) break;
    if (events[0].revents == 0) continue;
    const ssize_t count = recv(answer.socket.get(), part.data(), part.size(), 0);
    if (count <= 0) break;
    copier.add(Bytes{part}.first(count));
  }
  if (!copier.missed) {
    throw std::runtime_error(
        fmt::format("{} packets captured; the daemon went away without saying how many were missed",
                    copier.packets));
  }
  if (log::is_writable() && (!options.is_quiet || *copier.missed != 0))
    fmt::print(stderr, "{} packets captured, {} missed\n", copier.packets, *copier.missed);
  if (log::is_writable() && copier.unparsed != 0)
    fmt::print(stderr, "{} packets dropped as unparsed\n", copier.unparsed);
  return 0;
}

}  // namespace ringpipe::cli
