// `flows.ipfix`: flow records (RFC 7011) over UDP, for each direction or for both (RFC 5103).
// Counts are deltas, so a collector's sum over a long flow's reports is its total.
#include <cstring>
#include <unordered_map>

#include "stages/base/log.hpp"
#include "stages/base/socket.hpp"
#include "stages/flows/record_fields.hpp"
#include "stages/flows/record_outlet.hpp"

namespace ringpipe {
namespace {

constexpr std::size_t longest_message = 1400;  // under the MTU of most tunnels too
constexpr std::size_t message_header = 16, set_header = 4;
constexpr std::uint16_t template_set = 2;
constexpr unsigned messages_per_template = 32;
constexpr Time time_per_template = second;

std::uint64_t number_of(const field::Value& value) {
  if (const auto* const date = std::get_if<field::Date>(&value)) return date->time / millisecond;
  if (const auto* const choice = std::get_if<field::Choice>(&value)) return choice->code;
  if (const auto* const port = std::get_if<field::Port>(&value)) return port->id + 1;
  const auto* const number = std::get_if<std::uint64_t>(&value);
  return number != nullptr ? *number : 0;
}

std::size_t size_of(const RecordField::Element& element, bool ipv6) {
  return element.size != 0 ? element.size : (ipv6 ? 16 : 4);
}

// The fields of one kind of record.
struct Template {
  Template(std::uint16_t index, bool is_biflow) : id(256 + index), ipv6(index % 2 != 0) {
    using enum RecordField::Element::Use;
    for (const RecordField& field : record_fields) {
      if (field.ipfix.number == 0 || (field.ipfix.use == reverse && !is_biflow) ||
          (field.ipfix.use == only_icmp && index < 2))
        continue;
      fields.push_back(&field);
      record_size += size_of(field.ipfix, ipv6);
    }
  }

  static constexpr std::uint16_t count = 4;
  static std::size_t index_for(const FlowRecord& record) {
    return (record.key.family == Family::ipv6 ? 1 : 0) + (is_icmp(record.key.proto) ? 2 : 0);
  }

  std::uint16_t id;
  bool ipv6;
  std::vector<const RecordField*> fields;
  std::size_t record_size = 0;
};

class IpfixWriter final : public RecordWriter {
 public:
  IpfixWriter(const config::Ipfix& ipfix, bool live)
      : address_(ipfix.collector),
        name_(to_text(ipfix.collector)),
        is_biflow_(ipfix.is_biflow),
        socket_(address_.family(), SOCK_DGRAM),
        gap_(live ? 100 * microsecond : 250 * microsecond) {
    if (!socket_) throw_system_error("cannot make a socket for IPFIX to " + name_);
    wants_progress = true;
    for (std::uint16_t i = 0; i < Template::count; ++i) templates_.emplace_back(i, is_biflow_);
  }

  void write(std::span<const FlowRecord> records) override {
    for (FlowRecord record : records) {
      const bool is_final = record.end != FlowEnd::not_yet;
      make_delta(record);
      const bool has_grown = has_news(record, 0) || has_news(record, 1);
      if (has_grown) add_flow(record);
      gathered_.final += is_final ? 1 : 0;
      gathered_.progress += !is_final && has_grown ? 1 : 0;
    }
  }

  void flush() override {
    send_message();
    confirm();
  }

 private:
  struct Reported {
    FlowKey key;
    Time first = 0, last = 0;
    FlowRecord::BySide arrived{};  // packets, with the duplicates
    FlowRecord::BySide packets{}, bytes{}, undelivered{};

    // An entry's last flow may have lost its final record. A flow's start moves back when a packet
    // from an earlier time comes, but never forward.
    [[nodiscard]] bool is_earlier_report_of(const FlowRecord& record) const {
      return record.key == key && record.first <= first && record.packets[0] >= arrived[0] &&
             record.packets[1] >= arrived[1];
    }
  };
  struct Counts {
    std::uint64_t final = 0, progress = 0;
  };

  static bool has_news(const FlowRecord& delta, std::size_t side) {
    return delta.packets[side] + delta.undelivered[side] != 0;
  }

  // Leaves in the record what has come since the flow's last report.
  void make_delta(FlowRecord& record) {
    const auto earlier = reported_.find(record.entry);
    const bool goes_on = earlier != reported_.end() && earlier->second.is_earlier_report_of(record);
    Reported total = goes_on ? earlier->second : Reported{record.key, 0, record.first, {}};
    total.first = std::exchange(record.first, total.last);
    total.last = record.last;
    total.arrived = record.packets;
    record.for_collectors();
    for (const auto& [now, before] :
         {std::pair{&record.packets, &total.packets}, std::pair{&record.bytes, &total.bytes},
          std::pair{&record.undelivered, &total.undelivered}}) {
      for (const std::size_t side : {0, 1}) {
        (*now)[side] -= std::min((*now)[side], (*before)[side]);
        (*before)[side] += (*now)[side];
      }
    }
    if (record.end == FlowEnd::not_yet) {
      reported_[record.entry] = total;
    } else if (earlier != reported_.end()) {
      reported_.erase(earlier);
    }
  }

