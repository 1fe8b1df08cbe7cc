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

struct LinkAttributes {
  std::string name, kind;
  bool has_other_namespace = false;
};

int read_link_attribute(const nlattr* attribute, void* result) {
  auto& found = *static_cast<LinkAttributes*>(result);
  const auto read_kind = [](const nlattr* inner, void* kind) {
    if (mnl_attr_get_type(inner) == IFLA_INFO_KIND)
      *static_cast<std::string*>(kind) = mnl_attr_get_str(inner);
    return MNL_CB_OK;
  };
  const std::uint16_t type = mnl_attr_get_type(attribute);
  if (type == IFLA_IFNAME) found.name = mnl_attr_get_str(attribute);
  if (type == IFLA_LINK_NETNSID) found.has_other_namespace = true;
  if (type == IFLA_LINKINFO) mnl_attr_parse_nested(attribute, read_kind, &found.kind);
  return MNL_CB_OK;
}

struct alignas(nlmsghdr) Buffer {
  std::array<char, 32768> bytes;
};

nlmsghdr* put_link_request(Buffer& buffer, std::uint16_t flags, std::uint32_t sequence) {
  nlmsghdr* const request = mnl_nlmsg_put_header(&buffer);
  request->nlmsg_type = RTM_GETLINK;
  request->nlmsg_flags = NLM_F_REQUEST | flags;
  request->nlmsg_seq = sequence;
  mnl_nlmsg_put_extra_header(request, sizeof(ifinfomsg));
  return request;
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
  Buffer buffer{};
  nlmsghdr* const request = put_link_request(buffer, 0, ++sequence_);
  mnl_attr_put_strz(request, IFLA_IFNAME, name.c_str());
  InterfaceState state;
  ssize_t size = mnl_socket_sendto(queries_.get(), request, request->nlmsg_len);
  if (size >= 0) size = mnl_socket_recvfrom(queries_.get(), &buffer, sizeof buffer);
  if ((size < 0 || mnl_cb_run(&buffer, size, sequence_, 0, read_link, &state) < 0) &&
      errno != ENODEV)
    throw_system_error("cannot ask for the interface's state");
  return state;
}

int LinkMonitor::note_link(const nlmsghdr* message, void* links) {
  const auto& about = *static_cast<const ifinfomsg*>(mnl_nlmsg_get_payload(message));
  // A bridge reports a port that leaves it in the same way as a link that is deleted.
  if (about.ifi_family != AF_UNSPEC) return MNL_CB_OK;
  Link now{.name = {}, .is_up = (about.ifi_flags & IFF_UP) != 0, .appeared_at = wall_time()};
  LinkAttributes found;
  mnl_attr_parse(message, sizeof about, read_link_attribute, &found);
  now.name = found.name;
  now.is_veth = found.kind == "veth" && found.has_other_namespace;
  constexpr auto stacked_kinds = std::to_array<std::string_view>(
      {"bridge", "bond", "team", "vlan", "macvlan", "ipvlan", "vrf"});
  now.is_stacked = std::ranges::count(stacked_kinds, found.kind) != 0;
  Link& known = static_cast<Links*>(links)->try_emplace(about.ifi_index, now).first->second;
  if (message->nlmsg_type == RTM_DELLINK) {
    known.gone_at = wall_time();
    return MNL_CB_OK;
  }
  // A veth whose other end is being deleted no longer says where that is.
  if (known.gone_at == 0) {
    now.is_veth = now.is_veth || known.is_veth;
    now.appeared_at = known.appeared_at;
  }
  known = now;
  return MNL_CB_OK;
}

// The kernel ends a listing with EINTR if a link changes meanwhile.
void LinkMonitor::list_links() {
  Links found;
  for (int result = MNL_CB_ERROR, tries = 1; result != MNL_CB_STOP; ++tries) {
    const Netlink socket = open(0, 0);
    Buffer buffer{};
    const nlmsghdr* const request = put_link_request(buffer, NLM_F_DUMP, 0);
    result = mnl_socket_sendto(socket.get(), request, request->nlmsg_len) < 0 ? -1 : MNL_CB_OK;
    for (found.clear(); result == MNL_CB_OK;) {
      const ssize_t size = mnl_socket_recvfrom(socket.get(), &buffer, sizeof buffer);
      result = size < 0 ? MNL_CB_ERROR : mnl_cb_run(&buffer, size, 0, 0, note_link, &found);
    }
    if (result == MNL_CB_ERROR && (errno != EINTR || tries == 20))
      throw_system_error("cannot list the interfaces");
  }
  for (auto& [index, link] : links_) {
    if (link.gone_at == 0 && !found.contains(index)) link.gone_at = wall_time();
  }
  for (auto& [index, link] : found) {
    const auto known = links_.find(index);
    if (known != links_.end() && known->second.gone_at == 0)
      link.appeared_at = known->second.appeared_at;
    if (!follows_links_) link.appeared_at = 0;
    links_[index] = link;
  }
  follows_links_ = true;
  has_lost_events_ = false;
}

const Links& LinkMonitor::links() {
  if (!follows_links_ || has_lost_events_) list_links();
  return links_;
}

std::uint64_t LinkMonitor::changes() {
  // What a link that has gone has sent may still be waiting for a decision.
  static constexpr Time remembered = 30 * second;
  Buffer buffer;  // NOLINT(*-member-init): filled before it is read
  for (ssize_t size = 0; (size = mnl_socket_recvfrom(events_.get(), &buffer, sizeof buffer)) >= 0 ||
                         errno == ENOBUFS || errno == ENOSPC;
       ++changes_) {
    has_lost_events_ = has_lost_events_ || size < 0;
    if (size > 0 && follows_links_) mnl_cb_run(&buffer, size, 0, 0, note_link, &links_);
  }
  changes_ += std::erase_if(links_, [now = wall_time()](const Links::value_type& entry) {
    return entry.second.gone_at != 0 && distance(now, entry.second.gone_at) > remembered;
  });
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

std::vector<std::string> present_interfaces() {
  using Entry = struct if_nameindex;
  const std::unique_ptr<Entry, void (*)(Entry*)> list{if_nameindex(), if_freenameindex};
  std::vector<std::string> names;
  for (const Entry* entry = list.get(); entry != nullptr && entry->if_index != 0; ++entry) {
    names.emplace_back(entry->if_name);
  }
  return names;
}

}  // namespace ringpipe
