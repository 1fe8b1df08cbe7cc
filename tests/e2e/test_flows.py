"""The flow table, `cutoff` and `shunt`."""
import base64
import collections
import hashlib
import json
import pathlib
import random

import pytest

from flows import ACK, FIN, RST, SYN, Connection, records, tracked
from harness import explain, ringpipe, until, write_config
from network import from_tap, offloaded
from packets import Packet, frame, in_vxlan, read, timed
from sensors import Mirror
from wrappers import fragments, over_ip

OUT, OTHER = pathlib.Path("out.pcap"), pathlib.Path("other.pcap")
SECOND = 10**9
FOUR_LCORES = [{"stages": "rx"}, {"stages": "parse"}, {"stages": "parse"}, {"stages": "tx"}]


def test_a_record_says_what_came_and_what_became_of_it():
    talk = Connection(1)
    frames = [*talk.handshake(), *[in_vxlan(talk.down(payload=bytes(1000)))] * 5, *talk.goodbye()]
    (record,), summary = tracked(timed(frames), {"apply": ["dedup", {"cutoff": {"packets": 3}}], "forward": "out"})
    assert record == {
        "start": "2023-11-14T22:13:20.000000000Z",
        "end": "2023-11-14T22:13:20.000010010Z",
        "community_id": explain("in.pcap")[0]["community_id"],
        "proto": 6,
        "src": "10.0.0.1",
        "src_port": 40000,
        "dst": "192.0.2.1",
        "dst_port": 443,
        "src_packets": 4,
        "src_bytes": 160,
        "dst_packets": 7,
        "dst_bytes": 5280,
        "server_name": None,
        "encrypted": None,
        "input": "in",
        "interface": None,
        "src_name": None,
        "dst_name": None,
        "vlan": None,
        "vni": None,
        "outputs": ["out"],
        "dropped": {"duplicate": 5, "cutoff": 1},
        "sent": {"out": 5},
        "lost": {},
        "truncated": 0,
        "complete": True,
        "end_reason": "closed",
    }
    assert summary["dropped"] == record["dropped"]


def test_flows_end_by_closing_idling_and_shutdown_in_the_packets_own_time():
    reused, lasting, half_open = Connection(1), Connection(2), Connection(3)
    at = collections.defaultdict(list)
    at[0] = [
        *reused.handshake(),
        reused.down(RST),
        *reused.handshake(),
        *lasting.handshake(),
        half_open.up(SYN),
        frame(),
    ]
    at[6] = [half_open.up(SYN), frame()]
    at[200] = [lasting.up(), frame()]
    at[400] = [lasting.up()]
    packets = [Packet((1000 + time) * SECOND, data, len(data)) for time, frames in at.items() for data in frames]
    found, summary = tracked(packets)
    assert sorted((r["src"], r["proto"], r["src_packets"] + r["dst_packets"], r["end_reason"]) for r in found) == [
        ("10.0.0.1", 6, 3, "idle"),
        ("10.0.0.1", 6, 4, "closed"),
        ("10.0.0.1", 17, 1, "idle"),
        ("10.0.0.1", 17, 2, "idle"),
        ("10.0.0.2", 6, 5, "shutdown"),
        ("10.0.0.3", 6, 1, "idle"),
        ("10.0.0.3", 6, 1, "idle"),
    ]
    assert summary["flows"]["ended"] == {"closed": 1, "idle": 5, "evicted": 0, "shutdown": 1}


@pytest.mark.parametrize("lcores", [[{"stages": ["rx", "parse", "tx"]}], FOUR_LCORES], ids=["one", "four"])
def test_a_flow_is_one_whatever_its_tags_tunnel_and_fragments(lcores):
    frames = []
    for number in range(200):
        talk = Connection(number, ipv6=number % 2)
        big = talk.down(payload=bytes(1400))
        frames += [talk.up(tags=[(0x8100, 5)]), in_vxlan(talk.down(), sport=number)]
        frames += [*list(fragments(big, 1000, number))[::-1], *list(fragments(in_vxlan(big), 1000, number))[::-1]]
    found, _ = tracked(timed(frames), lcores=lcores)
    assert [(r["src_packets"], r["dst_packets"]) for r in found] == [(1, 5)] * 200
    assert {r["dst_bytes"] for r in found if "." in r["dst"]} == {40 + 1460 + 1440}


