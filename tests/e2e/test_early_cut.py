"""Frames that are cut off before they are copied leave the same packets, counts and records as those that are not."""
import pathlib
import random
import signal
import ssl
import struct

import pytest

from containers import conversations
from encrypted import noise, tls
from flows import ACK, Session, records
from harness import BINARY, until
from network import INLINE, from_tap, inline_hosts, offloaded, transfer
from packets import in_vxlan, read

MSS = 1400
# RX cuts early only with the parse stage of its own lcore.
APART = [{"stages": "rx"}, {"stages": ["parse", "tx"]}]
RECOMMENDED = ["decap", "strip_vlan", "dedup", {"cutoff": {"only": "encrypted", "bytes": "16KB", "then": "close"}}]


def whole(data):
    return bytes(10) + data


def tagged(data):
    """A frame behind its virtio header, on VLAN 5."""
    *fields, start, offset = struct.unpack("<BBHHHH", data[:10])
    return struct.pack("<BBHHHH", *fields, start + 4 * bool(start), offset) + data[10:22] + b"\x81\0\0\5" + data[22:]


def bulk(session, side, data, draw, repeats=True):
    """As super-frames and single packets, of which some come again: as they were, in pieces, or in a tunnel."""
    frames = []
    while data:
        size = draw.choice([1, MSS, MSS + 1, 7 * MSS, 45 * MSS - 3])
        part, data, first = data[:size], data[size:], session.next[side]
        plain = session.send(side, ACK, part)
        frames.append(offloaded(plain, MSS) if len(part) > MSS else draw.choice([whole, offloaded])(plain))
        again = draw.random() if repeats else 1
        if again < 0.2:
            frames.append(frames[-1])
        elif again < 0.4 and len(part) <= MSS:
            frames.append(whole(in_vxlan(plain)))
        elif again < 0.4 and ":" in session.ends[0]:
            session.next[side] = first
            frames += [whole(session.send(side, ACK, part[at : at + MSS])) for at in range(0, len(part), MSS)]
        frames.append(whole(session.send(1 - side)))
    return frames


def traffic():
    draw, (handshake, (request, answer)) = random.Random(1), tls(ssl.TLSVersion.TLSv1_3, 600_000)
    made = []
    for number in range(4):
        session = Session(number, ipv6=number % 2 == 1)
        frames = list(map(whole, session.handshake() + session.say([*handshake, request])))
        frames += bulk(session, *answer, draw, repeats=number < 2)
        if number >= 2:
            frames += bulk(session, 1, b"This is in the clear again. " * 4000, draw)
        # The five-tuple is used again at once, and that connection has a budget of its own.
        successor = Session(number, (5_000_000, 9_000_000), ipv6=number % 2 == 1)
        frames += map(whole, session.goodbye() * (number % 2) + successor.handshake())
        frames += bulk(successor, 0, noise(200_000), draw)
        made += map(tagged, frames) if number == 2 else frames
    return made


class Tap:
    def __init__(self, tapped, daemon, rules, **settings):
        self.host, source = tapped
        self.wire, self.offered = source.offloading_wire(), 0
        self.config = from_tap() | {"rules": rules, "flows": {"log": "flows.jsonl"}} | settings
        self.config["rings"] = {"when_full": "wait"}
        pathlib.Path("flows.jsonl").unlink(missing_ok=True)
        with self.host:
            self.running = daemon(self.config)

    def offer(self, frames, at_once=20):
        """Each batch waits in the kernel, so that frames of all kinds share a burst."""
        for first in range(0, len(frames), at_once):
            self.running.process.send_signal(signal.SIGSTOP)
            for data in frames[first : first + at_once]:
                self.wire.send(data)
                self.offered += 1
            self.running.process.send_signal(signal.SIGCONT)
            until(lambda: (status := self.running.status())["received"] == self.offered and not status["in_flight"])

    def stop(self):
        """What it has left, and the share of the frames that it copied."""
        summary = self.running.stop()
        counts = {key: summary[key] for key in ("received", "copied", "sent", "dropped", "rules", "parsed")}
        flows = sorted(str(record | {"start": 0, "end": 0}) for record in records())
        packets = [it.data for it in read(pathlib.Path("out.pcap"))]
        left = counts, summary["ports"]["in"]["received_bytes"], flows, packets
        return left, summary["rings"][0]["enqueued"] / summary["received"]


