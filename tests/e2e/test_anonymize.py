"""`anonymize` and `headers`, with tshark, nfanon and Crypto-PAn's published answers as the judges."""
import functools
import ipaddress
import os
import pathlib
import random
import re
import stat
import struct
import subprocess

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

import address_carriers as carriers
from address_carriers import HIDDEN, HIDDEN_MAC, INNER, INNER6, NOT_UNDERSTOOD, SECRETS, UNDERSTOOD
from harness import BINARY, CAPTURES, ROOT, job, ringpipe, tool, tshark, until, write_config
from packets import Packet, checksum, frame, in_vxlan, numbered, parse, pcap, read, timed
from recordings import FOLDER, captures_in, listed, on_disk, record
from test_evidence import EVE, SAVED, alert, save
from test_file_meaning import SECRET, annotated
from wrappers import WRAPPERS, fragments

# The key of the sample trace that comes with Crypto-PAn, and two of its answers.
KEY = bytes.fromhex("1522178d33a4cf80130a5b1649907d10d8988f837979652762574c2d2a842202")
PUBLISHED = {"128.11.68.132": "135.242.180.132", "192.102.249.13": "252.138.62.131"}
KEY_FILE, IN, OUT = map(pathlib.Path, ("anon.key", "in.pcap", "out.pcap"))
ANONYMIZE = {"anonymize": {"key_file": str(KEY_FILE)}}
VERSIONS = (" of IPv4", INNER), (" of IPv6", INNER6)
CHECKED = "ip", "tcp", "udp", "icmp", "icmpv6", "igmp", "gre"


@pytest.fixture(autouse=True)
def key(own_directory):
    KEY_FILE.write_bytes(KEY)


def apply(actions, packets):
    IN.write_bytes(pcap(packets))
    ports = {"in": {"read": str(IN)}, "out": {"write": str(OUT)}}
    return job({"ports": ports, "rules": {"apply": actions, "forward": "out"}})


def anonymized(packets, **settings):
    apply({"anonymize": ANONYMIZE["anonymize"] | settings}, packets)
    return read(OUT)


def rewritten(frames, **settings):
    return [packet.data for packet in anonymized(timed(frames), **settings)]


def mapped(*words):
    return ringpipe("anonymize", "--key-file", KEY_FILE, *words).stdout.decode().split()


def packed(text):
    is_mac = re.fullmatch(r"(\w\w:){5}\w\w", text)
    return bytes.fromhex(text.replace(":", "")) if is_mac else ipaddress.ip_address(text).packed


def leaks(data):
    return [secret.hex() for secret in SECRETS if secret in data]


def checksum_states(capture, *more):
    """For each packet, tshark's verdicts on its checksums, where 1 is right and 0 is wrong."""
    checks = [word for name in CHECKED[:3] for word in ("-o", f"{name}.check_checksum:TRUE")]
    return tshark(capture, *(f"{name}.checksum.status" for name in CHECKED), *more, options=checks)


def by_the_paper(text):
    aes = Cipher(algorithms.AES(KEY[:16]), modes.ECB()).encryptor()
    pad, address = int.from_bytes(aes.update(KEY[16:]), "big"), ipaddress.ip_address(text)
    number, flips = int(address) << 128 - address.max_prefixlen, 0
    for length in range(address.max_prefixlen):
        rest = 2 ** (128 - length) - 1
        flips = flips << 1 | aes.update((number & ~rest | pad & rest).to_bytes(16, "big"))[0] >> 7
    return str(type(address)(int(address) ^ flips))


def test_addresses_become_the_published_answers_and_back():
    assert mapped(*PUBLISHED) == list(PUBLISHED.values())
    assert mapped("--reverse", *PUBLISHED.values()) == list(PUBLISHED)
    assert rewritten([frame(*PUBLISHED)])[0][26:34] == b"".join(map(packed, PUBLISHED.values()))


