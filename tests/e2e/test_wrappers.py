"""Whatever a mirror sends is seen through, and what is not is reported."""
import json
import pathlib
import random
import struct

import pytest

from harness import CAPTURES, explain, job, ringpipe, tshark, until, write_config
from packets import frame, pcap, read, timed
from wrappers import OF_FRAMES, WRAPPERS, erspan, on_link, over_ip, over_udp, vxlan

IN = pathlib.Path("in.pcap")
SENSORS = "a", "b", "c", "d"


def conversations(count=24):
    for number in range(count):
        client, server = (f"2001:db8::{number}", "2001:db8:1::9") if number % 3 else (f"10.1.0.{number}", "10.2.0.9")
        yield frame(client, server, 40000 + number, 80, b"q" * 40, tcp=True)
        yield frame(server, client, 80, 40000 + number, b"r" * 40, tcp=True)


PLAIN = list(conversations())


def spread(frames, rule=None, **settings):
    """What each sensor gets, and the summary."""
    IN.write_bytes(pcap(timed(frames)))
    ports = {"in": {"read": str(IN)}} | {name: {"write": f"{name}.pcap"} for name in SENSORS}
    summary = job({"ports": ports, "rules": (rule or {}) | {"balance": list(SENSORS)}} | settings)
    return [[p.data for p in read(pathlib.Path(f"{name}.pcap"))] for name in SENSORS], summary


def from_ip_on(sensors):
    return [[data[12:] for data in frames] for frames in sensors]


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapper_on_one_direction_changes_neither_sensor_nor_content(name):
    expected, _ = spread(PLAIN)
    assert all(expected)
    mixed = [WRAPPERS[name](data) if number % 2 else data for number, data in enumerate(PLAIN)]
    sensors, summary = spread(mixed, {"match": {"inner": {"port": 80}, "malformed": False}, "apply": "decap"})
    assert from_ip_on(sensors) == from_ip_on(expected)
    assert sensors == expected or name not in OF_FRAMES
    assert summary["wrappers"][name.split()[0]] == len(PLAIN) / 2 and summary["opaque"] == {}
    assert spread(mixed, {"match": {"tunnel": name.split()[0]}})[1]["sent"] == len(PLAIN) / 2


def test_tshark_agrees_that_the_test_wrappers_hold_the_flow():
    # tshark cannot guess a cookie's length or a pseudo-wire's kind, and has no port for these by default.
    needs_telling = "l2tp 3", "mpls", "hp_erm", "vxlan from", "macsec", "ttag"
    names = [name for name in WRAPPERS if not name.startswith(needs_telling)]
    IN.write_bytes(pcap(timed([WRAPPERS[name](PLAIN[0]) for name in names])))
    assert dict(zip(names, tshark(IN, "tcp.srcport"))) == dict.fromkeys(names, ["40000"])


def test_wrappers_nest_in_any_order_and_copies_through_them_are_duplicates():
    choose = random.Random(1).choice
    tags = [name for name in OF_FRAMES if len(OF_FRAMES[name](PLAIN[0])) - len(PLAIN[0]) < 15 or name == "macsec"]
    tunnels = [wrap for name, wrap in OF_FRAMES.items() if name not in tags]
    frames = []
    for data in PLAIN:
        for _ in range(20):
            copy = data
            for _ in range(choose([1, 2, 3])):
                copy = choose(tunnels)(OF_FRAMES[choose(tags)](copy) if choose([0, 1]) else copy)
            frames.append(copy)
    sensors, summary = spread(frames, {"apply": ["decap", "dedup"]})
    assert summary["dropped"] == {"duplicate": 19 * len(PLAIN)}
    assert sensors == spread(PLAIN)[0]


@pytest.mark.parametrize("first_byte", [0x00, 0x02, 0x44, 0x45, 0x60, 0x6C])
def test_a_pseudo_wire_is_read_whatever_its_mac_address_starts_with(first_byte):
    frames = [bytes([first_byte]) + data[1:] for data in PLAIN]
    expected, _ = spread(frames)
    for name in "mpls with a control word", "mpls without a control word":
        assert spread(map(OF_FRAMES[name], frames), {"apply": "decap"})[0] == expected


