// prometheus-cpp's own counters are too slow for the packet path, so they are read off a snapshot.
#include "pipeline/metrics/prometheus.hpp"

#include <limits>

#include <prometheus/collectable.h>
#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>
#include <rte_version.h>

#include "pipeline/status/growth.hpp"
#include "pipeline/status/verdict.hpp"

namespace ringpipe {
namespace {

using prometheus::MetricFamily;
using prometheus::MetricType;
using Labels = std::vector<prometheus::ClientMetric::Label>;

class Families {
 public:
  // A name that ends in _total is a counter.
  void begin(std::string_view name, const char* help) {
    all.push_back({"ringpipe_" + std::string{name},
                   help,
                   name.ends_with("_total") ? MetricType::Counter : MetricType::Gauge,
                   {}});
  }

  template <typename Number>
  void sample(Number value, Labels labels = {}) {
    prometheus::ClientMetric& metric = all.back().metric.emplace_back();
    metric.label = std::move(labels);
    metric.counter.value = metric.gauge.value = static_cast<double>(value);
  }

  template <typename Item, typename Number>
  void each(std::string_view name, const char* help, const std::vector<Item>& items,
            Number Item::*field) {
    begin(name, help);
    for (const Item& item : items) sample(item.*field, labels_of(item));
  }

  std::vector<MetricFamily> all;

 private:
  static Labels labels_of(const Snapshot::Ring& ring) {
    return {{"ring", ring.name}, {"kind", std::string{ring.kind}}};
  }
  static Labels labels_of(const Snapshot::Port& port) { return {{"port", port.name}}; }
  static Labels labels_of(const Snapshot::Rule& rule) { return {{"rule", rule.name}}; }
};

class SnapshotCollectable final : public prometheus::Collectable {
 public:
  explicit SnapshotCollectable(const Snapshot& snapshot) : now_(snapshot) {}

  [[nodiscard]] std::vector<MetricFamily> Collect() const override {
    Families families;
    add_rings_and_ports(families);
    add_port_losses(families);
    add_watching(families);
    add_recordings(families);
    add_packets(families);
    add_flows(families);
    add_latency(families);
    add_daemon(families);
    add_verdict(families);
    return std::move(families.all);
  }

 private:
  void add_rings_and_ports(Families& out) const {
    using Ring = Snapshot::Ring;
    using Port = Snapshot::Port;
    out.each("ring_occupancy", "Packets in the ring.", now_.rings, &Ring::occupancy);
    out.each("ring_capacity", "Packets like those in it that the ring can hold.", now_.rings,
             &Ring::capacity);
    out.each("ring_high_watermark", "The most packets seen in the ring since the start.",
             now_.rings, &Ring::high_watermark);
    out.each("ring_enqueued_total", "Packets put into the ring.", now_.rings, &Ring::enqueued);
    out.each("ring_dequeued_total", "Packets taken from the ring.", now_.rings, &Ring::dequeued);
    out.each("ring_dropped_total", "Packets dropped because the ring was full.", now_.rings,
             &Ring::dropped);
    out.each("port_received_packets_total", "Packets read from the port.", now_.ports,
             &Port::received);
    out.each("port_received_bytes_total", "Bytes read from the port.", now_.ports,
             &Port::received_bytes);
    out.each("port_sent_packets_total", "Packets sent to the port.", now_.ports, &Port::sent);
    out.each("port_sent_bytes_total", "Bytes sent to the port.", now_.ports, &Port::sent_bytes);
    out.each("port_missed_packets_total",
             "Packets that the NIC or kernel lost before ringpipe saw them.", now_.ports,
             &Port::missed);
    out.each("port_receive_errors_total", "Frames that the NIC discarded for a bad CRC or length.",
             now_.ports, &Port::receive_errors);
    out.each("port_reopens_total", "Times that the port was reopened because it read nothing.",
             now_.ports, &Port::reopened);
    out.each("port_deaf", "1 while the port does not read what arrives.", now_.ports, &Port::deaf);
    out.each("port_up", "1 while the port's link is up.", now_.ports, &Port::up);
    out.each("port_flows", "Live flows that balance keeps with the port.", now_.ports,
             &Port::flows);
    out.each("port_peers", "PCAP-over-IP connections of the port.", now_.ports, &Port::peers);
    out.each("port_shed_packets_total", "Packets for the port that were dropped as shed.",
             now_.ports, &Port::shed);
    out.begin("port_state", "Always 1; the labels give the port's state and its cause.");
    for (const Port& port : now_.ports)
      out.sample(1, {{"port", port.name}, {"state", port.state_name()}, {"cause", port.cause}});
    out.begin("removed_ports_sent_packets_total",
              "Packets sent to ports that reloads have removed.");
    out.sample(now_.sent_to_removed_ports);
  }

