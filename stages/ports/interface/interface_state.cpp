#include "stages/ports/interface/interface_state.hpp"

#include <libmnl/libmnl.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>

namespace ringpipe {
namespace {

int read_link(const nlmsghdr* message, void* result) {
  constexpr unsigned has_carrier = 1 << 16;  // IFF_LOWER_UP, whose header clashes with net/if.h
  constexpr unsigned running = IFF_UP | IFF_RUNNING | has_carrier;
  const auto& link = *static_cast<const ifinfomsg*>(mnl_nlmsg_get_payload(message));
  auto& state = *static_cast<InterfaceState*>(result);
  state.index = link.ifi_index;
  state.running = (link.ifi_flags & running) == running;
  state.loopback = link.ifi_type == ARPHRD_LOOPBACK;
  state.has_ethernet_header = state.loopback || link.ifi_type == ARPHRD_ETHER;
  const auto read_attribute = [](const nlattr* attribute, void* mtu) {
    if (mnl_attr_get_type(attribute) == IFLA_MTU)
      *static_cast<std::size_t*>(mtu) = mnl_attr_get_u32(attribute);
    return MNL_CB_OK;
  };
  return mnl_attr_parse(message, sizeof link, read_attribute, &state.mtu);
}

}  // namespace

LinkMonitor::Netlink LinkMonitor::open(unsigned groups, int flags) {
  Netlink made{mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC | flags), mnl_socket_close};
  if (!made || mnl_socket_bind(made.get(), groups, MNL_SOCKET_AUTOPID) != 0)
    throw_system_error("cannot follow the interfaces by netlink");
  return made;
}

LinkMonitor::LinkMonitor() : events_(open(RTMGRP_LINK, SOCK_NONBLOCK)), queries_(open(0, 0)) {
  if (!bell_) throw_system_error("cannot create an eventfd");
}

InterfaceState LinkMonitor::query(const std::string& name) {
  const std::scoped_lock lock{query_mutex_};
  alignas(nlmsghdr) std::array<char, 16384> buffer{};
  nlmsghdr* const request = mnl_nlmsg_put_header(buffer.data());
  request->nlmsg_type = RTM_GETLINK;
  request->nlmsg_flags = NLM_F_REQUEST;
  request->nlmsg_seq = ++sequence_;
  mnl_nlmsg_put_extra_header(request, sizeof(ifinfomsg));
  mnl_attr_put_strz(request, IFLA_IFNAME, name.c_str());
  InterfaceState state;
  ssize_t size = mnl_socket_sendto(queries_.get(), request, request->nlmsg_len);
  if (size >= 0) size = mnl_socket_recvfrom(queries_.get(), buffer.data(), buffer.size());
  if ((size < 0 || mnl_cb_run(buffer.data(), size, sequence_, 0, read_link, &state) < 0) &&
      errno != ENODEV)
    throw_system_error("cannot ask for the interface's state");
  return state;
}

// An event only says that it is time to ask. So those that overflowed the socket are no loss.
std::uint64_t LinkMonitor::changes() {
  const int events = mnl_socket_get_fd(events_.get());
  while (recv(events, nullptr, 0, MSG_TRUNC) >= 0 || errno == ENOBUFS) ++changes_;
  eventfd_t rings = 0;
  eventfd_read(bell_.get(), &rings);
  return changes_ += rings;
}

void LinkMonitor::prepare(Wait& wait) const {
  wait.for_input(mnl_socket_get_fd(events_.get()));
  wait.for_input(bell_.get());
}

bool is_running(const Socket& socket, const std::string& name) {
  ifreq request{};
  name.copy(request.ifr_name, IFNAMSIZ - 1);
  return ioctl(socket.get(), SIOCGIFFLAGS, &request) == 0 && (request.ifr_flags & IFF_UP) != 0 &&
         (request.ifr_flags & IFF_RUNNING) != 0;
}

std::vector<std::string> interface_names() {
  using Entry = struct if_nameindex;
  const std::unique_ptr<Entry, void (*)(Entry*)> list{if_nameindex(), if_freenameindex};
  std::vector<std::string> names;
  for (const Entry* entry = list.get(); entry != nullptr && entry->if_index != 0; ++entry) {
    names.emplace_back(entry->if_name);
  }
  return names;
}

}  // namespace ringpipe
