#include "stages/ports/packet_socket.hpp"

#include <array>
#include <atomic>

#include <arpa/inet.h>
#include <linux/filter.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include "stages/packet/protocols.hpp"

namespace ringpipe {
namespace {

constexpr std::size_t block_size = std::size_t{1} << 20;
constexpr std::size_t slots_per_block = 15;
constexpr std::size_t slot_size = block_size / slots_per_block / 64 * 64;

template <typename Value>
void set_option(int socket, int level, int option, const Value& value, const char* what) {
  if (setsockopt(socket, level, option, &value, sizeof value) != 0) {
    throw_system_error(std::string{"cannot "} + what);
  }
}

void set_filter(int socket, std::vector<sock_filter> program) {
  const sock_fprog filter{static_cast<unsigned short>(program.size()), program.data()};
  set_option(socket, SOL_SOCKET, SO_ATTACH_FILTER, filter, "set the socket's filter");
}

// As large as the process may have it.
void widen_buffer(int socket, int privileged_option, int option) {
  const int size = 16 << 20;
  if (setsockopt(socket, SOL_SOCKET, privileged_option, &size, sizeof size) != 0) {
    setsockopt(socket, SOL_SOCKET, option, &size, sizeof size);
  }
}

}  // namespace

InterfaceState query_interface(int any_socket, const std::string& name) {
  ifreq request{};
  name.copy(request.ifr_name, IFNAMSIZ - 1);
  InterfaceState state;
  if (ioctl(any_socket, SIOCGIFFLAGS, &request) != 0) return {};
  state.running = (request.ifr_flags & IFF_UP) != 0 && (request.ifr_flags & IFF_RUNNING) != 0;
  if (ioctl(any_socket, SIOCGIFHWADDR, &request) != 0) return {};
  state.loopback = request.ifr_hwaddr.sa_family == ARPHRD_LOOPBACK;
  state.has_ethernet_header = state.loopback || request.ifr_hwaddr.sa_family == ARPHRD_ETHER;
  if (ioctl(any_socket, SIOCGIFMTU, &request) != 0) return {};
  state.mtu = request.ifr_mtu;
  if (ioctl(any_socket, SIOCGIFINDEX, &request) != 0) return {};
  state.index = request.ifr_ifindex;
  return state;
}

Descriptor open_packet_socket(const std::string& interface, std::uint32_t mark) {
  // With no protocol yet, so that no other interface's frames slip in before it is bound.
  Descriptor made{socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)};
  if (!made && (errno == EPERM || errno == EACCES)) {
    throw std::runtime_error("cannot open " + interface +
                             ": permission denied; run with CAP_NET_RAW");
  }
  if (!made) throw_system_error("cannot open " + interface);
  set_option(made.get(), SOL_PACKET, PACKET_VNET_HDR, 1, "keep offload state");
  widen_buffer(made.get(), SO_SNDBUFFORCE, SO_SNDBUF);
  if (mark != 0) set_option(made.get(), SOL_SOCKET, SO_MARK, mark, "mark what is sent");
  return made;
}