  void add_port_losses(Families& out) const {
    out.begin("port_lost_packets_total",
              "Packets that rules sent to the port, and that were lost.");
    for (const Snapshot::Port& port : now_.ports)
      out.sample(port.all_lost(), {{"port", port.name}});
  }

  void add_watching(Families& out) const {
    const auto add = [&](std::string_view name, const char* help, auto field) {
      out.begin(name, help);
      for (const Snapshot::Port& port : now_.ports) {
        if (port.watching) out.sample(*port.watching.*field, {{"port", port.name}});
      }
    };
    add("port_interfaces", "Interfaces that the port reads.", &Port::Watching::interfaces);
    add("port_held_interfaces", "Interfaces whose packets wait for a decision.",
        &Port::Watching::held);
    add("port_twin_packets_total", "Second sightings of a packet, which are not read.",
        &Port::Watching::twins);
  }

  void add_verdict(Families& out) const {
    const Verdict verdict = verdict_of(now_, recent_growth(now_));
    out.begin("problems", "Problems that the status page shows now.");
    for (const Level level : {Level::warning, Level::critical}) {
      out.sample(std::ranges::count(verdict.problems, level, &Problem::level),
                 {{"level", std::string{name_of(level)}}});
    }
  }

  void add_recordings(Families& out) const {
    const auto add = [&](std::string_view name, const char* help, auto value_of) {
      out.begin(name, help);
      for (const Snapshot::Port& port : now_.ports) {
        if (port.recording) out.sample(value_of(port, *port.recording), {{"port", port.name}});
      }
    };
    add("recording_seconds", "How far back the recording goes.",
        [](auto& port, auto& /*kept*/) { return port.recorded_seconds(); });
    add("recording_bytes", "The size of the recording and its index.",
        [](auto& /*port*/, auto& kept) { return kept.bytes; });
    add("recording_deleted_for_room_total",
        "Files that were deleted for the size or the free space.",
        [](auto& /*port*/, auto& kept) { return kept.deleted_for_room; });
  }

  void add_packets(Families& out) const {
    out.begin("dropped_packets_total", "Packets dropped.");
    for (std::size_t stage = 0; stage < Snapshot::stage_names.size(); ++stage) {
      for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
        out.sample(now_.dropped[stage][reason],
                   {{"stage", std::string{Snapshot::stage_names[stage]}},
                    {"reason", std::string{drop_reasons[reason].name}}});
      }
    }
    out.each("rule_packets_total", "Packets that matched the rule.", now_.rules,
             &Snapshot::Rule::packets);
    out.each("rule_bytes_total", "Bytes that matched the rule, before its actions.", now_.rules,
             &Snapshot::Rule::bytes);
    out.begin("parsed_packets_total", "Packets parsed, by innermost protocol.");
    for (std::size_t kind = 0; kind < content_names.size(); ++kind) {
      out.sample(now_.parsed[kind], {{"protocol", std::string{content_names[kind]}}});
    }
    out.begin("wrapped_packets_total",
              "Packets parsed, by each tunnel or switch header around them.");
    for (std::size_t wrapper = 0; wrapper < wrapper_count; ++wrapper)
      out.sample(now_.wrapped[wrapper], {{"wrapper", std::string{layer_table[wrapper].name}}});
    out.begin("opaque_packets_total",
              "Packets in which no IP was found, by where the parser stopped.");
    for (const auto& [ethertype, count] : now_.opaque)
      out.sample(count, {{"ethertype", ethertype}});
    out.begin("reassembly_fragments_total",
              "Fragments that were held to be joined, by what came of it.");
    for (std::size_t result = 0; result < now_.reassembly.size(); ++result)
      out.sample(now_.reassembly[result],
                 {{"result", std::string{Reassembler::result_names[result]}}});
    out.begin("copied_packets_total", "Packets made by copying and segmenting.");
    out.sample(now_.copied);
  }

