// `write`: a capture file or pipe.
#include "config/flows_reader.hpp"
#include "config/text.hpp"
#include "stages/base/log.hpp"
#include "stages/pcap/writer.hpp"
#include "stages/ports/file_output.hpp"

namespace ringpipe {
namespace {

using pcap::Chunk;
using pcap::Format;

struct Settings {
  Format format = Format::pcap;
  pcap::Rotation rotation;
};

class WritePort final : public FileOutput {
 public:
  explicit WritePort(const PortContext& context)
      : FileOutput(context, settings_of(context).format),
        file_(context.config.target, settings_of(context).rotation,
              context.live || context.by_reload),
        file_writer_(file_, format_, preamble_, context.live, reports()) {
    writer_ = &file_writer_;
  }

  // Whoever cuts packets short before passing a capture on may not expect it to open the originals.
  void maintain() override {
    if (format_ != Format::pcapng || !has_cut_packets_ ||
        !annotations_->has_seen(pcap::Annotations::Kind::secrets) ||
        std::exchange(has_warned_of_secrets_, true))
      return;
    log::warning(
        "{}: {} has packets that are cut short, but all of the input's TLS secrets; a .pcap file "
        "holds none",
        describe(context_.config), file_.name());
  }

  void stop() override {
    FileOutput::stop();
    maintain();
    const bool is_pcapng = format_ == Format::pcapng;
    const std::string lost = annotations_->lost(is_pcapng);
    if (lost.empty() || sent_.packets.get() == 0) return;
    log::warning("{}: {} lacks {} of the input's {}; {}", describe(context_.config), file_.name(),
                 is_pcapng ? "some" : "all", lost,
                 is_pcapng ? "they are past a limit, or in a later section's header"
                           : "only pcapng can hold them");
  }

 private:
  static const Settings& settings_of(const PortContext& context) {
    return std::any_cast<const Settings&>(context.config.settings);
  }

  pcap::OutputFile file_;
  pcap::Writer file_writer_;
  bool has_warned_of_secrets_ = false;
};

void read_settings(const config::Value& map, config::Port& port) {
  using config::Value;
  Settings settings;
  const auto read_path = [&](const Value& path) {
    port.target = path.path();
    try {
      pcap::compression_by_name(port.target);
    } catch (const std::runtime_error& error) {
      path.fail(error.what());
    }
    settings.format = pcap::format_by_name(port.target);
  };
  const auto read_format = [&](const Value& format) {
    settings.format = static_cast<Format>(format.choice({"pcap", "pcapng"}));
  };
  port.role = config::Port::Role::sink;
  port.is_file = true;
  map.fields(describe(port),
             {{"write", read_path}, {"format", read_format}, {"rotate", [&](const Value& rotate) {
                                                                settings.rotation =
                                                                    config::read_rotation(rotate);
                                                              }}});
  port.removes_rotated_files = settings.rotation.keep != 0;
  port.memory_as_live_port = pcap::Writer::live_chunks * sizeof(Chunk);
  port.settings = settings;
}

const PortKind write_port{{.key = "write", .read = read_settings}, open_as<WritePort>};

}  // namespace
}  // namespace ringpipe
