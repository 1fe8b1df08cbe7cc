// Dates and times, as people and sensors write them. They are nanoseconds since 1970.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace ringpipe::config {

// Takes ISO 8601 and its looser forms, Suricata's, Wireshark's and syslog's, seconds since 1970, a
// time of day, "now", and a span before `now`. Without a zone it is local time.
std::optional<std::uint64_t> parse_date(std::string_view text, std::uint64_t now);

// As in 2026-01-05T10:00:02.500000000Z, with this many digits of the second.
std::string date_text(std::uint64_t time, int places = 3);
// As in 20260105T100002Z, for a file's name.
std::string compact_date_text(std::uint64_t time);

}  // namespace ringpipe::config