def test_ipv4_agrees_with_nfanon():
    draw = random.Random(1)
    hosts = [str(ipaddress.ip_address(draw.randrange(128 << 24, 224 << 24))) for _ in range(400)]
    anonymized(timed([frame(*hosts[2 * i : 2 * i + 2], sport=50000 + i) for i in range(200)]))
    os.mkdir("flows")
    pathlib.Path("micro.pcap").write_bytes(pcap(read(IN), nano=False))
    tool("nfpcapd", "-r", "micro.pcap", "-w", "flows")
    tool("nfanon", "-K", "0x" + KEY.hex(), "-r", next(pathlib.Path("flows").glob("nfcapd.2*")), "-w", "theirs")
    theirs = tool("nfdump", "-q", "-N", "-r", "theirs", "-o", "fmt:%sp %sa %da").splitlines()
    assert sorted(map(str.split, theirs)) == tshark(OUT, "udp.srcport", "ip.src", "ip.dst")


def test_ipv6_follows_the_paper_however_many_addresses_pass_through_the_cache():
    draw = random.Random(2)
    hosts = [str(ipaddress.ip_address(0x20010DB8 << 96 | draw.getrandbits(96))) for _ in range(20_000)]
    answers = mapped(*hosts)
    assert answers[:20] == list(map(by_the_paper, hosts[:20])) and mapped("--reverse", *answers[:20]) == hosts[:20]
    out = rewritten([frame(*hosts[i : i + 2]) for i in range(0, len(hosts), 2)] * 2)
    assert b"".join(data[22:54] for data in out) == b"".join(map(packed, answers)) * 2


def test_addresses_that_name_no_host_keep_their_meaning():
    same = "0.0.0.0 255.255.255.255 127.0.0.1 224.0.0.251 239.255.255.250 :: ::1 ff02::1 ff02::1:2".split()
    same += "ff:ff:ff:ff:ff:ff 00:00:00:00:00:00 01:00:5e:00:00:fb 33:33:00:00:00:01 01:80:c2:00:00:0e".split()
    assert mapped(*same) == same == mapped("--reverse", *same)
    group, mac = mapped("ff02::1:ffa7:c3e9", "33:33:ff:a7:c3:e9")
    assert group.startswith("ff02::1:ff") and packed(mac) == b"33" + packed(group)[12:] and "a7:c3" not in mac
    assert mapped("--reverse", group, mac) == ["ff02::1:ffa7:c3e9", "33:33:ff:a7:c3:e9"]


def test_macs_become_local_and_keyed_and_stay_unicast_or_multicast():
    real = ["00:1b:21:a7:c3:e9", "01:1b:21:a7:c3:e9", "02:1b:21:a7:c3:e9"]
    made = mapped(*real)
    assert [packed(mac)[0] & 3 for mac in made] == [2, 3, 2] and len({mac[3:] for mac in real + made}) == 4
    assert rewritten([INNER])[0][6:12] == packed(made[0])
    back = ringpipe("anonymize", "--key-file", KEY_FILE, "--reverse", *made)
    assert back.stdout.decode().split()[:2] == real[:2] and f"may also have been {real[2]}" in back.stderr
    KEY_FILE.write_bytes(KEY[:-1] + b"x")
    assert not set(mapped(*real)) & set(made)


