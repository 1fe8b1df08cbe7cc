#pragma once

#include <cstdint>
#include <ctime>

namespace ringpipe {

using Time = std::uint64_t;  // nanoseconds; as a date, since 1970

inline constexpr Time microsecond = 1000;
inline constexpr Time millisecond = 1000 * microsecond;
inline constexpr Time second = 1000 * millisecond;
inline constexpr Time never = ~Time{0};

inline Time read_clock(clockid_t clock) {
  timespec now{};
  clock_gettime(clock, &now);
  return now.tv_sec * second + now.tv_nsec;
}

inline Time wall_time() { return read_clock(CLOCK_REALTIME); }
inline Time steady_time() { return read_clock(CLOCK_MONOTONIC); }

// Time runs backwards in merged captures.
constexpr Time distance(Time left, Time right) {
  return left > right ? left - right : right - left;
}

constexpr double in_seconds(Time time) { return static_cast<double>(time) / second; }

}  // namespace ringpipe