ReceiveRing::ReceiveRing(const Settings& settings, int interface_index)
    : socket_(open_packet_socket(settings.interface, 0)),
      blocks_((settings.slots + slots_per_block - 1) / slots_per_block) {
  const int socket = socket_.get();
  set_filter(socket, {BPF_STMT(BPF_RET | BPF_K, 0)});
  widen_buffer(socket, SO_RCVBUFFORCE, SO_RCVBUF);
  set_option(socket, SOL_PACKET, PACKET_VERSION, int{TPACKET_V2}, "choose the ring's version");
  set_option(socket, SOL_PACKET, PACKET_COPY_THRESH, 1, "keep long frames");
  // Spares the kernel a clone of each; the filter is what decides.
  if (!settings.outgoing)
    set_option(socket, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1, "ignore what is sent");
  const tpacket_req layout{block_size, static_cast<unsigned>(blocks_), slot_size,
                           static_cast<unsigned>(blocks_ * slots_per_block)};
  set_option(socket, SOL_PACKET, PACKET_RX_RING, layout,
             "allocate the ring; try a smaller \"buffer\"");

  sockaddr_ll address{};
  address.sll_family = AF_PACKET;
  address.sll_protocol = htons(ETH_P_ALL);
  address.sll_ifindex = interface_index;
  if (bind(socket, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    throw_system_error("cannot bind to " + settings.interface);
  }
  if (settings.promiscuous) {
    const packet_mreq membership{interface_index, PACKET_MR_PROMISC, 0, {}};
    set_option(socket, SOL_PACKET, PACKET_ADD_MEMBERSHIP, membership, "set promiscuous mode");
  }
  void* const mapping =
      mmap(nullptr, blocks_ * block_size, PROT_READ | PROT_WRITE, MAP_SHARED, socket, 0);
  if (mapping == MAP_FAILED) throw_system_error("cannot map the ring");
  ring_ = static_cast<std::uint8_t*>(mapping);
}

ReceiveRing::~ReceiveRing() { munmap(ring_, blocks_ * block_size); }

std::optional<int> ReceiveRing::join(std::optional<int> group) {
  // Neither DEFRAG nor ROLLOVER: one changes packets, and the other moves flows.
  int choice = group.value_or((PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_UNIQUEID) << 16);
  set_option(socket_.get(), SOL_PACKET, PACKET_FANOUT, choice, "spread the interface over queues");
  socklen_t size = sizeof choice;
  getsockopt(socket_.get(), SOL_PACKET, PACKET_FANOUT, &choice, &size);
  return (choice & 0xffff) | PACKET_FANOUT_HASH << 16;
}

void ReceiveRing::accept(bool outgoing, std::uint32_t ignored_mark) {
  std::vector<sock_filter> program;
  const auto refuse = [&](int field, std::uint32_t value) {
    program.push_back(
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, static_cast<std::uint32_t>(SKF_AD_OFF + field)));
    program.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1));
    program.push_back(BPF_STMT(BPF_RET | BPF_K, 0));
  };
  if (!outgoing) refuse(SKF_AD_PKTTYPE, PACKET_OUTGOING);
  if (ignored_mark != 0) refuse(SKF_AD_MARK, ignored_mark);
  program.push_back(BPF_STMT(BPF_RET | BPF_K, ~0U));
  set_filter(socket_.get(), std::move(program));
}

tpacket2_hdr* ReceiveRing::slot() const {
  return reinterpret_cast<tpacket2_hdr*>(ring_ + next_ / slots_per_block * block_size +
                                         next_ % slots_per_block * slot_size);
}

const tpacket2_hdr* ReceiveRing::peek() const {
  // Acquire: pairs with the kernel's barrier before it hands the slot over.
  const std::uint32_t status = std::atomic_ref{slot()->tp_status}.load(std::memory_order_acquire);
  return (status & TP_STATUS_USER) != 0 ? slot() : nullptr;
}

void ReceiveRing::release() {
  // Release: the frame has been read before the kernel writes the next one here.
  std::atomic_ref{slot()->tp_status}.store(TP_STATUS_KERNEL, std::memory_order_release);
  if (++next_ == blocks_ * slots_per_block) next_ = 0;
  __builtin_prefetch(slot());
}

Bytes ReceiveRing::read_long_frame(std::vector<std::uint8_t>& buffer) const {
  const ssize_t count = recv(socket_.get(), buffer.data(), buffer.size(), MSG_TRUNC);
  if (count < ssize_t{sizeof(VirtioHeader)} || count > std::ssize(buffer)) return {};
  return Bytes{buffer}.subspan(sizeof(VirtioHeader), count - sizeof(VirtioHeader));
}

std::uint64_t ReceiveRing::take_drops() {
  tpacket_stats stats{};
  socklen_t size = sizeof stats;
  getsockopt(socket_.get(), SOL_PACKET, PACKET_STATISTICS, &stats, &size);
  return stats.tp_drops;
}

void ReceiveRing::clear_error() {
  int error = 0;
  socklen_t size = sizeof error;
  getsockopt(socket_.get(), SOL_SOCKET, SO_ERROR, &error, &size);
}

}  // namespace ringpipe
