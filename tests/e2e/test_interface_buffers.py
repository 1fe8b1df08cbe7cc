"""What the kernel's ring holds for an `interface` port, and what that costs."""
import contextlib
import os
import pathlib
import re
import signal
import sys
import time

import pytest

from harness import ringpipe, until
from network import DISCARD, INLINE, from_tap, inline_hosts, offloaded, transfer
from packets import frame, read

OUT = pathlib.Path("out.pcap")


@contextlib.contextmanager
def paused(running):
    running.process.send_signal(signal.SIGSTOP)
    os.waitpid(running.process.pid, os.WUNTRACED)
    yield
    running.process.send_signal(signal.SIGCONT)


def test_a_paused_reader_finds_100000_small_packets_in_order(tapped, daemon):
    host, source = tapped
    with host:
        running = daemon(from_tap())
    frames = [frame(payload=bytes(10))[:42] + number.to_bytes(18, "big") for number in range(1000)] * 100
    wire = source.wire()
    with paused(running):
        for start in range(0, len(frames), 1000):
            wire.send(frames[start : start + 1000])
            time.sleep(0.003)  # a ring whose blocks close on a short timer would be spent by now
    assert running.stop()["ports"]["in"]["missed"] == 0
    assert [p.data for p in read(OUT)] == frames


@pytest.mark.parametrize("count", [16, 300])
def test_buffer_n_holds_n_super_frames_wherever_the_reader_is(tapped, daemon, count):
    host, source = tapped
    with host:
        running = daemon(from_tap(DISCARD, buffer=count))
    wire, largest = source.offloading_wire(), offloaded(frame(tcp=True, payload=bytes(65_480)), 1448)
    for _ in range(14):
        wire.send(largest)
    until(lambda: running.port("in")["received"] == 14)
    with paused(running):
        for _ in range(count):
            wire.send(largest)
    assert running.stop()["ports"]["in"]["received_bytes"] == (14 + count) * 65_534


def test_what_overflows_a_buffer_given_as_a_size_is_missed_and_logged(tapped, daemon):
    host, source = tapped
    with host:
        running = daemon(from_tap(DISCARD, buffer="4MiB"))
    with paused(running):
        source.wire().send([frame(payload=bytes(958))] * 5000)
    until(lambda: running.port("in")["missed"])
    summary = running.stop()
    assert 3500 < summary["received"] == 5000 - summary["ports"]["in"]["missed"] < 4200
    assert 'port "in": missed packets' in running.log and summary["ports"]["in"]["reopens"] == 0


SENDER = """
import socket, sys
wire, sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW), int(sys.argv[1])
wire.bind(("eth0", 0))
for number in range(20_000):
    wire.send(bytes(12) + b"\\x88\\xb5" + bytes([sender, *number.to_bytes(2, "big")]) * (16 + number * 7 % 200))
"""


def test_frames_that_two_cpus_are_still_writing_are_never_read_torn(tapped, daemon, processes):
    host, source = tapped
    with host:
        running = daemon(from_tap(buffer="8MiB") | {"idle": "spin", "rings": {"when_full": "wait"}})
    with source:
        senders = [processes.start(sys.executable, "-c", SENDER, sender) for sender in (0, 1)]
    assert [sender.wait(600) for sender in senders] == [0, 0]
    summary, packets = running.stop(), read(OUT)
    assert len(packets) == 40_000 - summary["ports"]["in"]["missed"] > 20_000
    for packet in packets:
        assert packet.data[14:] == packet.data[14:17] * (16 + int.from_bytes(packet.data[15:17], "big") * 7 % 200)
        assert abs(packet.time - packets[0].time) < 600e9
    assert len({packet.data for packet in packets}) == len(packets)


def test_big_tcp_arrives_whole(namespace, daemon):
    middle, left, right = inline_hosts(namespace)
    left.ip("link set eth0 gso_max_size 185000")
    left.run("sysctl", "net.ipv4.tcp_min_tso_segs=120")  # or a slow machine would not make them big
    with middle:
        running = daemon(INLINE)
    big = middle.wire("left")
    transfer(left, right, "2001:db8::2", 20)
    assert max(map(len, big.frames())) > 66_000, "the sender made BIG TCP frames"
    assert "too_big" not in running.stop()["dropped"]


@pytest.mark.parametrize("queues, buffer", [(1, "32MiB"), (2, 1000)])
def test_check_prints_the_memory_that_a_busy_run_takes(tapped, daemon, queues, buffer):
    host, source = tapped
    os.mkfifo(OUT)
    config = from_tap(queues=queues, buffer=buffer) | {"rules": {"from": "in", "apply": "dedup", "forward": "out"}}
    with host:
        running = daemon(config)
    promised = int(re.search(r"memory: (\d+) MiB", ringpipe("check", "-c", "daemon.yaml").stdout.decode())[1])
    wire, data = source.wire(), frame(payload=bytes(1400))
    while "ring_full" not in running.status()["dropped"]:
        wire.send(data[:34] + os.urandom(2) + data[36:-8] + os.urandom(8) for _ in range(2000))
    assert 0.8 * promised < running.resident_mebibytes() <= promised
