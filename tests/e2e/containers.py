"""A host with containers, which are network namespaces at the ends of veths."""
import itertools
import pathlib
import socket

from packets import read

CLIENT_PORTS = itertools.cycle(range(20_000, 30_000))  # above the servers', and below those that the kernel draws


class Host:
    """Its containers are 10.9.0.N, behind a bridge or each on a route of its own."""

    def __init__(self, make, bridged=True):
        self.make, self.bridged, self.space = make, bridged, make()
        with self.space:
            pathlib.Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
        self.batch(self.space, "link add br0 type bridge", "address add 10.9.0.254/24 dev br0", "link set br0 up")

    @staticmethod
    def batch(space, *commands):
        space.run("ip", "-batch", "-", input="\n".join(commands))

    def add(self, veth, number):
        container = self.make()
        container.address = f"10.9.0.{number}"
        joining = [f"link set {veth} master br0"] if self.bridged else [f"address add 10.9.1.1/32 dev {veth}"]
        routes = [] if self.bridged else [f"route replace {container.address} dev {veth}"]
        making = f"link add {veth} type veth peer name eth0 netns {container.path}"
        self.batch(self.space, making, *joining, f"link set {veth} up", *routes)
        own = f"address add {container.address}/{24 if self.bridged else 32} dev eth0"
        way_out = [] if self.bridged else ["route add 10.9.1.1 dev eth0", "route add default via 10.9.1.1"]
        self.batch(container, own, "link set eth0 up", *way_out)
        return container


def connect(address, port):
    """Conversations are told apart by their clients' ports, and two namespaces would sometimes draw the same."""
    return socket.create_connection((address, port), timeout=20, source_address=("", next(CLIENT_PORTS)))


def converse(client, server, text, port=7000, address=None):
    """One TCP connection, on which the server echoes the text. Returns the client's port."""
    with server:
        listener = socket.create_server(("", port))
    with listener:
        with client:
            connection = connect(address or server.address, port)
        with connection, listener.accept()[0] as accepted:
            for start in range(0, len(text), 50_000):
                part = text[start : start + 50_000]
                for sender, receiver in (connection, accepted), (accepted, connection):
                    sender.sendall(part)
                    assert receiver.makefile("rb").read(len(part)) == part
            return connection.getsockname()[1]


def conversations(frames):
    """For each TCP connection over IPv4, by its client's port: each direction's SYNs and payload as they came."""
    found = {}
    for data in frames:
        if data[12:14] != b"\x08\x00" or data[23] != 6:
            continue
        ports = int.from_bytes(data[34:36], "big"), int.from_bytes(data[36:38], "big")
        side = found.setdefault(max(ports), [[0, b""], [0, b""]])[ports[0] != max(ports)]
        side[0] += data[47] >> 1 & 1
        side[1] += data[34 + (data[46] >> 4) * 4 : 14 + int.from_bytes(data[16:18], "big")]
    return found


def whole(text):
    return [[1, text], [1, text]]


def conversations_in(path):
    return conversations(packet.data for packet in read(pathlib.Path(path)))
