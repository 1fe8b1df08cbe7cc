"""Live interfaces, in network namespaces that each test makes."""
import collections
import json
import os
import pathlib
import subprocess

import pytest

from harness import ROOT, balanced_books, faults, ringpipe, tshark, until
from network import INLINE, from_tap, inline_hosts, transfer
from packets import frame, in_vxlan, numbered, pcap, read, timed

RECORD = from_tap()
OUT = pathlib.Path("out.pcap")


@pytest.mark.parametrize("mtu", [1500, 9000])
def test_ping_tcp_and_udp_cross_default_veths_with_only_cap_net_raw(namespace, daemon, processes, unprivileged, mtu):
    middle, left, right = inline_hosts(namespace, mtu)
    with middle:
        assert (
            "run with CAP_NET_RAW" in ringpipe("run", "-i", "left", "-w", "x.pcap", status=1, **unprivileged()).stderr
        )
        running = daemon(INLINE, **unprivileged("net_raw"))
    for address, headers in ("192.0.2.2", 28), ("2001:db8::2", 48):
        replies = left.run("ping", "-c", 3, "-i", 0.02, "-w", 20, "-M", "do", "-s", mtu - headers, address)
        assert "DUP" not in replies
        for mode in ["-n", "20M"], ["-u", "-b", "50M", "-n", "1M", "-w", "2M"]:
            with right:
                server = processes.start("iperf3", "-s", "-1", "--forceflush", stdout=subprocess.PIPE)
            until(lambda: b"listening" in server.stdout.readline())
            total = json.loads(left.run("iperf3", "-J", "-c", address, *mode))["end"]["sum_received"]
            assert total["bytes"] > 500_000 and total.get("lost_packets", 0) == 0
            server.wait(30)
    transfer(left, right, "192.0.2.2", 100)
    ports = running.stop()["ports"]
    assert ports["right"]["sent_bytes"] / ports["right"]["sent"] > mtu + 14, "super-frames stay whole"


@pytest.mark.parametrize("tunnelled", [False, True])
def test_offloaded_frames_are_finished_for_a_file_and_for_an_interface_that_needs_it(namespace, daemon, tunnelled):
    middle, left, right = inline_hosts(namespace)
    middle.run("ethtool", "-K", "left", "tx", "off")
    addresses = ["192.0.2.2", "2001:db8::2"]
    if tunnelled:
        addresses = ["198.51.100.2"]
        for number, host in enumerate((left, right), 1):
            host.ip(f"link add vx type vxlan id 5 remote 192.0.2.{3 - number} dstport 4789 udpcsum")
            host.ip(f"address add 198.51.100.{number}/24 dev vx")
            host.ip("link set vx up")
    with middle:
        running = daemon(
            {
                "ports": INLINE["ports"] | {"out": {"write": "out.pcap"}},
                "rules": [{"forward": "out", "continue": True}, *INLINE["rules"]],
            }
        )
    for address in addresses:
        transfer(left, right, address, 2)
        transfer(right, left, address[:-1] + "1", 1)
    summary = running.stop()
    assert summary["copied"] > summary["received"], "there were super-frames to cut"
    assert max(len(p.data) for p in read(OUT)) == 1514 and not faults(OUT)


def test_tags_and_jumbo_frames_pass_unchanged_and_are_never_read_back(tapped, namespace, daemon):
    (host, source), sensor = tapped, namespace()
    host.connect("out0", sensor, mtu=4000)
    frames = [
        frame(tags=[(0x88A8, 0xE005), (0x8100, 6)]),
        frame(tags=[(0x8100, 0)]),
        frame(payload=bytes(3900)),
        frame()[:20],
    ]
    with sensor:
        recorder = daemon(from_tap(interface="eth0"), name="recorder")
    with host:
        running = daemon(
            {
                "ports": {"in": {"interface": "tap0"}, "out": {"interface": "out0", "outgoing": True}},
                "rules": [{"from": "in", "forward": "out"}, {"from": "out", "drop": True}],
            }
        )
    source.wire().send([frame(payload=bytes(8000)), *frames])
    until(lambda: recorder.status()["sent"] == len(frames))
    summary = running.stop()
    assert [p.data for p in read(OUT)] == frames
    assert (summary["received"], summary["dropped"]) == (len(frames) + 1, {"too_big": 1})


def test_run_i_records_both_directions_even_of_an_interface_without_ethernet(namespace, daemon):
    host = namespace()
    tun = host.tun("tun0")
    host.ip("address add 192.0.2.1/24 dev tun0")
    with host:
        running = daemon(None, "run", "-i", "tun0", "-w", OUT, "--socket", "daemon.sock")
    tun.write(frame("192.0.2.2", "192.0.2.1")[14:])
    until(lambda: running.status()["sent"] == 2)
    running.stop()
    tun.close()
    assert tshark(OUT, "ip.proto", options=["-E", "occurrence=f"]) == [["17"], ["1"]]