@pytest.mark.parametrize(
    "apply, before",
    [
        ([{"cutoff": "20KB"}], []),
        (["decap", {"dedup": "1h"}, {"cutoff": {"packets": 30, "each_way": True}}], []),
        ([{"dedup": "1h"}, {"cutoff": {"only": "encrypted", "bytes": "16KB"}}], []),
        ([{"dedup": "1h"} if it == "dedup" else it for it in RECOMMENDED], [{"filter": "udp port 53", "drop": True}]),
        ([{"cutoff": {"bytes": "20KB", "every": "1h"}}], [{"match": {"vlan": 5}, "forward": "out", "continue": True}]),
    ],
)
def test_packets_counts_and_records_are_those_of_the_long_way(tapped, daemon, apply, before):
    frames, results = traffic(), []
    rules = [rule | {"from": "in"} for rule in (*before, {"apply": apply, "forward": "out"})]
    for settings in {}, {"lcores": APART}:
        tap = Tap(tapped, daemon, rules, **settings)
        tap.offer(frames)
        results.append(tap.stop())
    (early, copied_early), (late, copied_late) = results
    for ours, theirs in zip(early, late):
        assert ours == theirs
    assert early[0]["dropped"]["cutoff"] > 500
    assert copied_early < 0.8 and copied_late == 1


@pytest.mark.parametrize("way", ["keep", "reload", "capture"])
def test_a_flow_that_is_taken_back_is_whole_from_then_on(tapped, daemon, processes, way):
    tap = Tap(tapped, daemon, {"from": "in", "apply": ["dedup", {"cutoff": "1KB"}], "forward": "out"})
    session, draw, rest = Session(), random.Random(2), noise(300_000)
    tap.offer(list(map(whole, session.handshake())) + bulk(session, 0, bytes(3_000_000), draw, repeats=False), 5)
    assert tap.running.status()["rings"][0]["enqueued"] < tap.offered / 2
    seen = pathlib.Path("out.pcap")
    if way == "keep":
        tap.running.command("keep", "tcp", "10.0.0.0:40000", "192.0.2.1:443")
    elif way == "reload":
        tap.running.configure(tap.config | {"rules": {"from": "in", "forward": "out"}})
        tap.running.command("reload")
    else:
        seen = pathlib.Path("dropped.pcapng")
        capture = processes.start(BINARY, "capture", "--socket", tap.running.socket, "--at", "drop", "-w", seen)
        until(lambda: seen.exists() and seen.stat().st_size)
    tap.offer(bulk(session, 0, rest, draw, repeats=False))
    tap.stop()
    if way == "capture":
        capture.wait(30)
    assert conversations(it.data for it in read(seen))[40000][0][1].endswith(rest)


def test_an_inline_link_keeps_its_super_frames_and_its_records_count_their_segments(namespace, daemon):
    middle, left, right = inline_hosts(namespace, ipv6=False)
    with middle:
        running = daemon(INLINE | {"flows": {"log": "flows.jsonl"}, "rings": {"when_full": "wait"}})
    transfer(left, right, "192.0.2.2", 20)
    with left:
        sent = dict(zip(*(line.split() for line in open("/proc/thread-self/net/snmp") if line.startswith("Tcp:"))))
    summary = running.stop()
    (record,) = records()
    segments = int(sent["OutSegs"]) + int(sent["RetransSegs"])
    assert record["src_packets"] == record["sent"]["right"] == pytest.approx(segments, abs=2)
    assert record["src_bytes"] >= 20_000_000 + 52 * segments - 200
    assert len(summary["lcores"]) == 1 and summary["copied"] == 0 and right.counters()["rx"]["packets"] < segments / 4