def test_a_syn_flood_evicts_half_open_flows_and_leaves_established_ones():
    established = [Connection(number) for number in range(900)]
    flood = [Connection(number).up(SYN) for number in range(1000, 11000)]
    frames = [data for talk in established for data in talk.handshake()] + flood + [talk.down() for talk in established]
    found, summary = tracked(timed(frames), flows={"capacity": 1000})
    ends = collections.Counter((r["src_packets"] + r["dst_packets"], r["end_reason"]) for r in found)
    assert ends == {(4, "shutdown"): 900, (1, "shutdown"): 100, (1, "evicted"): 9900}
    assert summary["sent"] == len(frames)


def test_a_table_full_of_established_flows_forwards_and_counts_the_rest():
    frames = [data for number in range(30) for data in [*Connection(number).handshake(), Connection(number).down()]]
    found, summary = tracked(timed(frames), {"apply": {"cutoff": {"packets": 3}}, "forward": "out"}, {"capacity": 10})
    assert len(found) == 10 and summary["flows"]["refused"]["flow"] == 80
    assert summary["dropped"] == {"cutoff": 10}


def passed_by_the_model(sent, limits):
    """`sent` holds (connection, TCP flags, IP length)."""
    passed, ended = collections.defaultdict(lambda: {"bytes": 0, "packets": 0}), set()
    for talk, flags, length in sent:
        if flags & SYN and talk in ended:
            ended.remove(talk)
            del passed[talk]
        if flags & (FIN | RST):
            ended.add(talk)
        passes = flags & (SYN | FIN | RST) or all(passed[talk][unit] < limit for unit, limit in limits.items())
        if passes:
            passed[talk]["bytes"] += length
            passed[talk]["packets"] += 1
        yield bool(passes)


@pytest.mark.parametrize("seed", range(3))
def test_each_cutoff_does_what_a_simple_model_does(seed):
    draw = random.Random(seed)
    talks = [Connection(number, ipv6=number % 2) for number in range(40)]
    sent, frames = [], []
    for number in range(4000):
        talk, flags = draw.choice(talks), draw.choices([ACK, SYN, FIN | ACK, RST], [97, 1, 1, 1])[0]
        payload = number.to_bytes(2, "big").ljust(draw.choice([2, 100, 1400, 9000]))
        data = draw.choice([talk.up, talk.down])(flags, payload, sequence=0 if flags == SYN else 1)
        sent.append((talk, flags, len(data) - 14))
        frames.append(draw.choice([data, data + bytes(6), in_vxlan(data)]))
    first, second = {"bytes": draw.randrange(1, 90000), "packets": 25}, {
        "packets": draw.randrange(1, 60),
        "bytes": 10**5,
    }
    rules = [
        {"apply": {"cutoff": first}, "forward": "other", "continue": True},
        {"apply": {"cutoff": second}, "forward": "out"},
    ]
    found, summary = tracked(timed(frames), rules)
    for path, limits in (OTHER, first), (OUT, second):
        assert [p.data for p in read(path)] == [
            d for d, passes in zip(frames, passed_by_the_model(sent, limits)) if passes
        ]
    assert sum(r["dropped"].get("cutoff", 0) for r in found) == summary["dropped"]["cutoff"] > 1000
    explained = explain("in.pcap", "-c", "config.yaml")
    assert ["out" in packet["outputs"] for packet in explained] == list(passed_by_the_model(sent, second))