def test_ciphertext_on_a_tunnels_port_is_ordinary_udp():
    noise = random.Random(2)
    frames = [
        over_udp(dport, noise.randbytes(noise.randrange(200)), sport=sport)
        for port in (4789, 4790, 8472, 6081, 4754, 2152, 6635, 37008, 7932, 5247, 1701)
        for sport, dport in ((port, 40000), (40000, port), (port, port))
        for _ in range(1000)
    ]
    sensors, summary = spread(frames, {"apply": "decap"})
    assert sorted(sum(sensors, [])) == sorted(frames)
    assert summary["wrappers"] == {} and summary["parsed"]["udp"] == len(frames)


def test_a_frame_that_the_mirror_cut_is_like_one_cut_by_a_snap_length():
    sensors, summary = spread([erspan(data[:80], truncated=True) for data in PLAIN], {"apply": "decap"})
    assert summary["parsed"]["tcp"] == len(PLAIN)
    assert {p.wire for name in SENSORS for p in read(pathlib.Path(f"{name}.pcap"))} == set(map(len, PLAIN))
    assert sensors == [[data[:80] for data in frames] for frames in spread(PLAIN)[0]]
    assert spread([data[:80] for data in PLAIN])[1]["parsed"]["malformed"] == len(PLAIN)


@pytest.mark.parametrize("mirror", ["vxlan", "geneve", "erspan", "gre in UDP", "tzsp", "hp_erm"])
def test_a_mirror_that_cuts_frames_without_saying_so_is_still_unwrapped(mirror):
    whole = [frame(*ends, payload=bytes(900), tcp=True) for ends in [("10.0.0.1", "10.0.0.2"), ("2600::1", "2600::2")]]
    cuts = [(data, size) for data in whole + [vxlan(data) for data in whole] for size in (128, 500, len(data) - 1)]
    _, summary = spread([WRAPPERS[mirror](data[:size]) for data, size in cuts], {"apply": "decap"})
    got = sorted((p.data, p.wire) for name in SENSORS for p in read(pathlib.Path(f"{name}.pcap")))
    inner = [(data[50:], size - 50) if data[23] == 17 else (data, size) for data, size in cuts]
    assert summary["parsed"]["tcp"] == len(cuts) and got == sorted((data[:size], len(data)) for data, size in inner)


def test_a_mirrors_cut_may_fall_inside_any_header():
    frames = [vxlan(data[:size]) for data in (frame(tcp=True), frame("2600::1", "2600::2")) for size in range(14, 70)]
    IN.write_bytes(pcap(timed(frames)))
    assert {(packet["layers"][3], packet["error"]) for packet in explain(IN)} == {("vxlan", None)}


def test_only_ppps_numbers_for_ip_are_read_as_ip():
    protocols = [high << 8 | low for high in range(0, 256, 2) for low in (0x21, 0x57, 0x81)]
    frames = [on_link(0x8864, struct.pack("!BBHHH", 0x11, 0, 1, 10, number) + bytes(8)) for number in protocols]
    IN.write_bytes(pcap(timed(frames)))
    told = zip(protocols, explain(IN))
    read_on = [number for number, packet in told if packet["layers"][-1] != "ppp" or packet["error"]]
    assert read_on == [0x0021, 0x0057, 0x0281]


def test_authentication_headers_over_ipv4_are_looked_through():
    IN.write_bytes(pcap(timed([over_ip(51, bytes([6, 4]) + bytes(22) + PLAIN[0][34:])])))
    inner = explain(IN)[0]["inner"]
    assert (inner["proto"], inner["src_port"], inner["dst_port"]) == (6, 40000, 80)


def test_inner_vlan_is_a_tag_in_the_tunnel_or_erspans_field():
    with_tag = frame(tags=[(0x8100, 30)])
    wanted = [vxlan(with_tag), erspan(frame(), vlan=30)]
    others = [vxlan(frame()), erspan(frame(), vlan=31), vxlan(frame(tags=[(0x8100, 31)]))]
    sensors, _ = spread(others + wanted, {"match": {"inner": {"vlan": 30}}})
    assert sum(sensors, []) == wanted


