// Reads the alerts of Suricata's eve.json, also while that grows and is rotated.
#pragma once

#include <memory>

#include "stages/base/clock.hpp"
#include "stages/base/descriptor.hpp"
#include "stages/packet/community_id.hpp"
#include "stages/pcap/input_stream.hpp"

namespace ringpipe::recall {

struct Alert {
  CommunityId id{};
  std::optional<config::Prefix> src, dst;
  Time time = 0, flow_start = 0;  // the second is 0 if the sensor does not say
  std::string signature;          // tells alerts of one flow apart
  std::string comment;            // for people
  bool is_ftp_data = false;
};

class AlertLog {
 public:
  // "-" is standard input. This and `next` throw std::runtime_error.
  AlertLog(std::string path, bool follows);

  // None if no further one is there now.
  std::optional<Alert> next();
  [[nodiscard]] bool has_ended() const { return has_ended_; }
  // Lines that are not JSON, and alerts that name no flow.
  [[nodiscard]] std::uint64_t bad_lines() const { return bad_lines_; }
  [[nodiscard]] std::uint64_t alerts_without_flow() const { return alerts_without_flow_; }

 private:
  void begin(Descriptor file);
  std::optional<std::size_t> read(MutableBytes room);
  std::optional<std::string> next_line();
  bool follow_rotation();
  std::optional<Alert> parse(const std::string& line);

  std::string path_;
  bool follows_, is_regular_ = false, has_ended_ = false, is_skipping_line_ = false;
  Descriptor file_;
  std::optional<pcap::InputStream> stream_;
  std::string first_bytes_;  // by which a file that was truncated and has grown again is known
  std::uint64_t bad_lines_ = 0, alerts_without_flow_ = 0;
};

}  // namespace ringpipe::recall