  void add_flows(Families& out) const {
    const Snapshot::Flows& flows = now_.flows;
    out.begin("flows_active", "Flows in the table.");
    out.sample(flows.active);
    out.begin("flows_capacity", "Flows that the table can hold; 0 without one.");
    out.sample(flows.capacity);
    out.begin("flows_created_total", "Flows that have begun.");
    out.sample(flows.created);
    out.begin("flows_ended_total", "Flows that have ended.");
    for (std::size_t end = 0; end < flows.ended.size(); ++end)
      out.sample(flows.ended[end], {{"end_reason", std::string{flow_end_names[end]}}});
    out.begin("flows_refused_total", "Times that the flow table had no room for something.");
    for (std::size_t kind = 0; kind < flows.refused.size(); ++kind)
      out.sample(flows.refused[kind], {{"what", std::string{FlowCounters::refusal_names[kind]}}});
    out.begin("flow_records_total", "Records of flows that have ended.");
    for (const Snapshot::Flows::Records& records : flows.records) {
      out.sample(records.written, {{"to", std::string{records.to}}, {"result", "written"}});
      out.sample(records.lost, {{"to", std::string{records.to}}, {"result", "lost"}});
    }
    out.begin("shunts", "Flows that are cut off by request.");
    out.sample(flows.shunts);
  }

  void add_latency(Families& out) const {
    out.begin("latency_seconds", "Time from RX to TX, of one packet in every 16 bursts.");
    out.all.back().type = MetricType::Histogram;
    auto& histogram = out.all.back().metric.emplace_back().histogram;
    histogram.sample_sum = in_seconds(now_.latency_sum);
    for (std::size_t i = 0; i < now_.latency_counts.size(); ++i) {
      histogram.sample_count += now_.latency_counts[i];
      const bool last = i == LatencyHistogram::bounds.size();
      histogram.bucket.push_back(
          {histogram.sample_count, last ? std::numeric_limits<double>::infinity()
                                        : in_seconds(LatencyHistogram::bounds[i])});
    }
  }

  void add_daemon(Families& out) const {
    out.begin("lcore_busy_seconds_total", "Time that the lcore spent moving packets.");
    for (std::size_t i = 0; i < now_.lcores.size(); ++i) {
      out.sample(now_.lcores[i].busy_seconds,
                 {{"lcore", std::to_string(i)}, {"cpu", std::to_string(now_.lcores[i].cpu)}});
    }
    out.begin("buffers_in_use", "Packet buffers held by rings, stages and devices.");
    out.sample(now_.buffers_in_use);
    out.begin("buffers_capacity", "Packet buffers in the pool.");
    out.sample(now_.buffers_capacity);
    out.begin("control_messages_total", "Control messages that lcores have obeyed.");
    out.sample(now_.control_messages);
    out.begin("config_reloads_total", "Attempts to reload the configuration.");
    out.sample(now_.reloads_succeeded, {{"result", "success"}});
    out.sample(now_.reloads_failed, {{"result", "failure"}});
    out.begin("config_last_reload_successful", "0 from a failed reload until one succeeds.");
    out.sample(!now_.last_reload_failed);
    out.begin("build_info", "Always 1; the labels give the versions.");
    const std::string dpdk = rte_version();
    out.sample(1, {{"version", RINGPIPE_VERSION}, {"dpdk", dpdk.substr(dpdk.find(' ') + 1)}});
  }

  const Snapshot& now_;
};

}  // namespace

std::string metrics_text(const Snapshot& snapshot) {
  return prometheus::TextSerializer{}.Serialize(SnapshotCollectable{snapshot}.Collect());
}

}  // namespace ringpipe
