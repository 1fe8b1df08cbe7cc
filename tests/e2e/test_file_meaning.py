"""Capture files keep what they mean: compression, link types, pcapng's other blocks, and time."""
import pathlib
import struct
import subprocess
import zlib

import pytest

from harness import BINARY, balanced_books, faults, job, ringpipe, tool, tshark, write_config
from packets import Packet, block, frame, numbered, parse, pcap, pcapng, read, timed
from wrappers import ppp, wlan

IN, OUT = pathlib.Path("in.pcap"), pathlib.Path("out.pcap")
COMPRESSORS = {"gz": "gzip", "zst": "zstd", "lz4": "lz4 -B4", "xz": "xz", "bz2": "bzip2"}


def through(command, data):
    return subprocess.run(command.split(), input=data, capture_output=True, check=True).stdout


def copy(data, *arguments, to=OUT, **options):
    IN.write_bytes(data)
    return ringpipe("run", "-r", IN, "-w", to, "--summary", "summary.json", *arguments, **options).stderr


def option(code, value, order="<"):
    return struct.pack(order + "HH", code, len(value)) + value + bytes(-len(value) % 4)


def interface(link, options=b"", order="<"):
    return block(1, struct.pack(order + "HHI", link, 0, 0) + options, order)


def packet(data, on=0, options=b"", order="<"):
    fields = struct.pack(order + "5I", on, 0, 1, len(data), len(data))
    return block(6, fields + data + bytes(-len(data) % 4) + options, order)


def section(options=b"", order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1) + options, order)


SECRET = b"CLIENT_RANDOM " + b"a" * 64 + b" " + b"b" * 96 + b"\n"


def annotated(order="<"):
    return b"".join(
        [
            section(option(1, b"about the file", order), order),
            interface(1, option(2, b"wan0", order), order),
            interface(1, option(2, b"lan0", order), order),
            block(10, struct.pack(order + "II", 0x544C534B, len(SECRET)) + SECRET, order),
            block(4, option(1, bytes([10, 0, 0, 1]) + b"client.example\0", order) + bytes(4), order),
            packet(frame(), 1, option(1, b"<b>look</b>", order) + option(2, struct.pack(order + "I", 2), order), order),
            packet(frame(dport=53), 0, option(1, b"dns", order), order),
            packet(frame(), 0, option(2, struct.pack(order + "I", 1), order), order),
        ]
    )


@pytest.mark.parametrize("suffix, command", COMPRESSORS.items())
def test_compression_is_read_by_content_and_written_by_name(suffix, command):
    packets = numbered(30_000)
    data = pcap(packets)
    copy(through(command, data[:99_999]) + through(command, data[99_999:]), to=f"out.pcapng.{suffix}")
    written = through(f"{command} -d", pathlib.Path(f"out.pcapng.{suffix}").read_bytes())
    assert written[:4] == section()[:4] and parse(written) == packets
    assert "cut off" in copy(through(command, data)[:-30], status=1)
    assert read(OUT) == packets[: len(read(OUT))]


@pytest.mark.parametrize("suffix, command", COMPRESSORS.items())
def test_each_rotated_or_empty_compressed_file_stands_alone(suffix, command):
    copy(pcap(timed([frame()] * 25, gap=10**9)), "-G", 10, to=f"out.pcap.{suffix}")
    files = sorted(pathlib.Path().glob("out*"))
    assert [file.name for file in files] == [f"out{number}.pcap.{suffix}" for number in (".000001", ".000002", "")]
    assert [len(parse(through(f"{command} -d", file.read_bytes()))) for file in files] == [10, 10, 5]
    copy(pcap(numbered(3)), "sctp", to=f"none.pcap.{suffix}")
    assert parse(through(f"{command} -d", pathlib.Path(f"none.pcap.{suffix}").read_bytes())) == []


def test_a_compressed_name_that_cannot_be_written_is_refused():
    assert ".zst" in copy(pcap(numbered(1)), to="out.pcap.zip", status=2)
    assert not pathlib.Path("out.pcap.zip").exists()


