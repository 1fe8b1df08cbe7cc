// `discard`: counts packets as sent.
#include "config/limits.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {
namespace {

class DiscardSink final : public Sink {
 public:
  explicit DiscardSink(Traffic& sent) : sent_(sent) {}

  Outcome send(Packets packets, std::uint64_t bytes) override {
    sent_.add(packets.size(), bytes);
    free_packets(packets);
    return {packets.size()};
  }
  [[nodiscard]] OffloadSupport offload_support() const override { return {.plain = true}; }

 private:
  Traffic& sent_;
};

class DiscardPort final : public Port {
 public:
  using Port::Port;

  std::unique_ptr<Sink> sink(unsigned /*queue*/) override {
    return std::make_unique<DiscardSink>(new_sent_counter());
  }
};

void read_settings(const config::Value& map, config::Port& port) {
  port.role = config::Port::Role::sink;
  port.transmit_queues = config::limits::lcores;
  const auto read_flag = [](const config::Value& flag) {
    if (!flag.boolean()) flag.expected("true");
  };
  map.fields(describe(port), {{"discard", read_flag}});
}

const PortKind discard_port{{.key = "discard", .read = read_settings}, open_as<DiscardPort>};

}  // namespace
}  // namespace ringpipe
