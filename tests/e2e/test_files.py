"""Capture files in and out."""
import gzip
import os
import pathlib
import pty
import subprocess
import time

import pytest

from harness import BINARY, balanced_books, faults, job, ringpipe, tshark, until, write_config
from packets import Packet, block, frame, generated, numbered, parse, pcap, pcapng, read, timed

IN, OUT = pathlib.Path("in.pcap"), pathlib.Path("out.pcap")
SAMPLE = [*numbered(50), Packet(2**31 * 10**9 + 999_999_999, frame()[:40], 1500), Packet(5, b"", 0)]
COPY = {"ports": {"in": {"read": "in.pcap"}, "out": {"write": "out.pcap"}}, "rules": {"forward": "out"}}


def copy(data, *arguments, **options):
    IN.write_bytes(data)
    done = ringpipe("run", "-r", IN, "-w", OUT, "--summary", "summary.json", *arguments, **options)
    return done.stderr


def with_ports(**changes):
    return COPY | {"ports": {name: port | changes.get(name, {}) for name, port in COPY["ports"].items()}}


@pytest.mark.parametrize(
    "data",
    [
        pcap(SAMPLE),
        pcap(SAMPLE, ">"),
        pcapng(SAMPLE),
        pcapng(SAMPLE, ">"),
        gzip.compress(pcapng(SAMPLE)),
        pcapng(SAMPLE[:9]) + block(10, bytes(3 << 20)) + pcapng(SAMPLE[9:], ">"),
        gzip.compress(pcap(SAMPLE)[:99]) + gzip.compress(pcap(SAMPLE)[99:]) + bytes(512),
    ],
    ids=["pcap", "big-endian", "pcapng", "big-endian pcapng", "gzip", "sections", "gzip members"],
)
def test_every_format_gives_the_same_packets(data):
    copy(data)
    assert read(OUT) == SAMPLE


@pytest.mark.parametrize(
    "data",
    [lambda p: pcap(p, ">", nano=False), lambda p: pcapng(p, resolution=3), lambda p: pcapng(p, resolution=128 + 10)],
)
def test_coarser_clocks_are_scaled(data):
    packets = timed([frame()] * 3, gap=125_000_000)
    copy(data(packets))
    assert read(OUT) == packets


@pytest.mark.parametrize("name", ["out.pcap", "out.pcapng"])
def test_frames_up_to_the_limit_pass_whole(name):
    packets = timed([os.urandom(size) for size in (1, 2047, 2048, 2049, 65536, 262143)] + [bytes(262144)] * 70)
    IN.write_bytes(pcap(packets))
    ringpipe("run", "-r", IN, "-w", name)
    assert read(pathlib.Path(name)) == packets
    assert tshark(name, "frame.cap_len") == [[str(p.wire)] for p in packets]


def test_pipes_and_odd_names_work():
    assert parse(ringpipe("run", "-r", "-", "-w", "-", input=gzip.compress(pcap(SAMPLE))).stdout) == SAMPLE
    odd = pathlib.Path(os.fsdecode(b"a, b=${X} \xe9\n#.txt"))
    odd.write_bytes(pcap(SAMPLE))
    ringpipe("run", "-r", odd, "-w", OUT)
    assert read(OUT) == SAMPLE


@pytest.mark.parametrize(
    "link, header",
    [
        (113, bytes.fromhex("0000000100060200000000010000") + b"\x08\x00"),
        (101, b""),
        (228, b""),
        (276, b"\x08\x00" + bytes.fromhex("000000000002000100060200000000010000")),
        (0, b"\2\0\0\0"),
        (108, b"\0\0\0\2"),
    ],
)
def test_other_link_types_are_reframed_with_one_log_line(link, header):
    log = copy(pcap(timed([header + frame()[14:]] * 3), link=link))
    assert [(p.data[12:], p.wire) for p in read(OUT)] == [(frame()[12:], len(frame()))] * 3
    assert log.count("reframing") == 1


@pytest.mark.parametrize(
    "data, cause",
    [
        (pcap(SAMPLE, link=187), "BLUETOOTH_HCI_H4"),
        (pcapng(SAMPLE, link=189), "USB_LINUX"),
        (b"", "empty"),
        (b"hello, world" * 9, "not a pcap"),
        (pcap(timed([bytes(262145)])), "limit of 262144"),
    ],
    ids=range(5),
)
@pytest.mark.parametrize("piped", [False, True])
def test_a_file_that_cannot_be_read_is_named_and_leaves_the_output_alone(data, cause, piped):
    OUT.write_text("precious")
    IN.write_bytes(data)
    assert cause in ringpipe("run", "-r", "-" if piped else IN, "-w", OUT, input=data, status=1).stderr
    assert OUT.read_text() == "precious"


@pytest.mark.parametrize("write", [pcap, pcapng, lambda p: gzip.compress(pcap(p), 0)[:-8]])
@pytest.mark.parametrize("missing", [5, 70])
def test_a_cut_off_file_delivers_its_whole_packets_and_fails(write, missing):
    assert "cut off" in copy(write(numbered(200))[:-missing], status=1)
    assert read(OUT) == numbered(199)
    assert balanced_books()["sent"] == 199