@pytest.mark.parametrize("command", COMPRESSORS.values())
def test_a_file_that_expands_without_end_is_streamed(command):
    member = through(command, pcap([Packet(1, bytes(65536), 65536)] * 128)[24:])
    IN.write_bytes(through(command, pcap([])) + member * 64)
    tool("prlimit", f"--data={400 << 20}", BINARY, "run", "-r", IN, "-w", OUT, "--summary", "summary.json", "tcp")
    assert balanced_books()["ports"]["in"]["received_bytes"] == 512 << 20


@pytest.mark.parametrize("order", "<>")
def test_pcapng_keeps_secrets_names_comments_interfaces_and_directions(order):
    log = copy(annotated(order), "not port 53", to="out.pcapng")
    fields = "frame.comment", "frame.interface_name", "frame.packet_flags_direction", "ip.src_host"
    resolve = ["-N", "n"]
    assert tshark("out.pcapng", *fields, options=resolve) == [
        ["<b>look</b>", "lan0", "0x00000002", "client.example"],
        ["", "wan0", "0x00000001", "client.example"],
    ]
    assert "about the file" in tool("capinfos", "-k", "out.pcapng")
    written = pathlib.Path("out.pcapng").read_bytes()
    assert block(10, struct.pack("<II", 0x544C534B, len(SECRET)) + SECRET) in written.partition(frame())[0]
    assert "lacks" not in log


def test_every_rotated_pcapng_has_the_secrets_and_its_interfaces():
    IN.write_bytes(annotated())
    ports = {"in": {"read": str(IN)}, "out": {"write": "out.pcapng", "rotate": {"size": 1}}}
    job({"ports": ports, "rules": {"forward": "out"}})
    files = sorted(pathlib.Path().glob("out*"))
    assert [tshark(file, "frame.interface_name") for file in files] == [[["lan0"]], [["wan0"]], [["wan0"]]]
    assert all(SECRET in file.read_bytes() for file in files)


def test_what_pcap_cannot_hold_is_said_once():
    (warning,) = [line for line in copy(annotated()).splitlines() if "lacks" in line]
    assert all(word in warning for word in ("secrets", "name", "comments", "interface", "direction"))
    assert "lacks" not in copy(pcapng(numbered(3)))


@pytest.mark.parametrize(
    "link, data",
    [
        (9, ppp(frame())),
        (9, ppp(frame())[2:]),
        (50, ppp(frame())),
        (104, b"\x0f\0" + frame()[12:]),
        (239, b"\2\0\0\0" + struct.pack("<HH", 4 + len(frame()) - 14, 9) + frame()[14:] + bytes(2)),
        (105, wlan(frame())),
        (127, bytes.fromhex("0000 0800 00000000") + wlan(frame())),
        (127, bytes.fromhex("0000 0900 02000000 10") + wlan(frame()) + b"fcs!"),
        (1 | 1 << 26 | 2 << 28, frame() + struct.pack("<I", zlib.crc32(frame()))),
    ],
    ids=["ppp", "bare ppp", "hdlc ppp", "cisco", "nflog", "802.11", "radiotap", "radiotap fcs", "declared fcs"],
)
def test_more_link_types_are_framed_as_ethernet(link, data):
    copy(pcap(timed([data]), link=link))
    assert [(p.data[12:], p.wire) for p in read(OUT)] == [(frame()[12:], len(frame()))]


def test_an_fcs_that_pcapng_declares_is_no_part_of_the_frame():
    by_packet = option(2, struct.pack("<I", 4 << 5))
    copy(
        section()
        + interface(1, option(13, b"\4"))
        + interface(1)
        + packet(frame() + b"fcs!")
        + packet(frame() + b"fcs!", 1, by_packet)
        + packet(frame(), 1)
    )
    assert [(p.data, p.wire) for p in read(OUT)] == [(frame(), len(frame()))] * 3


