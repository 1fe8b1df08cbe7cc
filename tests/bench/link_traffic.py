"""A busy link's traffic, made of many clones of ordinary captures, each under addresses of its own."""
import heapq
import itertools
import pathlib
import random
import struct

from harness import CAPTURES, ringpipe
from packets import Packet, parse, pcap

ORDINARY = sorted((CAPTURES.parent / "traffic").resolve().glob("*.pcap*"))
SECOND = 10**9
START = 1_700_000_000 * SECOND
LONGEST_PAUSE = 10 * SECOND
# By ethertype: where the source and the destination start, their size, and the first byte of a group address.
ADDRESSES = {b"\x08\x00": ((26, 30), 4, 224), b"\x86\xdd": ((22, 38), 16, 255)}


def from_time_zero(capture):
    """Some captures join recordings that are years apart, which would time every other flow out at once."""
    packets = parse(ringpipe("run", "-r", capture, "-w", "-").stdout)
    pauses = (min(max(b.time - a.time, 0), LONGEST_PAUSE) for a, b in zip(packets, packets[1:]))
    return [packet._replace(time=time) for packet, time in zip(packets, itertools.accumulate(pauses, initial=0))]


def readdressed(frame, shift):
    """Takes from one word of an address what it adds to the next, so that every checksum stays right."""
    if frame[12:14] not in ADDRESSES:
        return frame
    starts, size, first_of_groups = ADDRESSES[frame[12:14]]
    data = bytearray(frame)
    for start in starts:
        if data[start] < first_of_groups:
            high, low = struct.unpack_from("!HH", data, start + size - 4)
            struct.pack_into("!HH", data, start + size - 4, (high + shift) % 0xFFFF, (low - shift) % 0xFFFF)
    return bytes(data)


def clone(packets, number):
    start = START + number * SECOND // 10
    return (Packet(start + packet.time, readdressed(packet.data, number), packet.wire) for packet in packets)


def write(name, captures, clones, first=0):
    originals = [from_time_zero(capture) for capture in captures]
    merged = heapq.merge(*(clone(packets, number) for number, packets in enumerate(originals * clones, first)))
    pathlib.Path(name).write_bytes(pcap(merged))


def loop_frames(clones=2):
    """For a replay from memory: each clone's frames that fit a buffer, in their order, dealt at random among all."""
    originals = [[it.data for it in from_time_zero(capture) if len(it.data) <= 1600] for capture in ORDINARY] * clones
    turns = [number for number, frames in enumerate(originals) for _ in frames]
    random.Random(6).shuffle(turns)
    remaining = list(map(iter, originals))
    return [readdressed(next(remaining[number]), number) for number in turns]
