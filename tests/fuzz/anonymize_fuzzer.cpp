// Any bytes as a frame: no address that the parser finds in it is left in what may leave. An input
// can repeat its addresses in any other field, so they are first replaced by unforeseeable marks.
// The short paths also give what the walk over the layers does.
#include <cstdlib>
#include <random>
#include <vector>

#include "stages/anonymize/anonymizer.hpp"
#include "stages/packet/parser.hpp"

namespace {

using namespace ringpipe;

struct Place {
  std::size_t at, size;

  bool operator==(const Place&) const = default;
};

std::vector<Place> addresses_in(Bytes frame, std::size_t wire_length) {
  Headers headers;
  Trace trace;
  parse_deep(frame, wire_length, headers, &trace);
  std::vector<Place> places;
  const auto add = [&](std::size_t at, std::size_t size, std::size_t distance) {
    for (const std::size_t start : {at, at + distance}) {
      if (start + size <= frame.size()) places.push_back({start, size});
    }
  };
  const auto add_ip = [&](std::size_t at) {
    if (at < frame.size() && frame[at] >> 4 == 4) add(at + offsetof(wire::Ipv4, src), 4, 4);
    if (at < frame.size() && frame[at] >> 4 == 6) add(at + offsetof(wire::Ipv6, src), 16, 16);
  };
  for (const auto [it, at] : trace.steps()) {
    if (it == layer("eth")) add(at, 6, 6);
    if (it == layer("wlan")) add(at + 4, 6, 6);
    if (it == layer("ipv4") || it == layer("ipv6")) add_ip(at);
    if (it == layer("arp")) add(at + 8, 6, 10);
    if (it == layer("arp")) add(at + 14, 4, 10);
    const bool quotes = headers.has_affinity && headers.has_icmp;
    if (quotes && (it == layer("icmp") || it == layer("icmpv6"))) add_ip(at + 8);
  }
  return places;
}

bool leaks(anonymize::Anonymizer& anonymizer, Bytes input, std::size_t wire_length, unsigned seed) {
  std::vector<std::uint8_t> frame{input.begin(), input.end()};
  const std::vector<Place> places = addresses_in(frame, wire_length);
  std::mt19937 random{seed};
  for (const auto [at, size] : places) {
    std::generate_n(&frame[at], size, [&] { return random() % 255 + 1; });
    frame[at] = 0x20;  // which starts a host's address of every kind
  }
  // The parser weighs some addresses as evidence, so with the marks it may read another packet.
  if (addresses_in(frame, wire_length) != places) return false;
  const Bytes out = anonymizer.copy(frame, wire_length);
  return std::ranges::any_of(places, [&](const Place& place) {
    const Bytes mark = Bytes{frame}.subspan(place.at, place.size);
    return std::search(out.begin(), out.end(), mark.begin(), mark.end()) != out.end();
  });
}

// An anonymizer remembers fragments, so the two that are compared see the same frames and no
// others.
struct Subjects {
  Subjects(const anonymize::AddressMap& map, anonymize::Payload payload)
      : quick(map, payload), slow(map, payload), for_marks(map, payload) {}

  bool agree(Bytes frame, std::size_t wire_length) {
    std::vector<std::uint8_t> by_quick{frame.begin(), frame.end()}, by_slow = by_quick;
    const std::size_t kept = quick.rewrite(by_quick, wire_length);
    return kept <= frame.size() && kept == slow.rewrite_slowly(by_slow, wire_length) &&
           std::ranges::equal(Bytes{by_quick}.first(kept), Bytes{by_slow}.first(kept));
  }

  anonymize::Anonymizer quick, slow, for_marks;
};

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using anonymize::Payload;
  static const anonymize::AddressMap map{anonymize::Key{1}};
  static Subjects cutting{map, Payload::cut}, keeping{map, Payload::keep};
  const Bytes frame{data, size};
  const auto seed = static_cast<unsigned>(
      std::hash<std::string_view>{}({reinterpret_cast<const char*>(data), size}));
  for (const std::size_t cut : {0, 100, 70000}) {
    for (Subjects* const subjects : {&cutting, &keeping}) {
      if (!subjects->agree(frame, size + cut)) std::abort();
      // Four bytes can turn up by chance, but not twice.
      if (leaks(subjects->for_marks, frame, size + cut, seed) &&
          leaks(subjects->for_marks, frame, size + cut, seed + 1))
        std::abort();
    }
  }
  return 0;
}
