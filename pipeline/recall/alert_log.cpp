#include "pipeline/recall/alert_log.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>

#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include "config/date.hpp"
#include "config/match_reader.hpp"
#include "config/text.hpp"

namespace ringpipe::recall {
namespace {

using Json = nlohmann::json;

constexpr std::size_t longest_line = 8 << 20, marking_bytes = 128;

std::string text_at(const Json& object, const char* key) {
  const auto found = object.find(key);
  return found == object.end()
             ? ""
             : (found->is_string() ? found->get<std::string>()
                                   : (found->is_primitive() ? found->dump() : ""));
}

std::optional<std::uint8_t> protocol_of(const std::string& name) {
  return config::parse_protocol(config::lower_case(name) == "ipv6-icmp" ? "icmpv6" : name);
}

// From the addresses and ports, since a logged one may have another seed.
std::optional<CommunityId> id_of(const Json& event) {
  const auto number = [&](const char* key) { return config::parse_integer(text_at(event, key)); };
  const auto src = config::parse_address(text_at(event, "src_ip")),
             dst = config::parse_address(text_at(event, "dest_ip"));
  const std::optional<std::uint8_t> protocol = protocol_of(text_at(event, "proto"));
  if (!src || !dst || !protocol || src->family != dst->family)
    return parse_community_id(text_at(event, "community_id"));
  const bool has_ports = *protocol == ip_protocol::tcp || *protocol == ip_protocol::udp ||
                         *protocol == ip_protocol::sctp;
  const auto port = [&](const char* key) { return Be16(has_ports ? number(key).value_or(0) : 0); };
  const auto echo_request = static_cast<std::uint8_t>(protocol == ip_protocol::icmp ? 8 : 128);
  const IcmpKind kind{static_cast<std::uint8_t>(number("icmp_type").value_or(echo_request)),
                      static_cast<std::uint8_t>(number("icmp_code").value_or(0))};
  return community_id({src->address, dst->address, port("src_port"), port("dest_port"), *protocol,
                       src->family, has_ports},
                      is_icmp(*protocol) ? std::optional{kind} : std::nullopt);
}

std::string start_of(const Descriptor& file) {
  std::string bytes(marking_bytes, '\0');
  bytes.resize(std::max<ssize_t>(pread(file.get(), bytes.data(), bytes.size(), 0), 0));
  return bytes;
}

}  // namespace

AlertLog::AlertLog(std::string path, bool follows) : path_(std::move(path)), follows_(follows) {
  Descriptor file{path_ == "-" ? dup(STDIN_FILENO) : open(path_.c_str(), O_RDONLY | O_CLOEXEC)};
  if (!file) throw_system_error("cannot read the alerts in " + config::quote(path_));
  begin(std::move(file));
}

void AlertLog::begin(Descriptor file) {
  struct stat status {};
  file_ = std::move(file);
  is_regular_ = fstat(file_.get(), &status) == 0 && S_ISREG(status.st_mode);
  stream_.emplace([this](MutableBytes room) { return read(room); });
  first_bytes_.clear();
  is_skipping_line_ = false;
}

std::optional<std::size_t> AlertLog::read(MutableBytes room) {
  pollfd ready{file_.get(), POLLIN, 0};
  if (follows_ && poll(&ready, 1, 0) <= 0) return std::nullopt;
  const ssize_t count = ::read(file_.get(), room.data(), room.size());
  if (count < 0 && errno != EINTR)
    throw_system_error("cannot read the alerts in " + config::quote(path_));
  if (count > 0 && first_bytes_.size() < marking_bytes && is_regular_)
    first_bytes_ = start_of(file_);
  if (count < 0 || (count == 0 && follows_ && is_regular_)) return std::nullopt;
  return count;
}

// True if it has gone on to a new file, or back to the start of this one.
bool AlertLog::follow_rotation() {
  if (!follows_ || !is_regular_ || path_ == "-") return false;
  struct stat held = {};
  struct stat named = {};
  fstat(file_.get(), &held);
  if (held.st_size < lseek(file_.get(), 0, SEEK_CUR) ||
      !start_of(file_).starts_with(first_bytes_)) {
    lseek(file_.get(), 0, SEEK_SET);
    begin(std::move(file_));
    return true;
  }
  // The sensor goes on writing to the old file until it has been told of the new one.
  if (stat(path_.c_str(), &named) != 0 || named.st_ino == held.st_ino || named.st_size == 0 ||
      held.st_size > lseek(file_.get(), 0, SEEK_CUR))
    return false;
  Descriptor fresh{open(path_.c_str(), O_RDONLY | O_CLOEXEC)};
  if (!fresh) return false;
  begin(std::move(fresh));
  return true;
}

std::optional<std::string> AlertLog::next_line() {
  for (;;) {
    pcap::InputStream& stream = stream_.value();
    const std::string_view text{reinterpret_cast<const char*>(stream.data()), stream.size()};
    const std::size_t end = std::min(text.find('\n'), text.size());
    if (end != text.size() || (stream.ended() && !text.empty()) || text.size() >= longest_line) {
      stream.consume(std::min(end + 1, text.size()));
      const bool is_too_long = end == text.size() && !stream.ended();
      if (!std::exchange(is_skipping_line_, is_too_long)) return std::string{text.substr(0, end)};
    } else if (follow_rotation()) {
      continue;
    } else if (stream.has(std::max<std::size_t>(2 * text.size(), 1));
               stream.size() == text.size() && (text.empty() || !stream.ended())) {
      has_ended_ = stream.ended();
      return std::nullopt;
    }
  }
}

std::optional<Alert> AlertLog::parse(const std::string& line) {
  constexpr std::size_t longest_text = 1000;
  constexpr int deepest = 32;
  const auto is_shallow = [](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
    return depth < deepest;
  };
  // After `copytruncate` a log can begin with zeros.
  const std::string_view text = config::trim(
      std::string_view{line}.substr(std::min(line.find_first_not_of('\0'), line.size())));
  if (text.empty() || text == "\r" ||
      (text.starts_with('{') && text.find("\"alert\"") == std::string_view::npos))
    return std::nullopt;
  const Json event = Json::parse(text, is_shallow, false);
  bad_lines_ += event.is_object() ? 0 : 1;
  if (!event.is_object() || text_at(event, "event_type") != "alert") return std::nullopt;
  const std::optional<CommunityId> id = id_of(event);
  const std::optional<Time> time = config::parse_date(text_at(event, "timestamp"), wall_time());
  const auto src = config::parse_address(text_at(event, "src_ip")),
             dst = config::parse_address(text_at(event, "dest_ip"));
  if (!time || !(id || (src && dst))) {
    ++alerts_without_flow_;
    return std::nullopt;
  }
  const Json& about = event.contains("alert") ? event["alert"] : event;
  const auto shown = [&](const char* key) {
    return config::printable(text_at(about, key).substr(0, longest_text));
  };
  const std::string signature = fmt::format("[{}:{}:{}] {}", shown("gid"), shown("signature_id"),
                                            shown("rev"), shown("signature"));
  const std::string start = text_at(event.value("flow", Json{}), "start");
  return Alert{id.value_or(CommunityId{}),
               src,
               dst,
               *time,
               config::parse_date(start, *time).value_or(0),
               signature,
               fmt::format("Alert at {}: {} ({}, severity {})", config::date_text(*time, 6),
                           signature, shown("category"), shown("severity")),
               text_at(event, "app_proto") == "ftp-data"};
}

std::optional<Alert> AlertLog::next() {
  while (const std::optional<std::string> line = next_line()) {
    if (std::optional<Alert> alert = parse(*line)) return alert;
  }
  return std::nullopt;
}

}  // namespace ringpipe::recall