@pytest.mark.parametrize("payload", ["cut", "keep"])
def test_no_hiding_place_keeps_an_address(payload):
    frames = UNDERSTOOD | {name: data for name, (data, _) in NOT_UNDERSTOOD.items()}
    frames |= {name + version: wrap(data) for name, wrap in WRAPPERS.items() for version, data in VERSIONS}
    out = dict(zip(frames, anonymized(timed(frames.values()), payload=payload), strict=True))
    assert {name: leaks(packet.data) for name, packet in out.items() if leaks(packet.data)} == {}
    assert [packet.wire for packet in out.values()] == list(map(len, frames.values()))
    assert {name: len(out[name].data) for name in NOT_UNDERSTOOD} == {n: k for n, (_, k) in NOT_UNDERSTOOD.items()}
    made = [packed(text) for text in mapped(*(str(ipaddress.ip_address(a)) for a in (HIDDEN, carriers.HIDDEN6)))]
    replaced = {name for name, packet in out.items() if any(address in packet.data for address in made)}
    assert replaced >= {name + version for name in WRAPPERS for version, _ in VERSIONS}
    assert replaced >= {"ARP", "a recorded route", "timestamps", "segments", "a home address", "Multipath TCP"}
    assert replaced >= {"an ICMP error", "a router", "a solicitation", "a DNS server", "an MLD report", "an IGMP query"}
    assert out["a prefix"].data.endswith(made[1][:8] + bytes(8))
    if payload == "cut":
        assert not any(b"data" in packet.data or b"xxxx" in packet.data for packet in out.values())
        return
    assert {name for name, packet in out.items() if len(packet.data) != packet.wire} == set(NOT_UNDERSTOOD)
    before, after = (dict(zip(frames, checksum_states(capture))) for capture in (IN, OUT))
    assert not any("0" in "".join(before[name]) for name in UNDERSTOOD)
    assert {name for name in frames if before[name] != after[name]} <= set(NOT_UNDERSTOOD)


@pytest.mark.parametrize("payload", ["cut", "keep"])
def test_a_frame_that_is_cut_anywhere_keeps_no_address(payload):
    frames = [*UNDERSTOOD.values(), *(wrap(INNER) for wrap in WRAPPERS.values())]
    packets = [Packet(0, data[:size], len(data)) for data in frames for size in range(14, len(data))]
    out = anonymized(packets, payload=payload)
    assert len(out) == len(packets) and [packet.data.hex() for packet in out if leaks(packet.data)] == []


def test_a_frame_without_a_whole_ethernet_header_is_dropped_as_unparsed():
    summary = apply(ANONYMIZE, timed([INNER[:13], INNER]))
    assert summary["dropped"]["unparsed"] == summary["sent"] == 1


def test_later_fragments_are_kept_only_behind_a_first_that_had_all_headers():
    plain = [*fragments(frame(payload=b"x" * 99), 24, 1), *fragments(frame("::5", "::6", payload=b"x" * 99), 24, 2)]
    split = list(fragments(carriers.ipv4(4, INNER[14:]), 8, 3))
    out = rewritten(plain + split, payload="keep")
    assert list(map(len, out)) == [*map(len, plain), *[34] * len(split)]
    assert [row[2] for row in checksum_states(OUT)].count("1") == 2
    assert not any(b"x" * 8 in data for data in rewritten(plain))


def test_a_datagrams_permission_ends_with_it_and_does_not_cover_a_tunnels_trailer():
    earlier = list(fragments(frame(payload=b"x" * 99), 24, 1))
    tunnel = list(fragments(in_vxlan(INNER, src="10.0.0.1", dst="10.0.0.2"), 24, 1))
    for before in earlier, earlier[:-1] + [frame()] * 8192:
        assert not leaks(b"".join(rewritten(before + tunnel[::-1], payload="keep")))
    trailed = list(fragments(in_vxlan(frame(payload=b"x" * 300) + HIDDEN * 50), 200, 2))
    out = rewritten(trailed, payload="keep")
    assert list(map(len, out)) == list(map(len, trailed)) and not leaks(b"".join(out))
    assert b"".join(data[34:] for data in out).count(b"x" * 300) == 1


