// usage: flood INTERFACE SECONDS [COUNT]
// Sends 60-byte UDP frames as fast as sendmmsg takes them, and prints how many and in what time.
#include <array>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <string>

#include <linux/if_packet.h>
#include <net/if.h>
#include <sys/socket.h>

int main(int argc, char** argv) {
  if (argc < 3) return 2;
  const double seconds = std::strtod(argv[2], nullptr);
  const std::uint64_t count = argc > 3 ? std::strtoull(argv[3], nullptr, 10) : ~std::uint64_t{0};
  sockaddr_ll address{};
  address.sll_family = AF_PACKET;
  address.sll_ifindex = static_cast<int>(if_nametoindex(argv[1]));
  const int wire = socket(AF_PACKET, SOCK_RAW, 0);
  const int on = 1;
  if (setsockopt(wire, SOL_PACKET, PACKET_QDISC_BYPASS, &on, sizeof on) != 0 ||
      bind(wire, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    std::perror(argv[1]);
    return 1;
  }
  // From 192.0.2.1:40000 to 192.0.2.2:9.
  std::array<std::uint8_t, 60> frame{2,    0, 0,   0,  0, 2, 2,    0,    0,  0,  0,    1,    8,   0,
                                     0x45, 0, 0,   46, 0, 0, 0,    0,    64, 17, 0xf6, 0xbb, 192, 0,
                                     2,    1, 192, 0,  2, 2, 0x9c, 0x40, 0,  9,  0,    26};
  iovec part{frame.data(), frame.size()};
  std::array<mmsghdr, 64> messages{};
  messages.fill({{nullptr, 0, &part, 1, nullptr, 0, 0}, 0});

  const auto start = std::chrono::steady_clock::now();
  std::chrono::duration<double> elapsed{};
  std::uint64_t sent = 0;
  for (; sent < count && elapsed.count() < seconds;
       elapsed = std::chrono::steady_clock::now() - start) {
    const auto wanted = std::min<std::uint64_t>(messages.size(), count - sent);
    sent += std::max(sendmmsg(wire, messages.data(), wanted, 0), 0);
  }
  std::printf("%llu %f\n", static_cast<unsigned long long>(sent), elapsed.count());
  return 0;
}
