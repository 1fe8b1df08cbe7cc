"""`cutoff`'s `only: encrypted`, `then: close`, `each_way` and `every`, and the flows that no size cuts."""
import pathlib
import random
import ssl
import struct

import pytest

import encrypted
from flows import ACK, FIN, RST, SYN, Session, client_hello, records, through, tls_records, tracked
from harness import explain, faults, ringpipe, tshark, write_config
from packets import Packet, frame, in_vxlan, read, timed
from wrappers import MACS, erspan, fragments, gtp, over_ip

OUT = pathlib.Path("out.pcap")
BUDGET = 3000
ENCRYPTED = {"cutoff": {"only": "encrypted", "bytes": BUDGET}}
CLOSE = {"cutoff": {"bytes": BUDGET, "then": "close"}}
STREAMS = {
    "TLS 1.2": lambda: encrypted.tls(ssl.TLSVersion.TLSv1_2, names=1000),
    "TLS 1.3": lambda: encrypted.tls(ssl.TLSVersion.TLSv1_3, names=1000),
    "SSH": encrypted.ssh,
}
DATAGRAMS = {"QUIC": encrypted.quic, "DTLS": encrypted.dtls, "WireGuard": encrypted.wireguard, "ESP": encrypted.esp}


def datagrams(turns, port=4500):
    ends, ports = ("10.0.0.1", "192.0.2.1"), (40000, port)
    return [frame(ends[side], ends[1 - side], ports[side], ports[1 - side], data) for side, data in turns]


def assert_cut_after(handshake, rest, got):
    """The handshake is whole, and then about one budget has passed."""
    assert got == (handshake + rest)[: len(got)]
    assert BUDGET <= sum(len(data) - 14 for data in got[len(handshake) :]) < BUDGET + 1700


@pytest.mark.parametrize("size", [7, 536, 1400])
@pytest.mark.parametrize("protocol", STREAMS)
def test_the_budget_of_an_encrypted_stream_starts_after_its_handshake(protocol, size):
    (handshake, rest), talk = STREAMS[protocol](), Session(dport=8000, first=(2**32 - 900, 2**32 - 5000))
    before = talk.handshake() + talk.say(handshake[:2], max(size, 536)) + talk.say(handshake[2:-1], size)
    before += talk.say(handshake[-1:])
    after = talk.say(rest)
    assert_cut_after(before, after, through(before + after, ENCRYPTED))


@pytest.mark.parametrize("protocol", STREAMS)
def test_an_encrypted_stream_is_still_cut_when_its_handshake_is_reordered_and_repeated(protocol):
    draw, frames, talks = random.Random(2), [], [Session(number) for number in range(20)]
    handshake, rest = STREAMS[protocol]()
    for talk in talks:
        frames += talk.handshake()
        for turn in handshake:
            flight = talk.say([turn])
            frames += draw.sample(flight * 2, 2 * len(flight))
    got = through(frames + [data for talk in talks for data in talk.say(rest)], ENCRYPTED)
    assert len(got) > len(frames) * 0.6 and all(record["dropped"]["cutoff"] > 35 for record in records())


@pytest.mark.parametrize(
    "prefix",
    [
        [(1, b"220 mail\r\n"), (0, b"STARTTLS\r\n"), (1, b"220 go on\r\n")],
        [(0, b"CONNECT a.example:443 HTTP/1.1\r\n\r\n"), (1, b"HTTP/1.1 200 OK\r\n\r\n")],
    ],
)
def test_tls_is_cut_after_starttls_and_connect(prefix):
    (handshake, rest), talk = encrypted.tls(ssl.TLSVersion.TLSv1_3), Session()
    before, after = talk.handshake() + talk.say(prefix + handshake), talk.say(rest)
    assert_cut_after(before, after, through(before + after, ENCRYPTED))


@pytest.mark.parametrize("protocol", DATAGRAMS)
def test_encrypted_datagrams_are_cut_and_others_on_their_ports_are_not(protocol):
    handshake, rest = map(datagrams, DATAGRAMS[protocol]())
    readable = datagrams([(0, bytes(4) + b"IKE" * 30)]) if protocol == "ESP" else handshake[1:2]
    *got, last = through(handshake + rest + readable, ENCRYPTED)
    assert_cut_after(handshake, rest, got)
    assert [last] == readable