def test_a_super_frame_is_cut_off_where_its_segments_would_be(tapped, daemon):
    host, source = tapped
    draw, sent = random.Random(1), []
    with host:
        running = daemon(from_tap() | {"rules": {"from": "in", "apply": {"cutoff": "20KB"}, "forward": "out"}})
    wire = source.offloading_wire()
    for _ in range(60):
        talk, size = draw.randrange(10), draw.randrange(1001, 12000)
        wire.send(offloaded(Connection(talk).up(payload=bytes(size)), gso_size=1000))
        sent += [(talk, ACK, 40 + min(1000, size - at)) for at in range(0, size, 1000)]
    until(lambda: running.status()["received"] == 60)
    running.stop()
    expected = [(talk, size) for (talk, _, size), ok in zip(sent, passed_by_the_model(sent, {"bytes": 20000})) if ok]
    assert [(p.data[29], p.wire - 14) for p in read(OUT)] == expected and len(expected) < len(sent)


def test_then_headers_keeps_the_headers_and_the_wire_length():
    arp = bytes(12) + b"\x08\x06" + bytes(46)
    frames = [
        data for data in (Connection().up(payload=bytes(99)), in_vxlan(frame("::1", "::2")), arp) for _ in range(2)
    ]
    _, summary = tracked(timed(frames), {"apply": {"cutoff": {"bytes": 1, "then": "headers"}}, "forward": "out"})
    assert [(len(p.data), p.wire) for p in read(OUT)] == [
        (153, 153),
        (54, 153),
        (130, 130),
        (112, 130),
        (60, 60),
        (60, 60),
    ]
    assert summary["dropped"] == {}


@pytest.mark.parametrize(
    "settings",
    [{"flows": {}}, {"rules": {"apply": "cutoff", "drop": True}}, {"rules": {"match": {"server_name": "a"}}}],
)
def test_shared_dispatch_is_refused_with_flows(settings):
    config = {"ports": {"in": {"read": "x"}}, "dispatch": "shared", "rules": {"drop": True}} | settings
    assert "on one lcore and in order" in ringpipe("check", "-c", write_config(config), status=2).stderr


def test_check_prints_at_most_160_bytes_a_flow():
    config = {"ports": {"in": {"read": "x"}}, "flows": {"capacity": 10 * 2**20}, "rules": {"drop": True}}
    (line,) = [x for x in ringpipe("check", "-c", write_config(config)).stdout.splitlines() if b"a table of" in x]
    assert 1280 < int(line.split()[0]) <= 1600


@pytest.fixture
def shunting(tapped, daemon):
    """A daemon with a bare cutoff, and a function that says which of some frames it passes."""
    host, source = tapped
    config = from_tap({"discard": True}) | {"rules": {"from": "in", "apply": "cutoff", "forward": "out"}}
    with host:
        running = daemon(config | {"flows": {"log": "flows.jsonl"}, "lcores": FOUR_LCORES})
    wire = source.wire()

    def passes(data):
        def counts():
            status = running.status()
            return status["sent"], sum(status["dropped"].values())

        before = counts()
        wire.send([data])
        until(lambda: counts() != before)
        return counts()[0] > before[0]

    return running, passes


def test_a_shunt_cuts_one_flow_off_until_it_is_removed_or_expires(shunting, tapped):
    running, passes = shunting
    talk, later, other = Connection(1), Connection(2, ipv6=True), Connection(3)
    assert all(map(passes, [*talk.handshake(), talk.down(payload=bytes(999)), other.up()]))
    (largest,) = map(json.loads, running.command("flows", "--json", "--top", 1).stdout.splitlines())
    assert (largest["src"], largest["dst_bytes"], largest["end_reason"]) == ("10.0.0.1", 1079, None)
    assert b"10.0.0.3:40000" in running.command("flows").stdout.splitlines()[2]

    running.command("shunt", largest["community_id"])
    running.command("reload")
    assert list(map(passes, [talk.up(), in_vxlan(talk.down()), other.up(), talk.up(FIN)])) == [False, False, True, True]
    assert largest["community_id"].encode() in running.command("shunt", "--list").stdout
    with tapped[0]:
        assert running.metrics()["ringpipe_shunts"] == 1 and running.metrics()["ringpipe_flows_active"] == 2
    running.command("shunt", "--remove", "tcp", "192.0.2.1:443", "10.0.0.1:40000")
    assert passes(talk.up())

    five_tuple = "TCP", f"[{later.ends[0]}]:40000", "[2001:db8::1]:443"
    running.command("shunt", *five_tuple)
    assert not passes(later.up())
    running.command("shunt", *five_tuple, "--for", "50ms")
    until(lambda: not running.command("shunt", "--list").stdout)
    assert passes(later.up())
    assert "active 3 of 1,000,000" in running.command("status").stdout.decode()
    running.stop()
    assert sorted(r["dropped"].get("cutoff", 0) for r in records()) == [0, 1, 2]