def test_a_full_disk_is_an_error_and_only_whole_packets_count_as_sent():
    assert "File too large" in copy(pcap(numbered(20_000)), prefix=["prlimit", "--fsize=500000"], status=1)
    summary = balanced_books()
    assert read(OUT) == numbered((500_000 - 24) // 76) and summary["sent"] == len(read(OUT))
    assert summary["dropped"]["tx_error"] > 0


def test_a_failed_output_costs_the_others_nothing():
    IN.write_bytes(pcap(SAMPLE))
    summary = job(
        {"ports": COPY["ports"] | {"full": {"write": "/dev/full"}}, "rules": {"forward": ["full", "out"]}}, status=1
    )
    assert read(OUT) == SAMPLE and summary["dropped"] == {"tx_error": len(SAMPLE)}


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_output_that_is_an_input_is_refused(link):
    IN.write_bytes(pcap(SAMPLE))
    if link:
        link(IN, OUT)
    assert "also the input" in ringpipe("run", "-r", IN, "-w", OUT if link else "./in.pcap", status=2).stderr
    with IN.open() as standard_input:
        ringpipe("run", "-r", "-", "-w", IN, stdin=standard_input, status=2)
    ringpipe("run", "-r", IN, "-w", "other.pcap", "--summary", IN, status=2)
    assert read(IN) == SAMPLE


def test_a_failed_start_leaves_outputs_as_they_were():
    IN.write_bytes(pcap(SAMPLE))
    OUT.write_text("precious")
    ports = COPY["ports"] | {"new": {"write": "new.pcap"}, "bad": {"write": "no/such.pcap"}}
    log = ringpipe(
        "run", "-c", write_config({"ports": ports, "rules": {"forward": ["out", "new", "bad"]}}), status=1
    ).stderr
    assert 'port "bad": cannot write "no/such.pcap": No such file' in log
    assert OUT.read_text() == "precious" and not os.path.exists("new.pcap")


def test_a_file_job_overwrites_even_with_nothing_to_write():
    OUT.write_bytes(pcap(SAMPLE))
    copy(pcap(SAMPLE), "sctp")
    assert read(OUT) == [] and not list(pathlib.Path().glob("out.0*"))


def test_several_files_are_merged_by_time():
    packets = numbered(300)
    for name, part in ("a", packets[::2]), ("b", packets[1::2]):
        pathlib.Path(name).write_bytes(pcap(part))
    job({"ports": {"a": {"read": "a"}, "b": {"read": "b"}, "out": {"write": "out.pcap"}}, "rules": {"forward": "out"}})
    assert read(OUT) == packets


def test_slice_keeps_the_wire_length():
    IN.write_bytes(pcap(SAMPLE))
    job(COPY | {"rules": {"apply": {"slice": 20}, "forward": "out"}})
    assert read(OUT) == [p._replace(data=p.data[:20]) for p in SAMPLE]


def test_rotation_by_size_keeps_the_newest_files():
    IN.write_bytes(pcap(numbered(1000)))
    job(with_ports(out={"rotate": {"size": 24 + 100 * 76, "keep": 3}}))
    files = sorted(pathlib.Path().glob("out*"))
    assert [file.name for file in files] == ["out.000008.pcap", "out.000009.pcap", "out.pcap"]
    assert sum(map(read, files), []) == numbered(1000)[700:]


def test_rotation_by_time_follows_the_packets():
    IN.write_bytes(pcap(timed([frame()] * 25, gap=10**9)))
    job(with_ports(out={"rotate": {"seconds": 10}}))
    assert [len(read(file)) for file in sorted(pathlib.Path().glob("out*"))] == [10, 10, 5]


def test_a_loop_repeats_the_file_with_time_going_forward():
    IN.write_bytes(gzip.compress(pcap(numbered(10))))
    job(with_ports(**{"in": {"loop": 3}}))
    assert [p.data for p in read(OUT)] == [p.data for p in numbered(10)] * 3
    assert all(a.time < b.time for a, b in zip(read(OUT), read(OUT)[1:]))


def test_a_paced_replay_sends_no_packet_before_its_time():
    IN.write_bytes(pcap(timed([frame()] * 3, gap=3600 * 10**9)))
    assert job(with_ports(**{"in": {"speed": 1}}), "--duration", 0.3)["sent"] == 1
    summary = job(with_ports(**{"in": {"speed": 36000}}))
    assert summary["sent"] == 3 and summary["seconds"] >= 0.2


def test_a_long_job_shows_progress_on_a_terminal(processes):
    IN.write_bytes(pcap(timed([frame()] * 3, gap=10**9)))
    screen, terminal = pty.openpty()
    processes.start(BINARY, "run", "-c", write_config(with_ports(**{"in": {"speed": 1}})), stderr=terminal).wait(30)
    assert b"%  2 packets" in os.read(screen, 9999)


def test_a_silent_pipe_neither_holds_packets_back_nor_blocks_a_signal(processes):
    process = processes.start(BINARY, "run", "-r", "-", "-w", OUT, stdin=subprocess.PIPE)
    for byte in pcap(SAMPLE[:2]):
        os.write(process.stdin.fileno(), bytes([byte]))
        time.sleep(0.001)
    until(lambda: OUT.exists() and OUT.stat().st_size == len(pcap(SAMPLE[:2])))
    process.terminate()
    assert process.wait(30) == 0


@pytest.mark.parametrize("size", [60, 200, "imix"])
def test_generated_traffic_is_valid_varied_and_two_way(size):
    job(
        {
            "ports": {"in": {"generate": {"flows": 100, "count": 600, "size": size}}, "out": {"write": "out.pcap"}},
            "rules": {"forward": "out"},
            "rings": {"when_full": "wait"},
        }
    )
    assert not faults(OUT)
    assert len({generated(p.data)[0] for p in read(OUT)}) == 100
    rows = tshark(
        OUT, "frame.protocols", "ip.src", "ipv6.src", "tcp.srcport", "udp.srcport", "tcp.dstport", "udp.dstport"
    )
    assert len(set(map(tuple, rows))) > 190
    assert len({row[0].removesuffix(":data") for row in rows}) == (1 if size == 60 else 4)