def test_esp_is_cut_once_it_has_gone_both_ways():
    there = [over_ip(50, struct.pack("!II", 7, number) + bytes(1000)) for number in range(20)]
    back = there[0][:26] + there[0][30:34] + there[0][26:30] + there[0][34:]
    assert_cut_after([*there, back], there, through([*there, back, *there], ENCRYPTED))


@pytest.mark.parametrize("answer", ["nothing", "plain text", "an echo"])
@pytest.mark.parametrize("protocol", STREAMS | DATAGRAMS)
def test_a_client_alone_cannot_hide_a_flow(protocol, answer):
    handshake, rest = (STREAMS | DATAGRAMS)[protocol]()
    turns = []
    for _, data in handshake + rest:  # the client plays both parts
        turns += [(0, data)] + {"nothing": [], "plain text": [(1, b"400 Bad\r\n" * 99)], "an echo": [(1, data)]}[answer]
    talk = Session()
    frames = talk.handshake() + talk.say(turns) if protocol in STREAMS else datagrams(turns)
    assert through(frames, ENCRYPTED) == frames


def test_plain_text_is_never_cut_even_after_tls():
    (handshake, rest), web, ftp = encrypted.tls(ssl.TLSVersion.TLSv1_2, download=9), Session(1), Session(2)
    text = [(0, b"GET / HTTP/1.1\r\n\r\n"), (1, b"HTTP/1.1 200 OK\r\n\r\n" + encrypted.noise(90000))]
    frames = web.handshake() + web.say(text * 2 + handshake + rest) + ftp.handshake() + ftp.say(handshake + rest + text)
    assert through(frames, ENCRYPTED) == frames


@pytest.mark.parametrize(
    "answer",
    [
        [b"HTTP/1.1 200 OK\r\nContent-Length: 99999\r\n\r\n"],
        [b"HT", b"TP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n"],
        [b"HTTP/1.1 204 No Content\r\n\r\n", b"HTTP/1.1 200 OK\r\n\r\nbody"],
        [b"\0\0\0\x50\xfeSMB" + bytes(76)],
        [b"\x80\0\0\x18" + bytes(24)],
    ],
    ids=["HTTP", "HTTP through a tiny window", "HTTP after an empty answer", "SMB", "NFS"],
)
def test_a_client_cannot_hide_a_flow_by_fetching_a_file_that_holds_the_servers_part(answer):
    (handshake, rest), talk = encrypted.tls(ssl.TLSVersion.TLSv1_3), Session()
    frames = talk.handshake() + talk.say([(0, b"a request"), *((1, part) for part in answer), *handshake, *rest])
    assert through(frames, ENCRYPTED) == frames


@pytest.mark.parametrize("mishap", ["swapped", "lost"])
def test_text_after_tls_is_not_cut_when_its_first_segment_is(mishap):
    (handshake, rest), talk = encrypted.tls(ssl.TLSVersion.TLSv1_2, download=9), Session()
    before, text = talk.handshake() + talk.say(handshake + rest), talk.say([(1, b"213 a file's status\r\n" * 2000)])
    frames = before + (text[1::-1] if mishap == "swapped" else text[1:2]) + text[2:]
    assert through(frames, ENCRYPTED) == frames


def test_tls_with_a_null_cipher_is_not_cut():
    (handshake, rest), talk = encrypted.tls(ssl.TLSVersion.TLSv1_2), Session()
    hello = handshake[1][1]
    suite = 44 + hello[43]
    handshake[1] = 1, hello[:suite] + b"\x00\x3b" + hello[suite + 2 :]
    frames = talk.handshake() + talk.say(handshake + rest)
    assert through(frames, ENCRYPTED) == frames