def test_a_tunnels_key_replaces_its_ports():
    frames = [vxlan(PLAIN[0], port=4788), vxlan(PLAIN[0]), WRAPPERS["l2tp 2"](PLAIN[0]), WRAPPERS["gtp"](PLAIN[0])]
    sensors, _ = spread(frames, {"match": {"tunnel": "any"}}, tunnels={"vxlan": 4788, "l2tp": []})
    assert sum(sensors, []) == [frames[0], frames[3]]
    ports = {"in": {"read": str(IN)}}
    config = write_config({"ports": ports, "rules": {"drop": True}, "tunnels": {"gre": 1, "gtp": 1}})
    assert "port 1 is gre's already" in ringpipe("check", "-c", config, status=2).stderr


@pytest.mark.parametrize(
    "wrap, advice",
    [
        (lambda data: vxlan(data, port=4788), '"tunnels: {vxlan: [4788]}"'),
        (lambda data: on_link(0x88B5, data), "EtherType 0x88b5"),
        (lambda data: over_ip(50, data[::-1]), "one flow, protocol 50 between 203.0.113.1 and 203.0.113.2"),
        (vxlan, None),
        (lambda data: data, None),
    ],
    ids=["port", "ethertype", "encrypted", "known", "plain"],
)
def test_a_port_that_is_mostly_opaque_is_reported_once(wrap, advice):
    IN.write_bytes(pcap(timed([wrap(data) for data in PLAIN] * 100)))
    ports = {"in": {"read": str(IN)}, "a": {"discard": True}, "b": {"discard": True}}
    log = ringpipe("run", "-c", write_config({"ports": ports, "rules": {"balance": ["a", "b"]}})).stderr
    assert log.count(advice) == 1 if advice else "of its packets" not in log


def test_wrappers_and_opaque_packets_are_shown_with_bounded_labels(daemon):
    frames = [vxlan(PLAIN[0])] * 3 + [on_link(0x7000 + number, bytes(50)) for number in range(500)]
    IN.write_bytes(pcap(timed(frames) + timed([frame()], start=1_800_000_000 * 10**9)))
    running = daemon({"ports": {"in": {"read": str(IN), "speed": 1}}, "rules": {"drop": True}})
    until(lambda: running.status()["dropped"].get("rule") == len(frames))
    metrics = running.metrics()
    opaque = {name: count for name, count in metrics.items() if name.startswith("ringpipe_opaque_packets_total")}
    assert len(opaque) == 33 and sum(opaque.values()) == 500
    assert opaque['ringpipe_opaque_packets_total{ethertype="0x7000"}'] == 1
    assert metrics['ringpipe_wrapped_packets_total{wrapper="vxlan"}'] == 3
    shown = running.command("status").stdout.decode()
    assert "vxlan" in shown and "0x70" in shown
    assert json.loads(running.command("status", "--json").stdout)["wrappers"] == {"vxlan": 3}
    running.stop()


def test_public_captures_of_wrappers_have_tsharks_flows_before_and_after_decap(captures):
    def flows(capture):
        fields = "ip.src", "ipv6.src", "tcp.srcport", "udp.srcport"
        options = ["-E", "occurrence=l", "-o", "ip.defragment:FALSE", "-Y", "(tcp || udp) && !icmp && !icmpv6"]
        rows = tshark(capture, "frame.number", *fields, options=options)
        return {int(number): (ipv6 or ipv4, tcp or udp) for number, ipv4, ipv6, tcp, udp in rows}

    for capture in sorted(CAPTURES.glob("wrappers/*/*.pcap*")):
        ports = {"in": {"read": str(capture)}, "out": {"write": "out.pcap"}}
        job({"ports": ports, "rules": {"apply": "decap", "forward": "out"}})
        expected = flows(capture)
        assert list(flows("out.pcap").values()) == list(expected.values()), capture
        explained = {packet["number"]: packet["inner"] for packet in explain(capture)}
        for number, sender in expected.items():
            assert (explained[number]["src"], str(explained[number]["src_port"])) == sender, capture
        stacks = [row[0] for row in tshark("out.pcap", "frame.protocols")]
        first_headers = {stack.split(":")[2] for stack in stacks if ":ethertype:" in stack}
        assert not first_headers & {"vntag", "ieee8021ad", "ieee8021ah", "cfp", "nsh", "arista"}, capture