def conversations(count, first=0):
    """Both directions of each, wrapped differently, with every packet twice as from a mirror port."""
    for flow in range(first, first + count):
        client = f"10.0.{flow // 200}.{flow % 200}"
        request = frame(client, "10.9.9.9", 20000 + flow, 443, os.urandom(20), tcp=True)
        reply = frame("10.9.9.9", client, 443, 20000 + flow, os.urandom(20), tcp=True)
        yield from (request, request, in_vxlan(reply), frame(client, "10.9.9.9", 20000, 873, tcp=True))


def test_four_sensors_get_whole_conversations_and_one_may_go_and_return(tapped, namespace, daemon):
    host, source = tapped
    sensors = [namespace() for _ in range(4)]
    for number, sensor in enumerate(sensors, 1):
        host.connect(f"sensor{number}", sensor)
    wires = [sensor.wire() for sensor in sensors]
    pathlib.Path("c.yaml").write_text((ROOT / "config/examples/ids-fanout.yaml").read_text())
    with host:
        running = daemon(
            None, "run", "-c", "c.yaml", env=os.environ | {"TAP": "tap0", "RINGPIPE_SOCKET": "daemon.sock"}
        )

    def replay(first=0):
        pathlib.Path("in.pcap").write_bytes(pcap(timed(conversations(200, first))))
        source.run("tcpreplay", "--pps", 10_000, "-i", "eth0", "in.pcap")
        until(lambda: sum(len(wire.frames()) for wire in wires) == 400)
        homes = collections.defaultdict(list)
        for number, wire in enumerate(wires):
            for data in wire.kept:
                homes[max(data[34:36], data[36:38])].append(number)
            wire.kept.clear()
        assert len(homes) == 200 and all(first == second for first, second in homes.values())
        return {flow: pair[0] for flow, pair in homes.items()}

    def set_third_sensor(state):
        sensors[2].ip(f"link set eth0 {state}")
        until(lambda: running.status()["ports"]["sensor3"]["up"] == (state == "up"))

    before = replay()
    assert set(before.values()) == {0, 1, 2, 3}
    set_third_sensor("down")
    during = replay()
    assert {flow for flow in before if during[flow] != before[flow]} == {flow for flow in before if before[flow] == 2}
    set_third_sensor("up")
    assert replay() == during  # a live flow moves only when it must
    assert set(replay(200).values()) == {0, 1, 2, 3}
    assert running.stop()["dropped"] == {"rule": 800, "duplicate": 800}


def test_200_reloads_under_live_load_lose_nothing(tapped, daemon, processes):
    host, source = tapped
    config = RECORD
    pathlib.Path("in.pcap").write_bytes(pcap(numbered(30_000)))
    with host:
        running = daemon(config)
    with source:
        replay = processes.start(
            "tcpreplay", "--pps", 10_000, "--timer=nano", "-i", "eth0", "in.pcap", stdout=subprocess.DEVNULL
        )
    until(lambda: running.status()["received"])
    for turn in range(200):
        running.configure(
            config | {"rules": [{"match": {"port": turn + i}, "drop": True} for i in range(4)] + [RECORD["rules"]]}
        )
        assert running.ask({"command": "reload"}) == {"warnings": []}
    assert replay.wait(100) == 0
    until(lambda: running.status()["received"] == 30_000)
    running.stop()
    assert [p.data for p in read(OUT)] == [p.data for p in numbered(30_000)]


def test_kernel_backed_dpdk_devices_carry_packets_both_ways(kernel_backed):
    running, wire, driver = kernel_backed("dev")
    frames = [p.data for p in numbered(500, size=1400)]
    wire.send(frames)
    until(lambda: len(wire.frames()) >= 500)
    # On closing, DPDK's AF_XDP driver keeps its fill ring, and what it has not yet seen completed.
    kept = range(2048, 2048 + 501) if "xdp" in driver else [0]
    assert wire.frames() == frames and running.stop(kept_by_driver=kept)["sent"] == 500


def test_two_nodes_send_a_flows_two_directions_to_one_sensor(namespace):
    pool, nodes = namespace(), [namespace(), namespace()]
    wires = []
    for number, node in enumerate(nodes):
        pool.connect(f"node{number}", node, "uplink")
        wires.append(pool.wire(f"node{number}"))
    example = (
        (ROOT / "config/examples/sensor-pool.yaml").read_text().replace('interface: "${TAP:-eth1}"', "read: in.pcap")
    )
    pathlib.Path("c.yaml").write_text(example)
    homes = []
    for number, (node, wire) in enumerate(zip(nodes, wires)):
        ends = [(("10.0.0.1", "10.0.0.2"), (20000 + flow, 443)) for flow in range(100)]
        step = 1 if number == 0 else -1
        pathlib.Path("in.pcap").write_bytes(pcap(timed(frame(*hosts[::step], *ports[::step]) for hosts, ports in ends)))
        with node:
            ringpipe(
                "run",
                "-c",
                "c.yaml",
                "--summary",
                "summary.json",
                env=os.environ | {"UPLINK": "uplink", "NODE_ADDRESS": f"192.0.2.{number + 1}"},
            )
        assert balanced_books()["sent"] == 100
        until(lambda: len(wire.frames()) == 100)
        homes.append([data[30:34] for data in wire.kept])
    assert homes[0] == homes[1] and len(set(homes[0])) == 3
