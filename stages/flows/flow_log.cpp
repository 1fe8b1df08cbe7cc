// `flows.log`: a JSON line for each flow that has ended.
#include <cstring>

#include "stages/base/log.hpp"
#include "stages/flows/record_outlet.hpp"
#include "stages/pcap/output_file.hpp"

namespace ringpipe {
namespace {

class FlowLog final : public RecordWriter {
 public:
  FlowLog(const config::Config& config, const config::Flows& flows)
      : file_(flows.log, flows.rotation, !config.reads_only_files(), true),
        live_(!config.reads_only_files()) {}

  void begin() override {
    if (!file_.is_named_pipe()) begin_file();
  }

  void write(std::span<const FlowRecord> records) override {
    follow_file();
    for (const FlowRecord& record : records) {
      line_.clear();
      append_json(record, line_);
      line_ += '\n';
      if (is_due(record)) {
        write_lines();
        begun_ = false;
        first_time_.reset();
      }
      if (!first_time_) {
        first_time_ = record.last;
        rotate_at_ = pcap::quiet_rotation_time(file_.rotation());
      }
      lines_ += line_;
    }
    write_lines();
  }

  void flush() override {
    if (file_.is_named_pipe()) follow_file();
    if (!live_ || !first_time_ || steady_time() < rotate_at_) return;
    first_time_.reset();
    begin_file();
  }

 private:
  // Closing a pipe that has lost its reader throws away the rest of that reader's last line.
  void follow_file() {
    if (!(file_.is_named_pipe() ? file_.reader_has_left() && live_
                                : file_.follow_external_rotation()))
      return;
    begun_ = false;
    first_time_.reset();
  }

  [[nodiscard]] bool is_due(const FlowRecord& record) const {
    const config::Rotation& rotation = file_.rotation();
    const std::size_t size = (begun_ ? file_.size() : 0) + lines_.size() + line_.size();
    return first_time_ && ((rotation.size != 0 && size > rotation.size) ||
                           (rotation.age != 0 && record.last >= *first_time_ + rotation.age));
  }

  void begin_file() {
    while (!must_stop && !(begun_ = file_.begin()) && errno == EINTR) {
    }
    if (!begun_) report_failure();
  }

  void write_lines() {
    if (lines_.empty()) return;
    if (!begun_) begin_file();
    const bool is_new = file_.size() == 0;
    const Bytes bytes{reinterpret_cast<const std::uint8_t*>(lines_.data()), lines_.size()};
    std::size_t done = 0;
    while (begun_ && done < bytes.size() && !must_stop) {
      const ssize_t count = file_.write(bytes.subspan(done));
      if (count < 0 && errno != EINTR) break;
      const Bytes taken = bytes.subspan(done, std::max<ssize_t>(count, 0));
      written.add(std::ranges::count(taken, '\n'));
      done += taken.size();
    }
    if (begun_ && done < bytes.size()) {
      report_failure();
      const std::size_t whole = std::string_view{lines_}.substr(0, done).rfind('\n') + 1;
      file_.take_back(done - whole);
      begun_ = !file_.is_named_pipe();
    } else if (begun_ && live_) {
      has_failed = false;
    }
    if (is_new && done != 0 && file_.is_regular()) {
      file_.name_by_time(first_time_.value_or(0));
      file_.prune();
    }
    lost.add(std::ranges::count(bytes.subspan(done), '\n'));
    lines_.clear();
  }

  void report_failure() {
    if (must_stop) return;
    log::error("cannot write the flow log {}: {}", file_.name(), std::strerror(errno));
    has_failed = true;
  }

  pcap::OutputFile file_;
  bool live_;
  bool begun_ = false;
  std::optional<Time> first_time_;  // of this file's first record
  Time rotate_at_ = never;
  std::string line_, lines_;
};

}  // namespace

std::unique_ptr<RecordWriter> open_flow_log(const config::Config& config,
                                            const config::Flows& flows) {
  return std::make_unique<FlowLog>(config, flows);
}

}  // namespace ringpipe