@pytest.mark.parametrize("payload", ["cut", "keep"])
def test_fields_that_should_be_unused_and_group_macs_of_unicast_packets_carry_nothing(payload):
    errors = [carriers.ipv4(1, bytes([kind, 0, 0, 0]) + HIDDEN + INNER[14:]) for kind in (3, 11, 12)]
    errors += [carriers.ipv6(58, bytes([kind, 0, 0, 0]) + HIDDEN + bytes(40)) for kind in (1, 133, 135, 136, 137)]
    options = [carriers.tcp(b"\1\1\5\6" + HIDDEN), carriers.tcp(b"\1\1\x08\x0e" + HIDDEN * 3)]
    groups = b"\x01\x00\x5e\x7f" + HIDDEN[2:], b"\x33\x33" + HIDDEN
    macs = [data for mac in groups for data in (mac + INNER[6:], INNER[:6] + mac + INNER[12:])]
    assert not any(HIDDEN[2:] in data for data in rewritten(errors + options + macs, payload=payload))


def test_a_typed_key_is_not_made_long_enough_by_its_line_end():
    KEY_FILE.write_text("k" * 31 + "\n")
    assert "must hold 32 bytes" in ringpipe("anonymize", "--key-file", KEY_FILE, "10.0.0.1", status=2).stderr


@pytest.mark.parametrize("payload", ["cut", "keep"])
def test_a_checksum_that_was_left_to_offload_tells_nothing_of_the_addresses(payload):
    def pending(src, size):
        data = frame(src, tcp=True)
        partial = 0xFFFF - checksum(data[26:34] + struct.pack("!HH", 6, len(data) - 34))
        return Packet(0, (data[:24] + bytes(2) + data[26:50] + struct.pack("!H", partial) + data[52:])[:size], 72)

    for size in 60, 72:
        first, second = anonymized([pending("10.0.0.1", size), pending("172.16.9.9", size)], payload=payload)
        assert first.data[24:26] == bytes(2) and first.data[50:52] == second.data[50:52]


@functools.cache
def packets_of(capture):
    return parse(ringpipe("run", "-r", capture, "-w", "-").stdout)


@pytest.fixture
def public_packets(captures):
    return [packet for capture in captures + sorted(CAPTURES.glob("*/*/*.pcap*")) for packet in packets_of(capture)]


def names_a_host(address):
    if len(address) == 6:
        return any(address) and not address[0] & 1
    ip = ipaddress.ip_address(address)
    # tshark also gives OSPF's areas, such as 0.0.0.1, the type of an address.
    is_number = len(address) == 4 and address[0] == 0
    return not (ip.is_multicast or ip.is_loopback or ip.is_unspecified or address[0] == 255 or is_number)


def test_no_address_that_tshark_finds_in_a_public_capture_is_left(public_packets):
    out = anonymized(public_packets)
    assert len(out) == len(public_packets) > 1000
    # These are all the fields of an address's type, in whatever protocol, but for masks.
    kinds = {"FT_IPv4", "FT_IPv6", "FT_ETHER"}
    present = set(re.findall(r"\w+", tool("tshark", "-n", "-r", IN, "-T", "fields", "-e", "frame.protocols")))
    rows = [line.split("\t") for line in tool("tshark", "-G", "fields").splitlines() if line[0] == "F"]
    fields = {row[2] for row in rows if row[3] in kinds and row[4] in present and "mask" not in row[2]}
    found = [{packed(text) for cell in row for text in cell.split(",") if text} for row in tshark(IN, *fields)]
    hosts = [set(filter(names_a_host, addresses)) for addresses in found]
    assert {(n, host.hex()) for n, packet in enumerate(out) for host in hosts[n] if host in packet.data} == set()
    # An address like 10.0.0.1 turns up by chance in other packets, around TCP's urgent pointer of zero.
    distinct, written = {host for host in set().union(*hosts) if bytes(2) not in host[-6:]}, OUT.read_bytes()
    assert len(distinct) > 300 and {host.hex() for host in distinct if host in written} == set()


