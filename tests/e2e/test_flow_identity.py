"""What makes packets one flow or several: reused five-tuples, forged SYNs, tenants and VLANs."""
import pathlib
import struct

import pytest

from flows import SYN, Connection, Session, client_hello, quic_initial, records, through, tls_records, tracked
from harness import free_port, ringpipe, write_config
from packets import frame, in_vxlan, pcap, read, timed
from sensors import Mirror
from wrappers import fragments

CUTOFF = {"cutoff": "5KB"}


def visit(talk, name, download):
    return talk.handshake() + talk.say([(0, tls_records(client_hello(name))), (1, bytes(download))])


@pytest.mark.parametrize("then", ["drop", "close"])
@pytest.mark.parametrize("first", [(9000000, 5), (1200, 700000)], ids=["far", "near"])
def test_a_new_connection_on_a_live_five_tuple_has_its_own_name_budget_and_record(first, then):
    old, new = visit(Session(), b"old.example", 20000), visit(Session(first=first), b"new.example", 900)
    got = through(old + new[:1] + new, {"cutoff": {"bytes": "5KB", "then": then}})
    assert got[-len(new) - 1 :] == new[:1] + new
    assert [(r["server_name"], r["src_port"], r["src_packets"], r["dst_packets"]) for r in records()] == [
        ("old.example", 40000, 4, 16),
        ("new.example", 40000, 5, 2),
    ]
    assert records()[0]["end"] < records()[1]["start"]


@pytest.mark.parametrize("missed", ["the SYN", "the SYN-ACK", "the server"])
def test_a_new_connection_is_told_when_the_mirror_misses_part_of_it(missed):
    old, talk = visit(Session(), b"old.example", 20000), Session(first=(9000000, 5))
    new, last = talk.handshake() + [talk.down(payload=b"220")], talk.up(payload=b"evil")
    frames = old + [data for data in new if data != new[missed == "the SYN-ACK"] or missed == "the server"] + [last]
    frames = [data for data in frames if missed != "the server" or data[26] == 10]
    assert through(frames, {"cutoff": "1KB"})[-1] == last and len(records()) == 2


def test_repeated_syns_begin_no_flow():
    talk = Session()
    frames = visit(talk, b"a.example", 100)
    (record,), _ = tracked(timed(frames[:2] + frames + frames[:3] + [talk.down()]))
    assert record["src_packets"] + record["dst_packets"] == len(frames) + 6


@pytest.mark.parametrize("offset", [-1, 0, -30000, 10**9])
def test_a_forged_syn_neither_renews_the_budget_nor_splits_the_record(offset):
    talk = Session()
    before = visit(talk, b"a.example", 20000)
    forger = Session(first=(talk.next[0] + offset, talk.next[1]))
    after = [forger.up(SYN), forger.up(), talk.down(), *talk.say([(0, b"more"), (1, bytes(5000))])]
    got = through(before + after, CUTOFF)
    assert [data for data in got if data in after] == after[:1]
    assert [(r["server_name"], r["src_packets"] + r["dst_packets"]) for r in records()] == [
        ("a.example", len(before + after))
    ]


def test_a_forged_syn_moves_no_flow_and_a_real_one_goes_with_its_connection(daemon):
    mirror = Mirror(free_port())
    ports = {"mirror": mirror.settings, "a": {"write": "a.pcap"}, "b": {"write": "b.pcap"}}
    running = daemon({"ports": ports, "rules": {"apply": "decap", "balance": ["a", "b"]}, "flows": {"capacity": 999}})
    talks = [Session(number) for number in range(60)]
    running.command("drain", "b")
    mirror.send(running, [data for talk in talks for data in talk.handshake()[: 2 + (talk in talks[:40])]])
    running.command("drain", "--undo", "b")
    again = [Session(number, first=(77777777, 1)) for number in range(60)]
    mirror.send(running, [data for talk in again[:20] for data in talk.handshake()])
    mirror.send(running, [talk.up(SYN) for talk in again[20:]] + [talk.down() for talk in talks[20:]])
    running.stop()
    assert len(read(pathlib.Path("a.pcap"))) == mirror.sent


def quic_visit(name, id, download, **options):
    hello = quic_initial([(0, client_hello(name, 9))], 0, first_id=id, **options)
    return [frame(payload=hello), *[frame("10.0.0.2", "10.0.0.1", 31000, 40000, b"\x40" + id * 150)] * download]


def test_a_new_quic_connection_is_a_new_flow_but_a_retry_or_the_servers_id_is_not():
    retried = quic_visit(b"old.example", b"original", 0) + quic_visit(b"old.example", b"retried!", 0, token=b"t")
    later = frame(payload=quic_initial([], 1, first_id=b"retried!", id=b"server's"))
    old = [*retried, retried[0], later, *quic_visit(b"old.example", b"retried!", 9, token=b"t")]
    new = quic_visit(b"new.example", b"another!", 2, token=b"earned")
    assert through(old + new, CUTOFF)[-3:] == new
    assert [(r["server_name"], r["src_packets"]) for r in records()] == [("old.example", 5), ("new.example", 1)]