def test_a_shunt_says_whether_its_flow_is_live_and_fails_if_no_rule_would_obey(daemon):
    mirror = Mirror()
    config = {"ports": {"mirror": mirror.settings, "out": {"discard": True}}, "flows": {"capacity": 99}}
    running, tcp, udp = daemon(config | {"rules": {"forward": "out"}}), Connection(1), frame()
    of_tcp, of_udp = ("tcp", "10.0.0.1:40000", "192.0.2.1:443"), ("udp", "10.0.0.1:40000", "10.0.0.2:31000")
    assert "no rule has a cutoff" in running.command("shunt", *of_tcp, status=1).stderr

    cutting = {"match": {"inner": {"proto": "tcp"}}, "apply": "cutoff", "forward": "out"}
    running.configure(config | {"rules": [cutting, {"forward": "out"}]})
    running.command("reload")
    assert b"not live" in running.command("shunt", *of_tcp).stdout
    mirror.send(running, [tcp.up(), udp])
    assert b"is live" in running.command("shunt", *of_tcp).stdout
    assert "come to no cutoff" in running.command("shunt", *of_udp, status=1).stderr
    assert len(running.command("shunt", "--list").stdout.splitlines()) == 1
    assert running.stop()["dropped"] == {"cutoff": 1}


@pytest.mark.parametrize("ports", [b"", bytes(4)], ids=["Zeek", "Suricata"])
def test_a_shunt_takes_either_sensors_id_for_esp(daemon, ports):
    mirror, esp = Mirror(), over_ip(50, bytes(99))
    running = daemon({"ports": {"mirror": mirror.settings}, "rules": {"apply": "cutoff", "drop": True}})
    mirror.send(running, [esp])
    digest = hashlib.sha1(bytes(2) + esp[26:34] + b"\x32\0" + ports).digest()
    assert b"is live" in running.command("shunt", "1:" + base64.b64encode(digest).decode()).stdout
    mirror.send(running, [esp] * 2)
    assert running.stop()["dropped"] == {"rule": 1, "cutoff": 2}


def test_a_bad_shunt_is_refused_with_its_cause(shunting):
    running, _ = shunting
    for words, cause, status in [
        (["1:short"], "not a Community ID", 2),
        (["tcp", "10.0.0.1", "10.0.0.2:1"], "an address and a port", 2),
        (["tcp", "10.0.0.1:1", "[::1]:1"], "IPv6", 2),
        (["udp", "10.0.0.1:1", "10.0.0.2:1", "--for", "soon"], "a time", 2),
        (["--remove", "gre", "10.0.0.1", "10.0.0.2"], "not shunted", 1),
    ]:
        assert cause in running.command("shunt", *words, status=status).stderr


def test_live_flows_expire_while_no_packet_comes(tapped, daemon):
    host, source = tapped
    with host:
        running = daemon(from_tap() | {"flows": {"log": "flows.jsonl", "timeouts": {"other": "200ms"}}})
    source.wire().send([frame(sport=port) for port in range(1000, 3000)])
    until(lambda: running.status()["flows"]["records"]["log"]["written"] == 2000)
    assert {r["end_reason"] for r in records()} == {"idle"} and running.status()["flows"]["active"] == 0
    running.stop()


def test_a_run_without_a_table_says_so(daemon):
    config = {"ports": {"in": {"generate": {"rate": 10}}}, "rules": {"drop": True}}
    running = daemon(config)
    assert "tracks no flows" in running.command("flows", status=1).stderr
    running.configure(config | {"rules": {"apply": "cutoff", "drop": True}})
    running.command("reload")
    running.command("flows")
    running.configure(config | {"flows": {"capacity": 1000}})
    assert '"flows" has changed, which needs a restart' in running.command("reload", status=2).stderr