def test_with_the_payload_kept_checksums_stay_right_and_streams_stay_the_same(public_packets):
    out = anonymized(public_packets, payload="keep")
    more = "tcp.stream", "udp.stream", "tcp.payload", "_ws.expert.message"
    before, after = checksum_states(IN, *more), checksum_states(OUT, *more)
    whole = [n for n, packet in enumerate(out) if len(packet.data) == len(public_packets[n].data)]
    assert {n for n, row in enumerate(before) if row[7] or row[8]} <= set(whole)
    # From version 4.2, tshark also gives 1 to a checksum that was left to offload, and so is not yet right.
    judged = [n for n in whole if "Partial (pseudo header)" not in before[n][10]]
    assert [(n, before[n][:9], after[n][:9]) for n in judged if before[n][:7] != after[n][:7]] == []
    assert [row[9] for row in before] == [row[9] for row in after]
    for column in 7, 8:
        pairs = {(before[n][column], after[n][column]) for n in whole}
        assert len(pairs) == len(dict(pairs)) == len({new for _, new in pairs}) > 50


def test_only_leaves_other_addresses_but_not_what_is_embedded_in_them():
    others = "64:ff9b::c0a8:39cb", "2002:c0a8:39cb::1", "fe80::5efe:c0a8:39cb", "fe80::f652:14ff:fe66:d8b1"
    frames = [frame("192.168.57.203", "8.8.8.8"), *(frame(other, "2001:db8::1") for other in others)]
    first, *embedding, eui64 = rewritten(frames, only=["192.168.0.0/16"])
    made, mac = map(packed, mapped("192.168.57.203", HIDDEN_MAC.hex(":")))
    assert first[26:34] == made + packed("8.8.8.8") and first[:12] != frames[0][:12]
    assert all(made in data and HIDDEN not in data and data[38:54] == packed("2001:db8::1") for data in embedding)
    assert eui64[22:38] == packed("fe80::")[:8] + bytes([mac[0] ^ 2]) + mac[1:3] + b"\xff\xfe" + mac[3:]


def test_headers_keeps_the_innermost_transport_header_and_the_wire_length():
    kept = {frame(): 42, frame(tcp=True): 54, INNER6: 74, in_vxlan(INNER6): 124, UNDERSTOOD["Multipath TCP"]: 62}
    apply("headers", timed(kept))
    assert [(packet.data, packet.wire) for packet in read(OUT)] == [(data[:n], len(data)) for data, n in kept.items()]


def test_live_one_output_is_anonymized_and_the_others_are_as_they_came(tapped, daemon, processes):
    host, source = tapped
    ports = {"in": {"interface": "tap0"}} | {name: {"write": f"{name}.pcap"} for name in ("first", "vendor", "last")}
    keep = {"anonymize": ANONYMIZE["anonymize"] | {"payload": "keep"}}
    rules = [{"forward": "first", "continue": True}, {"apply": keep, "forward": "vendor", "continue": True}]
    with host:
        running = daemon({"ports": ports, "rules": [rule | {"from": "in"} for rule in (*rules, {"forward": "last"})]})
    frames = [*UNDERSTOOD.values(), carriers.inner(payload=b"x" * 8000)]
    command = "capture", "--socket", running.socket, "--anonymize", KEY_FILE, "--count", len(frames), "-w", "c.pcapng"
    capture = processes.start(BINARY, *command, stderr=subprocess.PIPE)
    assert b"capturing" in capture.stderr.readline()
    source.wire().send(frames)
    until(lambda: running.status()["sent"] == 3 * len(frames))
    assert capture.wait(30) == 0
    running.stop()
    names = "first.pcap", "vendor.pcap", "last.pcap", "c.pcapng"
    first, vendor, last, captured = ([packet.data for packet in read(pathlib.Path(name))] for name in names)
    assert first == last == frames and vendor == rewritten(frames, payload="keep") and captured == rewritten(frames)
    assert b"vendor" not in pathlib.Path("c.pcapng").read_bytes() and KEY.hex() not in running.log


