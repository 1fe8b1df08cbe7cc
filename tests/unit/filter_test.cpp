// The compiled form of a filter, held to libpcap's interpreter.
#include <fmt/core.h>
#include <gtest/gtest.h>

#include "tests/unit/dice.hpp"
#include "tests/unit/rig.hpp"

namespace ringpipe::test {
namespace {

class Traffic : public Dice {
 public:
  using Dice::Dice;

  std::string expression(int depth = 3) {
    if (depth == 0 || below(4) == 0) return term();
    const std::string left = expression(depth - 1);
    return fmt::format("{}({} {} {})", one_of({"", "", "not "}), left, one_of({"and", "or", "or"}),
                       expression(depth - 1));
  }

  // Some are damaged, and some cut anywhere.
  Frame frame() {
    const bool ipv6 = below(3) == 0;
    const std::vector<Part> payloads{tcp(port(), port()), udp(port(), port()), sctp(port(), port()),
                                     icmp(1, 8 * below(2), filler(8))};
    const Part packet = ip(address(ipv6), address(ipv6), payloads[below(payloads.size())]);
    Frame made = below(12) == 0 ? eth(arp()) : on_link(below(3) == 0 ? below(5) : 0, packet);
    if (below(3) == 0) made[12 + below(made.size() - 12)] ^= 1U << below(8);
    if (below(8) == 0) made.resize(1 + below(made.size()));
    return made;
  }

 private:
  unsigned port() { return 1000 * below(4) + below(2); }
  std::string address(bool ipv6) {
    return fmt::format("{}{}", ipv6 ? "2001:db8::" : "10.0.0.", below(4));
  }

  std::string term() {
    const std::string side = one_of({"", "src ", "dst "});
    const std::string field = fmt::format("{}[{}:{}]", one_of({"ether", "ip", "ip6", "tcp", "udp"}),
                                          below(30), one_of({"1", "2", "4"}));
    const std::string relation = one_of({"==", "!=", ">", ">=", "<", "<="});
    return one_of({one_of({"tcp", "udp", "icmp", "ip", "ip6", "arp", "vlan", "mpls", "multicast"}),
                   fmt::format("{}{}port {}", one_of({"", "tcp ", "udp "}), side, port()),
                   fmt::format("{}portrange {}-2000", side, port() / 2),
                   fmt::format("{}host {}", side, address(below(2) == 0)), side + "net 10.0.0.0/31",
                   fmt::format("{} {} {}", field, relation, any() >> below(32)),
                   fmt::format("{} & {} {} {}", field, below(256), relation, below(3)),
                   one_of({"tcp[tcpflags] & tcp-ack != 0", "greater 70", "ip[2:2] - 20 > ip[8]"})});
  }
};

TEST(Filter, ABurstGetsTheAnswersOfLibpcapsInterpreter) {
  Linearizer linearizer;
  std::array<std::size_t, 2> answers{};
  for (unsigned seed = 0; seed < 600; ++seed) {
    Traffic traffic{seed};
    const std::string expression = traffic.expression();
    std::optional<Filter> filter;
    try {
      filter.emplace(expression);
    } catch (const std::invalid_argument&) {
      continue;  // libpcap refuses one that can never hold
    }
    std::vector<Packet*> packets(seed % 4 == 0 ? 1 + traffic.below(burst_size) : burst_size);
    for (Packet*& packet : packets) packet = make_packet(pool(), traffic.frame());
    const FilterGraph::PacketSet accepted = filter->accepted(packets, linearizer);
    for (std::size_t i = 0; i < packets.size(); ++i) {
      const bool expected = filter->accepts(packets[i], linearizer);
      EXPECT_EQ((accepted >> i & 1) != 0, expected) << expression << ", packet " << i;
      ++answers[expected ? 1 : 0];
    }
    free_packets(packets);
  }
  EXPECT_GT(std::min(answers[0], answers[1]), 8000);
}

}  // namespace
}  // namespace ringpipe::test
