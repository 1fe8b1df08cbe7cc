// `record`: a folder of captures with an index of their flows, which `ringpipe recall` searches.
#include <sys/file.h>
#include <sys/stat.h>

#include <filesystem>

#include "stages/ports/file_output.hpp"
#include "stages/recording/recorder.hpp"

namespace ringpipe {
namespace {

namespace fs = std::filesystem;
using recording::Keep;
using recording::Recorder;

// A folder that no other process records into. It is shared, so that a reload can change its port.
class ClaimedFolder : public recording::Folder {
 public:
  static std::shared_ptr<ClaimedFolder> of(SharedState& state, const std::string& path) {
    std::error_code error;
    const bool is_new = fs::create_directories(path, error);
    if (error)
      throw std::runtime_error("cannot make the folder " + config::quote(path) + ": " +
                               error.message());
    return state.get<ClaimedFolder>("recording " + fs::canonical(path).native(), path, is_new);
  }

  ClaimedFolder(const std::string& its_path, bool is_new) : Folder(its_path), is_new_(is_new) {
    if (flock(descriptor(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
      throw std::runtime_error("another ringpipe is recording into " + config::quote(its_path) +
                               "; give each a folder of its own");
    if (access(its_path.c_str(), W_OK | X_OK) != 0)
      throw_system_error("cannot write in " + config::quote(its_path));
  }
  // This fails unless it is still empty, as after a start or a reload that failed.
  ~ClaimedFolder() {
    if (is_new_ && !is_in_use) rmdir(path().c_str());
  }

  bool is_in_use = false;

 private:
  bool is_new_;
};

class RecordPort final : public FileOutput {
 public:
  explicit RecordPort(const PortContext& context)
      : FileOutput(context, pcap::Format::pcapng),
        folder_(ClaimedFolder::of(context.state, context.config.target)),
        cuts_(CutNotices::of(context.state, context.config, context.id)),
        recorder_(*folder_, std::any_cast<const Keep&>(context.config.settings), preamble_, *cuts_,
                  context.live, !context.config.is_anonymized, reports()) {
    writer_ = &recorder_;
  }

  void follow(const config::Port& /*settings*/) noexcept override { folder_->is_in_use = true; }

  // An input's loss may be noticed a turn after it happened.
  void hear_of_losses(Losses total) override {
    const Time now = wall_time(), before = std::exchange(heard_at_, now) - 100 * millisecond;
    if (total.in_rings > known_.in_rings)
      recorder_.note_loss({before, now, total.in_rings - known_.in_rings});
    if (std::exchange(has_heard_, true) && total.at_inputs > known_.at_inputs)
      recorder_.note_loss(
          {std::min(before, total.at_inputs_since), now, total.at_inputs - known_.at_inputs, true});
    known_ = total;
  }

  [[nodiscard]] std::optional<Recording> recording() const override {
    const recording::Retention::State state = recorder_.state();
    return Recording{state.oldest, state.bytes, state.files, state.deleted_for_room};
  }

 private:
  std::shared_ptr<ClaimedFolder> folder_;
  std::shared_ptr<CutNotices> cuts_;
  Recorder recorder_;
  Losses known_;
  bool has_heard_ = false;
  Time heard_at_ = wall_time();
};

Keep read_keep(const config::Value& map) {
  using config::Value;
  Keep keep;
  const auto read_size = [&](const Value& size) {
    keep.size = size.byte_count();
    if (keep.size < 1'000'000) size.expected("a size of at least 1MB");
  };
  const auto read_age = [&](const Value& age) {
    keep.age = age.duration().count();
    if (keep.age < second) age.expected("a time of at least 1s");
  };
  const auto read_free = [&](const Value& room) {
    if (room.text().find('%') == std::string::npos) {
      keep.free_bytes = room.byte_count();
      if (keep.free_bytes <= 100)
        room.expected("a share of the disk, like 10%, or a size, like 50GB");
      return;
    }
    keep.free_share = room.quantity({{"%", 0.01}}, "a share of the disk, like 10%").first;
    if (keep.free_share >= 1) room.expected("less than 100%");
  };
  if (map.fields("\"keep\"", {{"size", read_size}, {"age", read_age}, {"free", read_free}}) &&
      map.size() == 0)
    map.fail(R"("keep" needs "size", "age" or "free")");
  return keep;
}

void read_settings(const config::Value& map, config::Port& port) {
  Keep keep;
  const auto read_folder = [&](const config::Value& folder) {
    port.target = folder.path();
    if (port.target == "-") folder.expected("a folder");
  };
  port.role = config::Port::Role::sink;
  port.is_file = port.is_recording = true;
  map.fields(describe(port), {{"record", read_folder}, {"keep", [&](const config::Value& value) {
                                                          keep = read_keep(value);
                                                        }}});
  port.grows_without_end = !map.has("keep");
  port.memory_as_live_port = Recorder::chunks_for(keep, true) * sizeof(pcap::Chunk) +
                             recording::Indexer::memory_for(Recorder::flows_for(keep));
  port.settings = keep;
}

const PortKind record_port{{.key = "record", .read = read_settings}, open_as<RecordPort>};

}  // namespace
}  // namespace ringpipe