  // A flow's two records go in one message, so that both are counted as written or as lost.
  void add_flow(FlowRecord& record) {
    const Template& shape = templates_[Template::index_for(record)];
    if (message_.size() + set_header + (is_biflow_ ? 1 : 2) * shape.record_size > longest_message)
      send_message();
    if (is_biflow_ || has_news(record, 0)) add(record, shape);
    if (is_biflow_ || !has_news(record, 1)) return;
    record.swap_ends();
    add(record, shape);
  }

  void put(std::uint64_t number, std::size_t size) {
    while (size-- != 0) message_.push_back(static_cast<std::uint8_t>(number >> 8 * size));
  }

  void begin_set(std::uint16_t id) {
    set_ = message_.size();
    put(id, 2);
    put(0, 2);
  }
  void update_set_length() { store_be16(&message_[set_ + 2], message_.size() - set_); }

  void begin_message() {
    constexpr std::uint32_t reverse_enterprise = 29305, has_enterprise = 0x8000;
    message_.resize(message_header);
    set_ = 0;
    if (messages_++ % messages_per_template != 0 &&
        steady_time() - templates_sent_ < time_per_template)
      return;
    templates_sent_ = steady_time();
    begin_set(template_set);
    for (const Template& shape : templates_) {
      put(shape.id, 2);
      put(shape.fields.size(), 2);
      for (const RecordField* const field : shape.fields) {
        const RecordField::Element& element = field->ipfix;
        const bool is_reverse = element.use == RecordField::Element::reverse;
        const std::uint16_t number =
            shape.ipv6 && element.ipv6_number != 0 ? element.ipv6_number : element.number;
        put(number | (is_reverse ? has_enterprise : 0), 2);
        put(size_of(element, shape.ipv6), 2);
        if (is_reverse) put(reverse_enterprise, 4);
      }
    }
    update_set_length();
  }

  void add(const FlowRecord& record, const Template& shape) {
    if (message_.empty()) begin_message();
    if (set_ == 0 || load_be16(&message_[set_]) != shape.id) begin_set(shape.id);
    for (const RecordField* const field : shape.fields) {
      const field::Value value = field->value(record);
      if (const auto* const address = std::get_if<field::Address>(&value)) {
        std::copy_n(address->bytes->begin(), size_of(field->ipfix, shape.ipv6),
                    std::back_inserter(message_));
      } else {
        put(number_of(value), field->ipfix.size);
      }
    }
    update_set_length();
    ++records_;
  }

  void send_message() {
    constexpr unsigned version = 10, observation_domain = 1;
    confirm();
    unconfirmed_ = std::exchange(gathered_, {});
    if (message_.empty()) return;
    store_be16(message_.data(), version);
    store_be16(&message_[2], message_.size());
    store_be32(&message_[4], wall_time() / second);
    store_be32(&message_[8], sequence_);
    store_be32(&message_[12], observation_domain);
    sequence_ += std::exchange(records_, 0);
    pace();
    // Connecting needs a route, which may come later than ringpipe does.
    connected_ = connected_ || connect(socket_.get(), address_.get(), address_.size()) == 0;
    if (must_stop || !connected_ || send(socket_.get(), message_.data(), message_.size(), 0) < 0)
      give_up(must_stop ? ECANCELED : errno);
    message_.clear();
  }

  // UDP has no flow control, and a collector's socket holds only some ninety messages.
  void pace() {
    constexpr Time burst = 2 * millisecond;
    const Time now = steady_time();
    busy_until_ = std::max(busy_until_, now) + gap_;
    if (busy_until_ > now + burst && !must_stop)
      std::this_thread::sleep_for(std::chrono::nanoseconds{burst});
  }

  // A host without the collector answers with an ICMP error, which the socket keeps.
  void confirm() {
    if (unconfirmed_.final + unconfirmed_.progress == 0) return;
    if (const int error = socket_.option<int>(SOL_SOCKET, SO_ERROR); error != 0) give_up(error);
    written.add(std::exchange(unconfirmed_, {}).final);
  }

  void give_up(int error) {
    log::warning("losing flow records: cannot send IPFIX to {}: {}", name_, std::strerror(error));
    // No later report repeats a long flow's growth, so that is lost as much as a final record is.
    lost.add(unconfirmed_.final + unconfirmed_.progress);
    unconfirmed_ = {};
    // Connecting anew chooses the source address anew, in case the host's has changed.
    const sockaddr nobody{AF_UNSPEC, {}};
    connected_ = connected_ && connect(socket_.get(), &nobody, sizeof nobody) != 0;
    messages_ = 0;  // whoever listens next needs the templates
  }

  SocketAddress address_;
  std::string name_;
  bool is_biflow_;
  std::vector<Template> templates_;
  Socket socket_;
  Time gap_;
  bool connected_ = false;
  std::unordered_map<const void*, Reported> reported_;  // no larger than the flow tables
  std::vector<std::uint8_t> message_;
  std::size_t set_ = 0;
  std::uint32_t records_ = 0, sequence_ = 0;
  Counts gathered_, unconfirmed_;  // of the message that is being made, and of the last one sent
  std::uint64_t messages_ = 0;
  Time templates_sent_ = 0, busy_until_ = 0;
};

}  // namespace

std::unique_ptr<RecordWriter> open_ipfix(const config::Ipfix& ipfix, bool live) {
  return std::make_unique<IpfixWriter>(ipfix, live);
}

}  // namespace ringpipe
