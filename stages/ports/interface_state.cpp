#include "stages/ports/interface_state.hpp"

#include <memory>

#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>

namespace ringpipe {
namespace {

ifreq request_for(const std::string& name) {
  ifreq request{};
  name.copy(request.ifr_name, IFNAMSIZ - 1);
  return request;
}

}  // namespace

InterfaceState query_interface(const Socket& socket, const std::string& name) {
  ifreq request = request_for(name);
  InterfaceState state;
  if (ioctl(socket.get(), SIOCGIFHWADDR, &request) != 0) return {};
  state.loopback = request.ifr_hwaddr.sa_family == ARPHRD_LOOPBACK;
  state.has_ethernet_header = state.loopback || request.ifr_hwaddr.sa_family == ARPHRD_ETHER;
  if (ioctl(socket.get(), SIOCGIFMTU, &request) != 0) return {};
  state.mtu = request.ifr_mtu;
  if (ioctl(socket.get(), SIOCGIFINDEX, &request) != 0) return {};
  state.index = request.ifr_ifindex;
  state.running = is_running(socket, name);
  return state;
}

bool is_running(const Socket& socket, const std::string& name) {
  ifreq request = request_for(name);
  return ioctl(socket.get(), SIOCGIFFLAGS, &request) == 0 && (request.ifr_flags & IFF_UP) != 0 &&
         (request.ifr_flags & IFF_RUNNING) != 0;
}

bool has_carrier(const Socket& socket, const std::string& name) {
  ethtool_value link{ETHTOOL_GLINK, 0};
  ifreq request = request_for(name);
  request.ifr_data = reinterpret_cast<char*>(&link);
  return ioctl(socket.get(), SIOCETHTOOL, &request) == 0 ? link.data != 0
                                                         : is_running(socket, name);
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
