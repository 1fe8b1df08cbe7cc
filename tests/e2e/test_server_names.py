"""`server_name`, from TLS and QUIC."""
import itertools
import pathlib
import random

import pytest

from flows import Connection, Session, client_hello, quic_initial, tls_records, tracked, vector
from harness import CAPTURES, explain, ringpipe, tshark, write_config
from packets import frame, in_vxlan, pcap, read, timed
from quic_names import quic_server_names
from wrappers import fragments

NAME = b"www.example.com"
OUT = pathlib.Path("out.pcap")


def segments(talk, stream, size, start=1):
    return [talk.up(payload=stream[at : at + size], sequence=start + at) for at in range(0, len(stream), size)]


def names(frames):
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    return [packet["server_name"] for packet in explain("in.pcap")]


def test_public_captures_have_tsharks_names(captures):
    over_quic = {capture: quic_server_names(capture) for capture in sorted(CAPTURES.glob("names/*/*.pcap*"))}
    for capture, decrypted in over_quic.items():
        fields = "tcp.srcport", "udp.srcport", "tls.handshake.extensions_server_name"
        rows = tshark(capture, *fields, options=["-Y", fields[2], "-E", "occurrence=f"])
        # Which Initials tshark can read depends on its version, so for QUIC it only checks the helper.
        assert {(int(udp), name.lower()) for _, udp, name in rows if udp} <= decrypted, capture
        expected = {(int(tcp), name.lower()) for tcp, _, name in rows if tcp} | decrypted
        found = {(r["src_port"], r["server_name"]) for r in tracked(capture)[0] if r["server_name"]}
        assert found == expected, capture
    assert any(over_quic.values())


@pytest.mark.parametrize("with_handshake", [True, False])
@pytest.mark.parametrize("start", [1, 2**32 - 700, 16000])
def test_a_hello_is_read_from_segments_in_any_order_and_with_repeats(with_handshake, start):
    frames, expected = [], []
    for number, order in enumerate(itertools.permutations(range(4))):
        talk = Connection(number, dport=8443, ipv6=number % 2)
        parts = segments(talk, tls_records(client_hello(NAME), 700), 500, start)
        before = [*(talk.handshake(start) if with_handshake else []), *(parts[i] for i in (order[0], *order[:3]))]
        frames += [*before, in_vxlan(parts[order[3]]), talk.down()]
        expected += [None] * len(before) + [NAME.decode()] * 2
    assert names(frames) == expected


def test_a_hello_is_read_byte_by_byte_and_after_starttls():
    talk, mail = Connection(1), Connection(2, dport=25)
    assert names(segments(talk, tls_records(client_hello(NAME, 9), 7), 1))[-2:] == [None, NAME.decode()]
    greeting = [mail.down(payload=b"220 hello\r\n"), mail.up(payload=b"STARTTLS\r\n"), mail.down(payload=b"220 go\r\n")]
    assert names([*mail.handshake(), *greeting, *segments(mail, tls_records(client_hello(NAME)), 1400, 11)])[-1]


@pytest.mark.parametrize("version", [1, 2])
def test_a_hello_is_read_from_quic_initials_in_any_order(version):
    hello, frames = client_hello(NAME, 2500), []
    pieces = [(at, hello[at : at + 100]) for at in range(0, len(hello), 100)]
    random.Random(1).shuffle(pieces)
    for port, order in enumerate(itertools.permutations(range(3)), 40000):
        ids = {order[2]: b"server's"} if port % 2 else {}
        for number in order[0], *order:
            frames.append(
                frame(sport=port, payload=quic_initial(pieces[number::3], number, version, id=ids.get(number)))
            )
    assert names(frames) == [None, None, None, NAME.decode()] * 6
    if version == 1:
        assert [NAME.decode()] in tshark(
            "in.pcap", "tls.handshake.extensions_server_name", options=["-d", "udp.port==31000,quic"]
        )


PROXY_HEADERS = b"PROXY TCP4 192.0.2.9 192.0.2.1 5 443\r\n", b"\r\n\r\n\0\r\nQUIT\n\x21\x11" + vector(2, bytes(12))
PRELUDES = (
    [],
    [(0, b"CONNECT a.example:443 HTTP/1.1\r\n\r\n"), (1, b"HTTP/1.1 200 OK\r\n\r\n")],
    [(1, b"220 hello\r\n"), (0, b"EHLO a\r\n"), (1, b"250 STARTTLS\r\n"), (0, b"STARTTLS\r\n"), (1, b"220 go\r\n")],
)


@pytest.mark.parametrize("with_handshake", [True, False])
def test_a_hello_is_read_in_any_order_whatever_comes_before_it(with_handshake):
    frames, cases = [], list(itertools.product(PRELUDES, [b"", *PROXY_HEADERS], itertools.permutations(range(3))))
    for number, (prelude, header, order) in enumerate(cases):
        talk = Session(number)
        frames += (talk.handshake() if with_handshake else []) + talk.say(prelude)
        parts = talk.say([(0, header + tls_records(client_hello(NAME)))], 700)
        frames += [parts[i] for i in order]
    assert [r["server_name"] for r in tracked(timed(frames))[0]] == [NAME.decode()] * len(cases)


