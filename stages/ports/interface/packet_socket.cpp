#include "stages/ports/interface/packet_socket.hpp"

#include <map>
#include <vector>

#include <arpa/inet.h>
#include <linux/filter.h>
#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if_arp.h>
#include <sys/mman.h>

namespace ringpipe {
namespace {

// A classic BPF program over what the kernel knows of a frame, made of tests that refuse it.
class FrameFilter {
 public:
  struct Test {
    int field{};
    std::uint32_t value{};
    bool equal = true;
  };

  void refuse_if_all(std::initializer_list<Test> tests) {
    auto to_skip = static_cast<std::uint8_t>(2 * tests.size() + 1);
    for (const Test& test : tests) {
      to_skip -= 2;
      program_.push_back(
          BPF_STMT(BPF_LD | BPF_W | BPF_ABS, static_cast<std::uint32_t>(SKF_AD_OFF + test.field)));
      sock_filter& jump =
          program_.emplace_back(sock_filter BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, test.value, 0, 0));
      (test.equal ? jump.jf : jump.jt) = to_skip;
    }
    program_.push_back(BPF_STMT(BPF_RET | BPF_K, 0));
  }

  // It looks the index up in a bitmap, of which only the words that are not zero are in the
  // program. Older kernels limit a program's size, so the lcore has to refuse what does not fit.
  void refuse_interfaces(std::span<const int> indexes) {
    constexpr std::size_t most_words = 200;
    constexpr auto index_field = static_cast<std::uint32_t>(SKF_AD_OFF + SKF_AD_IFINDEX);
    std::map<std::uint32_t, std::uint32_t> words;
    for (std::size_t i = 0; i < indexes.size() && words.size() <= most_words; ++i)
      words[indexes[i] / 32] |= 1U << indexes[i] % 32;
    if (words.empty()) return;
    append({BPF_STMT(BPF_LD | BPF_W | BPF_ABS, index_field), BPF_STMT(BPF_ALU | BPF_AND, 31),
            BPF_STMT(BPF_MISC | BPF_TAX, 0), BPF_STMT(BPF_LD | BPF_IMM, 1),
            BPF_STMT(BPF_ALU | BPF_LSH | BPF_X, 0), BPF_STMT(BPF_MISC | BPF_TAX, 0),
            BPF_STMT(BPF_LD | BPF_W | BPF_ABS, index_field), BPF_STMT(BPF_ALU | BPF_RSH, 5)});
    auto words_left = static_cast<std::uint32_t>(words.size());
    for (const auto& [number, bits] : words) {
      append({BPF_JUMP(BPF_JMP | BPF_JEQ, number, 0, 2), BPF_STMT(BPF_LD | BPF_IMM, bits),
              BPF_STMT(BPF_JMP | BPF_JA, 3 * --words_left + 1)});
    }
    append({BPF_STMT(BPF_LD | BPF_IMM, 0), BPF_JUMP(BPF_JMP | BPF_JSET | BPF_X, 0, 0, 1),
            BPF_STMT(BPF_RET | BPF_K, 0)});
  }

  void attach(const Socket& socket, std::uint32_t snap_length) {
    program_.push_back(BPF_STMT(BPF_RET | BPF_K, snap_length));
    const sock_fprog filter{static_cast<unsigned short>(program_.size()), program_.data()};
    socket.set(SOL_SOCKET, SO_ATTACH_FILTER, filter, "set the socket's filter");
  }

 private:
  void append(std::initializer_list<sock_filter> more) { program_.insert(program_.end(), more); }

  std::vector<sock_filter> program_;
};

}  // namespace

// With no protocol yet, so that no other interface's frames slip in before it is bound.
PacketSocket::PacketSocket(const std::string& interface)
    : Socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK) {
  if (!*this && (errno == EPERM || errno == EACCES)) {
    throw std::runtime_error("cannot open " + interface +
                             ": permission denied; run with CAP_NET_RAW");
  }
  if (!*this) throw_system_error("cannot open " + interface);
}

PacketSocket::~PacketSocket() {
  if (!ring_.empty()) munmap(ring_.data(), ring_.size());
}

void PacketSocket::keep_offload_state() const {
  set(SOL_PACKET, PACKET_VNET_HDR, 1, "keep offload state");
}

void PacketSocket::map_ring(int version, std::size_t block_size, std::size_t blocks,
                            Time block_timeout) {
  tpacket_req3 layout{};
  layout.tp_block_size = layout.tp_frame_size = block_size;
  layout.tp_block_nr = layout.tp_frame_nr = blocks;
  layout.tp_retire_blk_tov = block_timeout / millisecond;
  set(SOL_PACKET, PACKET_VERSION, version, "choose the ring's version");
  set(SOL_PACKET, PACKET_RX_RING, layout, "allocate the ring; try a smaller \"buffer\"");
  void* const mapping =
      mmap(nullptr, blocks * block_size, PROT_READ | PROT_WRITE, MAP_SHARED, get(), 0);
  if (mapping == MAP_FAILED) throw_system_error("cannot map the ring");
  ring_ = {static_cast<std::uint8_t*>(mapping), blocks * block_size};
}

void PacketSocket::bind_to(int index) const {
  select_nothing();
  sockaddr_ll address{};
  address.sll_family = AF_PACKET;
  address.sll_protocol = htons(ETH_P_ALL);
  address.sll_ifindex = index;
  if (bind(get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    throw_system_error("cannot bind to the interface");
  }
}

int PacketSocket::join(std::optional<int> group) const {
  // Neither DEFRAG nor ROLLOVER: one changes packets, and the other moves flows.
  set(SOL_PACKET, PACKET_FANOUT,
      group.value_or((PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_UNIQUEID) << 16),
      "spread the interface over queues");
  return (option<int>(SOL_PACKET, PACKET_FANOUT) & 0xffff) | PACKET_FANOUT_HASH << 16;
}

void PacketSocket::select(const FrameSelection& selection, std::uint32_t snap_length) const {
  // Spares the kernel a clone of each. The filter is what decides, also in a fanout group.
  if (!selection.outgoing && !selection.loopback_as_it_leaves)
    try_set(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
  FrameFilter filter;
  filter.refuse_interfaces(selection.refused_interfaces);
  filter.refuse_if_all({{SKF_AD_HATYPE, ARPHRD_LOOPBACK},
                        {SKF_AD_PKTTYPE, PACKET_OUTGOING, !selection.loopback_as_it_leaves}});
  if (!selection.outgoing) {
    filter.refuse_if_all(
        {{SKF_AD_PKTTYPE, PACKET_OUTGOING}, {SKF_AD_HATYPE, ARPHRD_LOOPBACK, false}});
  }
  if (!selection.incoming) {
    filter.refuse_if_all(
        {{SKF_AD_PKTTYPE, PACKET_OUTGOING, false}, {SKF_AD_HATYPE, ARPHRD_LOOPBACK, false}});
  }
  if (selection.ignored_mark != 0) filter.refuse_if_all({{SKF_AD_MARK, selection.ignored_mark}});
  filter.attach(*this, snap_length);
}

void PacketSocket::select_nothing() const { FrameFilter{}.attach(*this, 0); }

int PacketSocket::bound_index() const { return local_address<sockaddr_ll>().sll_ifindex; }

}  // namespace ringpipe
