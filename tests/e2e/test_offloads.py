"""An offloaded packet means what its segments do. The kernel, with offloads off, is the oracle."""
import os
import pathlib
import random
import re
import struct

import pytest

from harness import ROOT, faults, until
from network import DESCRIBES_UDP_GSO, INLINE, inline_hosts, offloaded, transfer
from packets import frame, pcap, read, timed

OUT = pathlib.Path("out.pcap")
PAYLOAD = random.Random(1).randbytes(9000)
WRAP = {"vxlan": {"vni": 1, "src": "203.0.113.1", "dst": "203.0.113.2"}}
RULES = [
    {},
    {"apply": "decap"},
    {"apply": ["decap", {"dedup": "1min"}]},
    {"apply": ["decap", {"push_vlan": 5}]},
    {"apply": "strip_vlan"},
    {"apply": {"slice": 200}},
    {"apply": {"sample": 2}},
    {"apply": {"limit": "1pps"}},
    {"apply": ["decap", WRAP]},
    {"match": {"inner": {"port": 53}}},
    {"match": {"tunnel": "vxlan", "malformed": False}},
    {"filter": "tcp port 31000"},
    {"filter": "less 1000"},
    {"filter": "tcp[tcpflags] & tcp-push != 0"},
]
TUNNELS = {"with": "dstport 4789 udpcsum", "without": "dstport 4789 noudpcsum", "unknown": "dstport 9999 udpcsum"}


def send_traffic(source):
    for device in "eth0", *TUNNELS:
        with source.offloading_wire(device) as wire:
            for hosts in ("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2"):
                wire.send(offloaded(frame(*hosts, tcp=True, payload=PAYLOAD), 1300))
                wire.send(offloaded(frame(*hosts, tcp=True, dport=53, payload=PAYLOAD[:777]), 300))
                wire.send(offloaded(frame(*hosts, dport=53, payload=PAYLOAD[:101])))
    vxlan = bytes.fromhex("0800000000000500")
    source.send_udp(vxlan + frame(dport=53), 4789)
    source.send_udp(bytes.fromhex("00064140") + frame()[14:], 6635)
    if DESCRIBES_UDP_GSO:
        source.send_udp(PAYLOAD, 443, segment=1200)
        source.send_udp(b"".join(vxlan + frame(dport=50 + i, payload=bytes(158)) for i in range(20)), 4789, segment=208)


def comparable(data):
    """Without the id and checksum of the sender's outer IPv4 header, since it draws the id at random."""
    return re.sub(rb"(?s)..(....)..(\xc0\x00\x02\x01\xc0\x00\x02\x02)", rb"\1\2", data)


@pytest.mark.parametrize("sensor_mtu", [1600, 1300])
def test_every_rule_gives_the_far_end_the_same_with_offloads_on_and_off(namespace, daemon, sensor_mtu):
    host, source, sensor = namespace(), namespace(), namespace()
    host.connect("tap0", source)
    host.connect("out0", sensor, mtu=sensor_mtu)
    host.run("ethtool", "-K", "out0", "tx", "off")  # so that the far end sees what a wire would
    source.address_towards_nobody()
    for vni, (name, options) in enumerate(TUNNELS.items(), 1):
        source.ip(f"link add {name} type vxlan id {vni} remote 192.0.2.2 dev eth0 {options}")
        source.ip(f"link set {name} up")
    wire = sensor.wire()
    ports = {"in": {"interface": "tap0"}, "out": {"interface": "out0"}, "file": {"write": OUT.name}}

    def far_ends(offloads):
        source.run("ethtool", "-K", "eth0", "tx", offloads)
        earlier, results = host.counters("tap0")["rx"]["packets"], []
        with host:
            running = daemon({"ports": ports, "rules": {"from": "in", "drop": True}})
        for number, rule in enumerate(RULES):
            rule = rule | {"name": f"rule{number}", "from": "in", "forward": ["out", "file"]}
            running.configure({"ports": ports, "rules": rule})
            running.ask({"command": "reload"})
            send_traffic(source)
            offered = host.counters("tap0")["rx"]["packets"] - earlier
            until(lambda: (now := running.status())["received"] == offered and now["in_flight"] == 0)
            results.append([comparable(data) for data in wire.frames()])
            assert results[-1] or sensor_mtu < 1500, rule
            wire.kept.clear()
        summary = running.stop()
        assert summary["dropped"].keys() <= {"no_rule", "duplicate", "sampled_out", "rate_limit", "too_big"}
        return summary["received"], results, [(comparable(p.data), p.wire) for p in read(OUT)]

    (few, *with_offloads), (many, *without) = far_ends("on"), far_ends("off")
    assert few < many / 3, "there were super-frames"
    for rule, offloaded_result, plain_result in zip(RULES, with_offloads[0], without[0]):
        assert offloaded_result == plain_result, rule
    assert with_offloads[1] == without[1]


def test_the_readmes_broker_delivers_real_traffic_and_its_count_is_the_sensors(namespace, daemon, processes):
    middle, left, right = inline_hosts(namespace, ipv6=False)
    broker, sensors = namespace(), (namespace(), namespace())
    middle.connect("mirror", broker, "eth1")
    for name, sensor in zip(("eth2", "eth3"), sensors):
        broker.connect(name, sensor)
    for number, host in enumerate((left, right), 1):
        host.ip(f"link add vx type vxlan id 5 remote 192.0.2.{3 - number} dev eth0 dstport 4789")
        host.ip(f"address add 198.51.100.{number}/24 dev vx")
        host.ip("link set vx up")
    for side, other in zip(INLINE["ports"], reversed(INLINE["ports"])):
        middle.run(*f"tc qdisc add dev {side} ingress".split())
        actions = f"action mirred egress mirror dev mirror action mirred egress redirect dev {other}"
        middle.run(*f"tc filter add dev {side} ingress u32 match u32 0 0 {actions}".split())
    pathlib.Path("broker.yaml").write_text(re.search(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1])
    wires = [sensor.wire() for sensor in sensors]
    os.symlink("ringpipe.sock", "daemon.sock")
    with broker:
        running = daemon(None, "run", "-c", "broker.yaml")

    for address in "192.0.2.2", "198.51.100.2":
        transfer(left, right, address, 2)
    datagrams = random.Random(2).randbytes(120_000)
    for start in range(0, len(datagrams), 12_000):
        left.send_udp(datagrams[start : start + 12_000], 443, segment=1200)
    summary = running.stop()

    assert summary["dropped"].keys() <= {"duplicate"} and summary["copied"] > summary["received"]
    assert summary["ports"]["tap"]["missed"] == (0 if DESCRIBES_UDP_GSO else 10)
    for name, wire in zip(("suricata", "zeek"), wires):
        port = summary["ports"][name]
        assert (port["sent"], port["sent_bytes"]) == (len(wire.frames()), sum(map(len, wire.kept)))
    frames = wires[0].kept + wires[1].kept
    quic = [data[42:] for data in frames if data[23] == 17 and data[36:38] == struct.pack("!H", 443)]
    assert b"".join(quic) == (datagrams if DESCRIBES_UDP_GSO else b"")
    tcp = [data for data in frames if data[23] == 6]
    OUT.write_bytes(pcap(timed(tcp)))
    assert sum(len(data) - 66 for data in tcp) >= 4e6 and max(map(len, frames)) == 1514 and not faults(OUT)
