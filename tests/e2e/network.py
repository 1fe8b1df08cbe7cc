"""Network namespaces that have no name, and so vanish with their last descriptor and process."""
import ctypes
import fcntl
import hashlib
import json
import os
import pathlib
import socket
import struct
import threading

from harness import tool, until

CLONE_NEWNET = 0x40000000
KERNEL = tuple(int(part) for part in os.uname().release.split(".")[:2])
DESCRIBES_UDP_GSO = KERNEL >= (6, 2)  # to a packet socket
TCP4, UFO, TCP6 = 1, 3, 4
libc = ctypes.CDLL(None, use_errno=True)


def call(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Namespace:
    """Within `with namespace:`, new sockets and processes belong to it."""

    def __init__(self, ipv6=False):
        self.homes = []
        with open("/proc/thread-self/ns/net") as home:
            call(libc.unshare(CLONE_NEWNET))
            self.file = open("/proc/thread-self/ns/net")
            call(libc.setns(home.fileno(), CLONE_NEWNET))
        self.path = f"/proc/{os.getpid()}/fd/{self.file.fileno()}"
        with self:
            settings = pathlib.Path("/proc/sys/net/ipv6/conf/default")
            (settings / "disable_ipv6").write_text("0" if ipv6 else "1")  # or it would chatter
            (settings / "accept_dad").write_text("0")
        self.ip("link set lo up")

    def __enter__(self):
        self.homes.append(open("/proc/thread-self/ns/net"))
        call(libc.setns(self.file.fileno(), CLONE_NEWNET))

    def __exit__(self, *_):
        with self.homes.pop() as home:
            call(libc.setns(home.fileno(), CLONE_NEWNET))

    def close(self):
        self.file.close()

    def run(self, *command, **options):
        with self:
            return tool(*command, **options)

    def ip(self, words):
        return self.run("ip", *words.split())

    def connect(self, name, other, other_name="eth0", mtu=1500):
        """A veth pair with its default offloads."""
        self.ip(f"link add {name} mtu {mtu} type veth peer name {other_name} mtu {mtu} netns {other.path}")
        self.ip(f"link set {name} up")
        other.ip(f"link set {other_name} up")
        until(lambda: "state UP" in self.ip(f"link show {name}") and "state UP" in other.ip(f"link show {other_name}"))

    def counters(self, interface="eth0"):
        return json.loads(self.ip(f"-s -j link show {interface}"))[0]["stats64"]

    def tun(self, name, ethernet=False):
        """The user's side of a new tun device, or of a tap device whose frames start with a virtio header."""
        with self:
            device = open("/dev/net/tun", "r+b", buffering=0)
        fcntl.ioctl(device, 0x400454CA, struct.pack("16sH22x", name.encode(), 0x5002 if ethernet else 0x1001))
        self.ip(f"link set {name} up")
        return device

    def offloading_wire(self, interface="eth0"):
        """A socket that sends frames which start with a virtio header."""
        with self:
            sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        sender.setsockopt(263, 15, 1)  # PACKET_VNET_HDR
        sender.bind((interface, 0))
        return sender

    def address_towards_nobody(self):
        """So that the kernel sends to 192.0.2.2 through eth0, with no answer needed."""
        self.ip("link set eth0 address 02:00:00:00:00:01")
        self.ip("address add 192.0.2.1/24 dev eth0")
        self.ip("neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev eth0")

    def send_udp(self, data, port, segment=0):
        """With `segment`, as one GSO super-frame of datagrams, as QUIC stacks send."""
        with self, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.bind(("192.0.2.1", 40000))
            sender.setsockopt(socket.IPPROTO_UDP, 103, segment)  # UDP_SEGMENT
            sender.sendto(data, ("192.0.2.2", port))

    def wire(self, interface="eth0"):
        with self:
            return Wire(interface)


class Wire:
    """Sends frames on an interface, and keeps those that arrive."""

    def __init__(self, interface):
        receive_buffer_forced, sol_packet, ignore_outgoing, every_protocol = 33, 263, 23, 3
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self.socket.setsockopt(socket.SOL_SOCKET, receive_buffer_forced, 128 << 20)
        self.socket.setsockopt(sol_packet, ignore_outgoing, 1)
        self.socket.bind((interface, every_protocol))
        self.kept = []

    def send(self, frames):
        for frame in frames:
            self.socket.send(frame)

    def frames(self):
        while True:
            try:
                self.kept.append(self.socket.recv(70000, socket.MSG_DONTWAIT))
            except BlockingIOError:
                return self.kept
            except OSError:
                continue  # the link went down, which is reported once


def offloaded(data, gso_size=0, gso_type=None):
    """An untagged TCP or UDP frame as a kernel leaves it for a NIC: its virtio header, and its checksum pending."""
    ipv6 = data[12] == 0x86
    start, protocol, addresses = (54, data[20], data[22:54]) if ipv6 else (34, data[23], data[26:34])
    field = start + (16 if protocol == 6 else 6)
    pseudo_header = int.from_bytes(addresses, "big") + protocol + len(data) - start
    kind = gso_type or (0 if not gso_size else TCP6 if ipv6 else TCP4)
    header = struct.pack("<BBHHHH", 1, kind, 0, gso_size, start, field - start)
    return header + data[:field] + struct.pack("!H", pseudo_header % 0xFFFF) + data[field + 2 :]


def inline_hosts(make, mtu=1500, ipv6=True):
    """Hosts .1 and .2, whose only path is through the middle's interfaces left and right."""
    middle, hosts = make(), (make(ipv6=ipv6), make(ipv6=ipv6))
    for number, (name, host) in enumerate(zip(("left", "right"), hosts), 1):
        middle.connect(name, host, mtu=mtu)
        host.ip(f"address add 192.0.2.{number}/24 dev eth0")
        if ipv6:
            host.ip(f"address add 2001:db8::{number}/64 dev eth0")
    return middle, *hosts


def transfer(sender, receiver, address, megabytes):
    """Sends random bytes over TCP, and compares hashes."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with receiver:
        server = socket.create_server((address, 31000), family=family)
    with sender:
        client = socket.create_connection((address, 31000), timeout=60)
    data = os.urandom(megabytes * 10**6)

    def send():
        with client:
            client.sendall(data)

    threading.Thread(target=send).start()
    with server, server.accept()[0] as connection:
        connection.settimeout(60)
        assert hashlib.file_digest(connection.makefile("rb"), "sha256").digest() == hashlib.sha256(data).digest()


def from_tap(output=None, **settings):
    """A configuration that sends what tap0 receives to `output`, by default the file out.pcap."""
    return {
        "ports": {"in": {"interface": "tap0"} | settings, "out": output or {"write": "out.pcap"}},
        "rules": {"from": "in", "forward": "out"},
    }


DISCARD = {"discard": True}
INLINE = {
    "ports": {"left": {"interface": "left"}, "right": {"interface": "right"}},
    "rules": [{"from": "left", "forward": "right"}, {"from": "right", "forward": "left"}],
}