def tag(*ids):
    return lambda data: data[:12] + b"".join(struct.pack("!HH", 0x8100, id) for id in ids) + data[12:]


def vni(number, inside=lambda data: data):
    return lambda data: in_vxlan(inside(data), number)


@pytest.mark.parametrize(
    "key, one, two, ids",
    [
        ("vlan", tag(10), tag(20), [10, 20]),
        ("vlan", tag(), tag(20), [None, 20]),
        ("vlan", tag(1, 20), tag(2, 20), [20, 20]),
        ("vlan", vni(1, tag(10)), vni(1, tag(20)), [10, 20]),
        ("vni", vni(0), tag(), [0, None]),
        ("vni", vni(1), vni(2), [1, 2]),
        ("vni", vni(1, vni(5)), vni(2, vni(5)), [5, 5]),
    ],
)
@pytest.mark.parametrize("lcores", [[["rx", "parse", "tx"]], ["rx", "parse", "parse", "tx"]], ids=["one", "four"])
def test_separate_keeps_tenants_with_equal_addresses_apart(key, one, two, ids, lcores):
    def tenant(wrap, name, port):
        talk = Session()
        frames = [*talk.handshake(), *fragments(talk.up(payload=tls_records(client_hello(name))), 1000, 1)]
        return [*map(wrap, [*frames, *fragments(frame(dport=port, payload=bytes(99)), 64, 2)])]

    frames = [data for pair in zip(tenant(one, b"one.example", 1), tenant(two, b"two.example", 2)) for data in pair]
    settings = {"flows": {"separate": key}, "lcores": [{"stages": stages} for stages in lcores]}
    assert len(through(frames, ["decap", "dedup"], **settings)) == len(frames)
    found = sorted(records(), key=lambda record: record["start"])
    assert [(r[key], r["server_name"], r["dst_port"], r["src_packets"]) for r in found] == [
        (ids[0], "one.example", 443, 4),
        (ids[1], "two.example", 443, 4),
        (ids[0], None, 1, 2),
        (ids[1], None, 2, 2),
    ]


def test_what_separate_does_not_name_makes_no_difference():
    frames = [tag(10)(frame()), tag(20)(frame()), vni(1)(frame()), tag(0)(frame())]
    assert [len(tracked(timed(frames), flows={"separate": keys})[0]) for keys in ([], "vni", ["vlan", "vni"])] == [
        1,
        2,
        4,
    ]


def trunk(near, far, wrap=lambda data: data):
    """Each routed packet on the VLAN that it came by, and then on the one that it leaves by."""
    frames = [data for number in range(50) for data in Session(number).handshake()]
    return [wrap(way(data)) for data in frames for way in ((near, far) if data[26] == 10 else (far, near))]


@pytest.mark.parametrize(
    "frames, apply, words",
    [
        (trunk(tag(10), tag(20)), ["decap", "dedup"], "on VLAN 10 and the other on VLAN 20"),
        (trunk(tag(), tag(20)), "dedup", "untagged and the other on VLAN 20"),
        (trunk(tag(10), tag(20), in_vxlan), ["decap", "dedup"], "on VLAN 10 and the other on VLAN 20"),
        (trunk(tag(10), tag(20)), ["strip_vlan", "dedup"], None),
        (trunk(tag(10), tag(20)), ["dedup", "strip_vlan"], None),
        (trunk(tag(10), tag(20)), {"dedup": {"per_vlan": True}}, None),
        (trunk(tag(10), tag(10)), "dedup", None),
    ],
    ids=range(7),
)
def test_dedup_warns_once_if_it_leaves_a_flows_directions_on_different_vlans(frames, apply, words):
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    ports = {"in": {"read": "in.pcap"}, "out": {"discard": True}}
    config = {"ports": ports, "rules": {"apply": apply, "forward": "out"}}
    warnings = [line for line in ringpipe("run", "-c", write_config(config)).stderr.splitlines() if "VLAN" in line]
    assert [words in line and "strip_vlan" in line for line in warnings] == ([True] if words else [])


def test_a_stray_syn_stays_with_the_old_flow_when_a_real_one_follows_at_once():
    old, new = Session(), Session(first=(5_000_000, 9_000_000))
    stray = Connection().down(SYN, sequence=123_456)
    flows, _ = tracked(timed([*old.handshake(), old.up(payload=b"x"), stray, *new.handshake()]))
    assert sorted((it["src_packets"] + it["dst_packets"], it["sent"]["out"]) for it in flows) == [(3, 3), (5, 5)]
