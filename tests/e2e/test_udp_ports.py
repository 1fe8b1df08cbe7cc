"""`udp` and `remote`, beside the kernel's own VXLAN device."""
import pathlib
import signal
import socket
import struct

import pytest

from harness import faults, free_port, job, ringpipe, tshark, until, write_config
from packets import frame, pcap, read, timed
from sensors import VXLAN, Mirror, local, state_becomes
from wrappers import fragments

OUT = pathlib.Path("out.pcap")
GENEVE = struct.pack("!HHI", 0, 0x6558, 7 << 8)
TZSP = b"\1\0\0\1\1"


@pytest.mark.parametrize("header", [VXLAN, GENEVE, TZSP], ids=["vxlan", "geneve", "tzsp"])
def test_any_tunnel_is_unwrapped_on_any_port_without_privileges(daemon, unprivileged, header):
    port, frames = free_port(), [frame(payload=b"x" * size) for size in (18, 1400, 9000, 65_000)]
    ports = {"in": {"udp": local(port)}, "out": {"write": str(OUT)}}
    running = daemon({"ports": ports, "rules": {"apply": "decap", "forward": "out"}}, **unprivileged())
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for data in frames:
            sender.sendto(header + data, ("127.0.0.1", port))
    running.stop()
    assert [packet.data for packet in read(OUT)] == frames


def test_rules_see_the_outer_addresses_and_the_vni_in_both_families(daemon, namespace):
    match = {"src": ["127.0.0.2", "::1"], "dst": ["127.0.0.3", "::1"], "src_port": 5000, "dst_port": 4789, "vni": 7}
    config = {
        "ports": {"in": {"udp": ":4789"}, "out": {"write": str(OUT)}},
        "rules": {"match": match, "forward": "out"},
    }
    host = namespace(ipv6=True)
    with host:
        running = daemon(config)
        for source, to, data in [
            ("127.0.0.2", "127.0.0.3", VXLAN + frame()),
            ("127.0.0.2", "127.0.0.4", VXLAN + frame()),
            ("127.0.0.2", "127.0.0.3", b""),
            ("::1", "::1", VXLAN + frame(payload=b"odd")),
        ]:
            with socket.socket(socket.AF_INET6 if ":" in to else socket.AF_INET, socket.SOCK_DGRAM) as sender:
                sender.bind((source, 5000))
                sender.sendto(data, (to, 4789))
        assert "Address already in use" in ringpipe("run", "-c", write_config(config), status=1).stderr
    assert running.stop()["dropped"] == {"no_rule": 2} and faults(OUT) == set()
    assert tshark(OUT, "ip.dst", "ipv6.dst", "vxlan.vni") == [["127.0.0.3,10.0.0.2", "", "7"], ["10.0.0.2", "::1", "7"]]


def test_datagrams_that_the_kernel_drops_are_missed(daemon):
    mirror = Mirror()
    ports = {"in": mirror.settings | {"buffer": "64KiB"}, "out": {"discard": True}}
    running = daemon({"ports": ports, "rules": {"forward": "out"}})
    running.process.send_signal(signal.SIGSTOP)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for _ in range(2000):
            sender.sendto(VXLAN + frame(), ("127.0.0.1", mirror.port))
    running.process.send_signal(signal.SIGCONT)
    port = running.stop()["ports"]["in"]
    assert port["received"] + port["missed"] == 2000 and port["missed"] > 1000 and "missed datagrams" in running.log