def test_a_pcapng_that_it_feeds_has_no_names_comments_secrets_or_interfaces():
    FOLDER.mkdir()
    (FOLDER / "in.pcapng").write_bytes(annotated())
    ports = {"in": {"read": str(FOLDER / "in.pcapng")}, "own": {"write": "own.pcapng"}}
    ports |= {"vendor": {"write": "vendor.pcapng"}, "kept": {"record": "kept"}}
    rules = [{"apply": ANONYMIZE, "forward": ["vendor", "kept"], "continue": True}, {"forward": "own"}]
    job({"ports": ports, "rules": rules})
    ringpipe("run", "-r", FOLDER / "in.pcapng", "--anonymize", KEY_FILE, "-w", "run.pcapng")
    ringpipe("recall", FOLDER, "--anonymize", KEY_FILE, "-w", "recall.pcapng")
    private = SECRET, b"about the file", b"wan0", b"lan0", b"client.example", b"look", bytes([10, 0, 0, 1])
    assert all(word in pathlib.Path("own.pcapng").read_bytes() for word in private)
    expected = rewritten([frame(), frame(dport=53), frame()])
    for path in *captures_in(pathlib.Path("kept")), "vendor.pcapng", "run.pcapng", "recall.pcapng":
        data = pathlib.Path(path).read_bytes()
        assert [packet.data for packet in parse(data)] == expected
        assert [word for word in (*private, b"vendor", b"kept") if word in data] == [], path


def test_an_anonymized_recording_has_no_real_address_in_its_notes_or_its_index():
    record(numbered(64), {"apply": [{"cutoff": {"packets": 1}}, ANONYMIZE], "forward": "history"})
    assert len(on_disk()) == 16 and {flow["src"] for flow in listed()} == set(mapped("10.0.0.1"))
    for path in FOLDER.iterdir():
        assert not re.search(rb"10\.0\.0\.1|0a000001|\x0a\x00\x00\x01\x0a|cutoff", path.read_bytes()), path


def test_recall_anonymizes_the_evidence_for_alerts_and_refuses_to_list():
    packets = numbered(160)
    record(packets)
    EVE.write_text(alert(40001))
    save()
    (real,) = SAVED.iterdir()
    save("--anonymize", KEY_FILE)
    (made,) = set(SAVED.iterdir()) - {real}
    assert read(made) == anonymized(packets[1::16]) and b"Evil" not in made.read_bytes()
    assert real.stem[-16:] not in made.name
    assert "excludes" in ringpipe("recall", FOLDER, "--list", "--anonymize", KEY_FILE, status=2).stderr


def test_check_warns_where_real_addresses_still_leave():
    def warnings(*more_rules, **settings):
        ports = {"in": {"read": "in.pcap"}, "out": {"write": "out.pcap"}}
        rules = [{"match": {"proto": "tcp"}, "apply": ANONYMIZE, "forward": "out"}, *more_rules]
        said = ringpipe("check", "-c", write_config({"ports": ports, "rules": rules} | settings)).stderr
        return "\n".join(line for line in said.splitlines() if "real addresses" in line)

    assert warnings() == warnings(flows={"capacity": 99}) == ""
    assert "the flow log" in warnings(flows={"log": "flows.json"})
    assert "IPFIX" in warnings(flows={"ipfix": "127.0.0.1:4739"})
    assert "the status page" in warnings(metrics={"listen": "127.0.0.1:0", "show_flows": True})
    assert 'rule "2" sends real addresses to port "out"' in warnings({"forward": "out"})


@pytest.mark.parametrize(
    "content, cause",
    [
        (None, "No such file"),
        (b"", "must hold 32 bytes"),
        (KEY[:31], "must hold 32 bytes"),
        (KEY.hex()[:62].encode() + b"\n", "must hold 32 bytes"),
        (KEY.hex()[:63].encode() + b"g", "must hold 32 bytes"),
        (bytes(32), "all zeros"),
        (b"0" * 64 + b"\n", "all zeros"),
    ],
)
def test_a_bad_key_is_refused_before_anything_is_written_and_is_not_shown(content, cause):
    record(numbered(1))
    KEY_FILE.unlink() if content is None else KEY_FILE.write_bytes(content)
    config = {"ports": {"in": {"read": str(IN)}}, "rules": {"apply": ANONYMIZE, "drop": True}}
    writers = ("run", "-r", IN), ("recall", FOLDER), ("capture",)
    for command in [
        *((*words, "--anonymize", KEY_FILE, "-w", OUT) for words in writers),
        ("check", "-c", write_config(config)),
        ("anonymize", "--key-file", KEY_FILE, "10.0.0.1"),
    ]:
        said = ringpipe(*command, status=2).stderr
        assert cause in said and "anon.key" in said and KEY.hex()[:8] not in said and not OUT.exists()