@pytest.mark.parametrize("wrap", [in_vxlan, lambda data: in_vxlan(data, src="::1", dst="::2"), lambda data: data])
@pytest.mark.parametrize("step", [1, -1], ids=["in order", "in reverse"])
def test_a_hello_is_read_from_fragments(wrap, step):
    talk, hello = Session(1), client_hello(NAME)
    whole = talk.handshake() + talk.say([(0, tls_records(hello))], 1460)
    whole += [frame(payload=quic_initial([(at, hello[at : at + 1000])], at)) for at in (0, 1000)]
    frames = [piece for id, data in enumerate(whole) for piece in list(fragments(wrap(data), 400, id))[::step]]
    assert [r["server_name"] for r in tracked(timed(frames))[0]] == [NAME.decode()] * 2


def test_a_hello_that_is_cut_after_its_name_gives_that_name_and_never_a_part_of_it():
    hello, packets, expected = client_hello(NAME, 900, name_first=True), [], []
    for number, length in enumerate(range(90, 200)):
        over_quic = frame(sport=length, payload=quic_initial([(0, hello)], 0))
        for data in Session(number).up(payload=tls_records(hello)), over_quic:
            packets.append(timed([data])[0]._replace(data=data[:length]))
            start = 54 + 5 if data[23] == 6 else 42 + 20 + 6
            expected.append(NAME.decode() if length >= start + hello.index(NAME) + len(NAME) else None)
    assert [r["server_name"] for r in tracked(packets)[0]] == expected and len(set(expected)) == 2


def test_a_hello_whose_end_was_missed_has_its_name_from_the_answer_on_or_in_its_record():
    hello, answered, silent = client_hello(NAME, name_first=True), Session(1), Session(2)
    starts = [talk.say([(0, tls_records(hello))])[0] for talk in (answered, silent)]
    frames = [*starts, answered.down(payload=b"\x16"), frame(payload=quic_initial([(0, hello[:999])], 0))]
    assert names(frames) == [None, None, NAME.decode(), None]
    assert [r["server_name"] for r in tracked(timed(frames))[0]] == [NAME.decode()] * 3


def test_a_hello_waits_while_any_number_of_others_finish():
    stream = tls_records(client_hello(NAME))
    first, last = segments(Connection(), stream, 1000)
    others = [data for number in range(1, 3000) for data in segments(Connection(number), stream, 1000)]
    assert names([first, *others, last])[-1] == NAME.decode()


def test_a_quic_packet_number_may_show_only_its_low_bytes():
    hello = client_hello(NAME)
    packets = [quic_initial([(0, hello[:1000])], 65535), quic_initial([(1000, hello[1000:])], 65537)]
    assert names([frame(payload=packet) for packet in packets]) == [None, NAME.decode()]


def test_rules_match_names_from_the_hello_on_in_both_directions():
    pathlib.Path("names.txt").write_text(
        "\ufeffrank,domain\r\n1,Listed.example.\r\n0.0.0.0 ads.example # hosts\r\n*.cdn.example\r\n"
    )
    wanted = [
        b"a.video.example",
        b"A.B.Video.Example",
        b"listed.example",
        b"ads.example",
        b"x.cdn.example",
        b"exact.example",
    ]
    others = [b"video.example", b"myvideo.example", b"x.listed.example", b"cdn.example", b"exact.example.org"]
    frames, expected = [], []
    for number, name in enumerate(wanted + others):
        talk = Connection(number)
        named = [talk.up(payload=tls_records(client_hello(name, 9))), talk.down()]
        frames += talk.handshake() + named
        expected += named if name in wanted else []
    match = {"server_name": ["*.VIDEO.example", "exact.example", {"file": "names.txt"}]}
    found, _ = tracked(timed(frames), [{"match": match, "forward": "out"}, {"forward": "other"}])
    assert [p.data for p in read(OUT)] == expected
    assert [r["server_name"] for r in found] == [name.lower().decode() for name in wanted + others]
    assert found[0]["outputs"] == ["out", "other"] and found[-1]["outputs"] == ["other"]


@pytest.mark.parametrize("text, line", [("a.example\nhttps://b.example/\n", 2), ("<html>\n", 1), ("a.*.example\n", 1)])
def test_a_bad_line_in_a_list_of_names_is_named(text, line):
    pathlib.Path("names.txt").write_text(text)
    config = {"ports": {"in": {"read": "x"}}, "rules": {"match": {"server_name": {"file": "names.txt"}}, "drop": True}}
    assert f"names.txt:{line}:" in ringpipe("check", "-c", write_config(config), status=2).stderr


def test_a_name_from_the_wire_stays_text():
    hostile = b'"\\\n\0\x1b[2j<script>\xff\x9b'
    (record,), _ = tracked(timed([Connection().up(payload=tls_records(client_hello(hostile, 9)))]))
    assert record["server_name"] == hostile.decode("latin-1")
    shown = ringpipe("explain", "in.pcap").stdout
    assert b"<script>" in shown and not set(shown) & {0, 0x1B, 0xFF, 0x9B}
    assert explain("in.pcap")[0]["server_name"].startswith('"\\\n')


def test_a_flood_of_unfinished_hellos_is_counted_and_later_ones_are_still_read():
    stream = tls_records(client_hello(NAME))
    halves = [segments(Connection(number), stream, 1000) for number in range(5000)]
    found, summary = tracked(timed([first for first, _ in halves] + [last for _, last in halves]))
    assert [r["server_name"] for r in found] == [None] * (5000 - 1024) + [NAME.decode()] * 1024
    assert summary["flows"]["refused"]["hello"] == 5000 - 1024


def test_a_name_that_is_too_long_is_none_and_no_sign_of_a_full_table():
    (record,), summary = tracked(timed([Connection().up(payload=tls_records(client_hello(b"a" * 300, 9)))]))
    assert record["server_name"] is None and not any(summary["flows"]["refused"].values())