@pytest.mark.parametrize("prefix, length", [("10.{}.0.", 24), ("2001:db8:{}::", 64)], ids=["ipv4", "ipv6"])
def test_the_kernels_vxlan_device_gets_every_frame_across_a_router_with_a_small_mtu(daemon, namespace, prefix, length):
    ipv6 = ":" in prefix
    broker, router, sensor = (namespace(ipv6=ipv6) for _ in range(3))
    router.run("sysctl", "net.ipv6.conf.all.forwarding=1" if ipv6 else "net.ipv4.ip_forward=1")
    for number, (host, mtu) in enumerate([(broker, 1500), (sensor, 1300)], 1):
        router.connect(f"to{number}", host, mtu=mtu)
        router.ip(f"address add {prefix.format(number)}1/{length} dev to{number}")
        host.ip(f"address add {prefix.format(number)}2/{length} dev eth0")
    far = prefix.format(2) + "2"
    sensor.ip(f"route add default via {prefix.format(2)}1")
    sensor.ip(f"link add vx mtu 9000 type vxlan id 42 dstport 4789 local {far} nolearning")
    sensor.ip("link set vx addrgenmode none up")
    wire, mirror = sensor.wire("vx"), Mirror(4790)
    ports = {"mirror": mirror.settings, "far": {"remote": f"[{far}]:4789" if ipv6 else f"{far}:4789", "vni": 42}}
    with broker:
        running = daemon({"ports": ports, "rules": {"apply": "decap", "forward": "far"}})
        assert state_becomes(running, "far", "link_down") == "Network is unreachable"
        broker.ip(f"route add default via {prefix.format(1)}1")
        state_becomes(running, "far", "up")
        broker.run("ping", "-c", 1, "-w", 10, far)
        if ipv6:  # whose routers do not fragment, so the first that is too long only teaches the path's MTU
            mirror.send(running, [frame(payload=b"x" * 1300)])
            until(lambda: "Message too long" in running.log)
        frames = [frame(payload=bytes([i % 256]) * (i * 31 % 8000)) for i in range(400)]
        mirror.send(running, frames)
    until(lambda: len(wire.frames()) == 400)
    assert wire.frames() == frames and running.stop()["dropped"] == {}


def test_a_sensor_that_reads_the_wire_gets_everything_though_its_kernel_refuses(daemon, namespace):
    host = namespace()
    wire = host.wire("lo")
    ports = {"in": {"generate": {"count": 1000}}, "far": {"remote": "127.0.0.1:4789"}}
    with host:
        ringpipe(
            "run", "-c", write_config({"ports": ports, "rules": {"forward": "far"}, "rings": {"when_full": "wait"}})
        )
    assert sum(data[23] == 17 for data in wire.frames()) == 1000


def test_what_remote_sends_is_not_read_back_from_any(daemon, namespace):
    host, source = namespace(), namespace()
    host.connect("eth0", source)
    host.address_towards_nobody()
    ports = {"in": {"interface": "any"}, "far": {"remote": "192.0.2.2:4789"}}
    with host:
        running = daemon({"ports": ports, "rules": {"forward": "far"}})
    wire = source.wire()
    wire.send([frame()] * 5)
    until(lambda: len(wire.frames()) == 5)
    assert running.stop()["received"] == 5


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
def test_remote_gives_each_flow_one_source_port_and_keeps_its_order(namespace, unprivileged, address):
    flows = []
    for n in range(1, 201):
        first, last = fragments(frame(sport=n, payload=bytes([n]) * 300), 200, n)
        flows.append([frame(sport=n), last, first, frame("10.0.0.2", "10.0.0.1", 31000, n)])
    pathlib.Path("in.pcap").write_bytes(pcap(timed(sum(flows, []))))
    ipv6 = ":" in address
    with namespace(), socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM) as far:
        far.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)  # SO_RCVBUFFORCE
        far.bind((address, 4789))
        far.settimeout(30)
        ports = {"in": {"read": "in.pcap"}, "far": {"remote": f"[{address}]:4789" if ipv6 else f"{address}:4789"}}
        assert job({"ports": ports, "rules": {"forward": "far"}}, **unprivileged())["sent"] == 800
        arrivals = {data[8:]: (at, source[1]) for at in range(800) for data, source in [far.recvfrom(2000)]}
    for flow in flows:
        places, source_ports = zip(*(arrivals[data] for data in flow))
        assert list(places) == sorted(places) and len(set(source_ports)) == 1
    assert len({port for _, port in arrivals.values()}) == 16