def test_a_slip_with_the_key_neither_shows_nor_loses_it_nor_passes_real_addresses():
    IN.write_bytes(pcap(numbered(1)))
    for key_file in KEY.hex(), "":
        assert KEY.hex()[:8] not in ringpipe("run", "-r", IN, "--anonymize", key_file, "-w", OUT, status=2).stderr
    ringpipe("run", "-r", IN, "--anonymize", KEY_FILE, "-w", KEY_FILE, status=2)
    assert "exists" in ringpipe("anonymize", "--key-file", KEY_FILE, "--new-key", status=1).stderr
    assert KEY_FILE.read_bytes() == KEY and not OUT.exists()


@pytest.mark.parametrize("first_byte", [0x45, 0x46, 0x60, 0x6C])
def test_a_pseudo_wires_mac_address_that_starts_like_ip_is_not_kept_wherever_the_frame_is_cut(first_byte):
    macs = bytes([first_byte, 0x11, 0, 0x30, 0x44, 0x55]), bytes.fromhex("0266778899aa")
    frames = [
        WRAPPERS["mpls without a control word"](b"".join(macs) + ethertype + frame(payload=bytes(90))[14:])
        for ethertype in (b"\x08\x00", b"\x12\x34")
    ]
    cut = [Packet(0, data[:length], len(data)) for data in frames for length in range(18, len(data) + 1)]
    out = anonymized(cut)
    assert len(out) == len(cut) and not any(mac[:4] in packet.data for packet in out for mac in macs)


def test_no_output_of_a_configuration_may_replace_the_key():
    ports = {"in": {"generate": {"count": 1}}, "out": {"write": str(KEY_FILE)}}
    rules = {"apply": {"anonymize": {"key_file": str(KEY_FILE)}}, "forward": "out"}
    before = KEY_FILE.read_bytes()
    assert "choose another" in ringpipe("run", "-c", write_config({"ports": ports, "rules": rules}), status=2).stderr
    assert KEY_FILE.read_bytes() == before


def test_a_key_may_be_hexadecimal_and_a_new_one_is_private_and_random():
    for text in KEY.hex(), f"0x{KEY.hex().upper()}\r\n":
        KEY_FILE.write_bytes(text.encode())
        assert mapped(*PUBLISHED) == list(PUBLISHED.values())
    answers = set()
    for _ in range(2):
        KEY_FILE.unlink()
        assert mapped("--new-key") == [] and stat.S_IMODE(KEY_FILE.stat().st_mode) == 0o600
        answers.update(mapped("2001:db8::1"))
    assert len(answers) == 2


def test_a_key_can_come_from_a_pipe():
    expected = anonymized(numbered(3))
    done = ringpipe("run", "-r", IN, "--anonymize", "/dev/stdin", "-w", "-", input=KEY)
    assert parse(done.stdout) == expected


def test_the_manuals_commands_work():
    KEY_FILE.unlink()
    pathlib.Path("trouble.pcap").write_bytes(pcap(timed([frame("10.1.2.3")])))
    steps = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/sharing.md").read_text(), re.DOTALL)
    output = tool("bash", "-ec", "".join(steps), env=os.environ | {"PATH": f"{BINARY.parent}:{os.environ['PATH']}"})
    assert output.split() == [tshark("vendor.pcapng", "ip.src")[0][0], "10.1.2.3"]