def test_what_cannot_be_framed_is_dropped_as_link_type_and_the_rest_go_on():
    beacon = b"\x80" + bytes(40)
    interfaces = interface(189) + interface(1) + interface(105)
    copy(section() + interfaces + packet(bytes(64)) * 200 + packet(frame(), 1) + packet(beacon, 2))
    assert [p.data for p in read(OUT)] == [frame()] and balanced_books()["dropped"] == {"link_type": 201}


@pytest.mark.parametrize("link", [113, 276])
@pytest.mark.parametrize("expression", ["inbound", "outbound and udp", "len <= 70", "greater 75", "ifindex 3"])
def test_a_filter_on_a_cooked_capture_means_what_it_does_in_tcpdump(link, expression):
    def cooked(number):
        kind, mac, data = [0, 4, 1][number % 3], bytes.fromhex("0200000000010000"), frame(payload=bytes(number))[14:]
        if link == 113:
            return struct.pack("!HHH", kind, 1, 6) + mac + b"\x08\0" + data
        return struct.pack("!HHIHBB", 0x0800, 0, 2 + number % 2, 1, kind, 6) + mac + data

    IN.write_bytes(pcap(timed(map(cooked, range(48))), link=link))
    theirs = subprocess.run(["tcpdump", "--nano", "-r", "-", "-w", "-", expression], input=IN.read_bytes(), stdout=-1)
    ringpipe("run", "-r", IN, "-w", OUT, expression, status=2 if theirs.returncode else 0)
    if theirs.returncode == 0:
        assert 0 < len(read(OUT)) < 48 and [p.time for p in read(OUT)] == [p.time for p in parse(theirs.stdout)]


def test_an_archive_is_one_input_in_order_of_time():
    packets = numbered(3000)
    for number in range(300):
        part = packets[number * 10 :][:10] if number > 1 else packets[number:20:2]
        pathlib.Path(f"part{number}.pcap").write_bytes(through("gzip", pcapng(part)) if number % 100 else pcap(part))
    few_descriptors = ["prlimit", "--nofile=128"]
    ringpipe("run", "-r", "part*.pcap", "-w", OUT, prefix=few_descriptors)
    assert read(OUT) == packets
    for arguments in ("-r", "part1.pcap", "-r", "part0.pcap"), ("-r", "part1.pcap", "part0.pcap", "udp"):
        ringpipe("run", "-w", OUT, *arguments)
        assert read(OUT) == packets[:20]
    ports = {"in": {"read": ["part2.pcap", "part[01].pcap"]}, "out": {"write": str(OUT)}}
    job({"ports": ports, "rules": {"forward": "out"}})
    assert read(OUT) == packets[:30]
    assert "none*.pcap" in ringpipe("run", "-r", "none*.pcap", "-w", OUT, status=1).stderr
    assert "also the input" in ringpipe("run", "-r", "part*.pcap", "-w", "part7.pcap", status=2).stderr


@pytest.mark.parametrize("addresses", [("10.0.0.1", "10.0.0.2"), ("2001:db8::1", "2001:db8::2")], ids=["4", "6"])
def test_merged_tcp_segments_are_cut_to_fit_the_link(namespace, addresses):
    host, far = namespace(), namespace()
    host.connect("out0", far)
    payload = bytes(range(250)) * 40
    IN.write_bytes(pcap(timed([frame(*addresses, payload=payload, tcp=True)])))
    ports = {"in": {"read": str(IN)}, "out": {"interface": "out0"}}
    config = write_config({"ports": ports, "rules": {"forward": "out"}})
    wire = far.wire()
    with host:
        ringpipe("run", "-c", config)
    OUT.write_bytes(pcap(timed(wire.frames())))
    segments = tshark(OUT, "tcp.seq_raw", "tcp.payload")
    assert len(segments) == 7 and max(map(len, wire.frames())) == 1514 and not faults(OUT)
    assert b"".join(bytes.fromhex(data) for _, data in segments) == payload
    assert all(payload[int(sequence) - 1 :].startswith(bytes.fromhex(data)) for sequence, data in segments)