@pytest.mark.parametrize(
    "greeting, preamble, consent",
    [
        ([(1, b"\x4a\0\0\0\x0a8.0.0" + bytes(68))], b"\x20\0\0\1" + bytes(32), []),
        ([], b"CONNECT a.example:443 HTTP/1.1\r\n\r\n", [(1, b"HTTP/1.1 200 OK\r\n\r\n")]),
    ],
    ids=["MySQL", "CONNECT"],
)
def test_a_hello_in_its_preambles_segment_is_cut_and_named(greeting, preamble, consent):
    (handshake, rest), talk = encrypted.tls(ssl.TLSVersion.TLSv1_3), Session()
    hello = tls_records(client_hello(b"a.example", 9))
    before = talk.handshake() + talk.say([*greeting, (0, preamble + hello), *consent, *handshake[1:]])
    after = talk.say(rest)
    assert_cut_after(before, after, through(before + after, ENCRYPTED))
    assert records()[0]["server_name"] == "a.example"


def in_pppoe(inner):
    return MACS + struct.pack("!HBBHHH", 0x8864, 0x11, 0, 1, len(inner) - 12, 0x57 if inner[12] else 0x21) + inner[14:]


WRAPPERS = {
    "bare": lambda inner: inner,
    "tags": lambda inner: inner[:12] + bytes.fromhex("88a8 0005 8100 0006") + inner[12:],
    "pppoe": lambda inner: in_pppoe(inner[:12] + (b"\1" if inner[12] == 0x86 else b"\0") + inner[13:]),
    "vxlan": in_vxlan,
    "erspan": erspan,
    "gtp": gtp,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_close_acknowledges_what_passed_and_resets_in_the_flows_own_wrapper(wrapper):
    talks, frames = [Session(number, ipv6=number % 2, first=(2**32 - 500, 9)) for number in range(100)], []
    for number, talk in enumerate(talks):
        frames += talk.handshake() + talk.say([(1 - number // 2 % 2, b"ask"), (number // 2 % 2, bytes(9000))])
    frames += [data for talk in talks for data in [talk.up(SYN, sequence=2**32 - 500), talk.down(FIN | ACK)]]
    found, summary = tracked(timed(map(WRAPPERS[wrapper], frames)), {"apply": CLOSE, "forward": "out"})
    fields = "tcp.flags", "tcp.seq", "tcp.ack", "tcp.srcport", "tcp.analysis.ack_lost_segment", "frame.time_delta"
    rows = tshark(OUT, *fields)
    assert len(rows) == 100 * 9 and summary["copied"] == 300 and faults(OUT) == set()
    for number in range(100):
        up, down = ("4", "2801") if number // 2 % 2 else ("2801", "4")
        assert [row[:5] for row in rows[9 * number + 6 : 9 * number + 9]] == [
            ["0x0010", up, down, "40000", ""],
            ["0x0010", down, up, "443", ""],
            ["0x0014", up, down, "40000", ""],
        ]
    assert all(float(row[5]) >= 0 for row in rows) and [record["dropped"] for record in found] == [{"cutoff": 7}] * 100


def test_closing_packets_meet_their_rules_later_actions_and_no_other_rule():
    frames = [data for n in range(300) for talk in [Session(n)] for data in talk.handshake() + [talk.down(), talk.up()]]
    close = {"cutoff": {"packets": 3, "then": "close"}}
    wrap = {"vxlan": {"vni": 9, "src": "198.51.100.1", "dst": "198.51.100.2"}}
    rules = [
        {"apply": [close, close, "dedup", {"push_vlan": 5}, wrap], "forward": "out", "continue": True},
        {"forward": "other"},
    ]
    tracked(timed(frames), rules)
    assert [p.data for p in read(pathlib.Path("other.pcap"))] == frames and faults(OUT) == set()
    flags = "0x0002", "0x0012", "0x0010", "0x0010", "0x0010", "0x0014"
    assert tshark(OUT, "vxlan.vni", "vlan.id", "tcp.flags") == [["9", "5", it] for it in flags] * 300
    told = explain("in.pcap", "-c", "config.yaml")[3]
    assert (told["outputs"], told["dropped"]) == (["other"], ["cutoff"])


def test_close_invents_nothing_for_udp_or_for_a_connection_that_ends_by_itself():
    talk = Session()
    whole = talk.handshake() + talk.say([(1, bytes(2800))]) + talk.goodbye()
    assert through(whole + [frame(payload=bytes(1000))] * 5, CLOSE) == whole + [frame(payload=bytes(1000))] * 3


def test_close_waits_for_a_packet_that_is_no_fragment():
    talk = Session()
    frames = talk.handshake() + talk.say([(1, bytes(2800))]) + [*fragments(talk.down(payload=bytes(999)), 512, 1)]
    got = through(frames + [talk.up()], CLOSE)
    assert got[:-3] == frames and struct.unpack("!II", got[-1][38:46]) == tuple(talk.next) and got[-1][47] & RST


def test_close_is_refused_towards_an_inline_port():
    ports = {"a": {"interface": "a0"}, "b": {"interface": "b0"}, "sensor": {"interface": "s0"}}
    inline = [{"from": "a", "forward": "b"}, {"from": "b", "forward": "a"}]
    for fate, status in [({"forward": "sensor"}, 0), ({"forward": "b"}, 2), ({"balance": ["sensor", "b"]}, 2)]:
        config = {"ports": ports, "rules": [{"from": "a", "apply": CLOSE, "continue": True} | fate, *inline]}
        done = ringpipe("check", "-c", write_config(config), status=status)
        assert ('port "b" is inline' in done.stderr) == bool(status)


@pytest.mark.parametrize("settings", [{"only": "encrypted"}, {"each_way": True}, {"every": "1s", "then": "close"}])
def test_a_cutoff_that_would_silently_cut_nothing_is_refused(settings):
    config = {"ports": {"in": {"read": "x"}}, "rules": {"apply": {"cutoff": settings}, "drop": True}}
    assert 'need "bytes" or "packets"' in ringpipe("check", "-c", write_config(config), status=2).stderr


@pytest.mark.parametrize("each_way", [False, True])
@pytest.mark.parametrize("limits", [{"bytes": 5000}, {"packets": 7}, {"bytes": 4000, "packets": 6}], ids=str)
def test_each_way_and_every_do_what_a_simple_model_does(limits, each_way):
    draw, period, now = random.Random(3), 10**9, 1_700_000_000 * 10**9
    talks, packets, expected, starts, spent = [Session(number) for number in range(5)], [], [], {}, {}
    for _ in range(1500):
        now += draw.choices([10**6, 10**7, 3 * 10**9], [50, 49, 1])[0]
        talk, side = draw.choice(talks), draw.choices([0, 1], [1, 3])[0]
        data = talk.send(side, ACK, bytes(draw.choice([0, 1400])))
        packets.append(Packet(now, data, len(data)))
        budget = talk, side and each_way, (now - starts.setdefault(talk, now)) // period
        used = spent.setdefault(budget, {"bytes": 0, "packets": 0})
        if all(used[unit] < limit for unit, limit in limits.items()):
            used.update(bytes=used["bytes"] + len(data) - 14, packets=used["packets"] + 1)
            expected.append(packets[-1])
    tracked(packets, {"apply": {"cutoff": limits | {"each_way": each_way, "every": "1s"}}, "forward": "out"})
    assert read(OUT) == expected and len(expected) < 1200


@pytest.mark.parametrize(
    "src, dst, sport, dport, is_cut",
    [
        ("0.0.0.0", "255.255.255.255", 68, 67, False),
        ("10.0.0.1", "10.0.9.1", 67, 67, False),
        ("10.0.0.1", "10.0.0.255", 137, 137, False),
        ("10.0.0.1", "224.0.0.251", 5353, 5353, False),
        ("10.0.0.1", "239.255.255.250", 1900, 1900, False),
        ("fe80::1", "ff02::1:2", 546, 547, False),
        ("::", "ff02::16", 1, 2, False),
        ("2001:db8::1", "2001:db8::2", 547, 547, False),
        ("10.0.0.1", "239.1.1.1", 5004, 5004, True),
        ("2001:db8::1", "ff35::8000:1", 5004, 5004, True),
        ("10.0.0.1", "10.0.0.2", 67, 5004, True),
    ],
)
def test_a_size_spares_only_five_tuples_that_many_hosts_share(src, dst, sport, dport, is_cut):
    data = frame(src, dst, sport, dport)
    frames = [in_vxlan(b"\xff" * 6 + data[6:] if dst.endswith(".255") else data)] * 9
    assert len(through(frames, {"cutoff": {"bytes": 200, "packets": 2}})) == (2 if is_cut else 9)
