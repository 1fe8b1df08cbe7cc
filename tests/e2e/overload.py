"""Heavy-tailed TCP, replayed at a multiple of what its sensor takes. The tests and the benchmark of `shed` share it."""
import collections
import pathlib
import random
import struct

from flows import ACK, FIN, SYN, Connection
from harness import free_port, until
from packets import pcap, timed
from sensors import Sensor, local

SIZE = 1200


def heavy_tailed(count, seed=1):
    """Frames of 100 flows at a time, with Pareto lengths. Returns them, and each flow's length."""
    dice, frames, lengths, live = random.Random(seed), [], [], []
    while len(frames) < count or live:
        while len(live) < 100 and len(frames) < count:
            lengths.append(min(int(10 * dice.paretovariate(1.1)), count // 10))
            live.append([len(lengths) - 1, 0, bytearray(Connection(len(lengths) - 1).up(payload=bytes(SIZE - 54)))])
        flow = live[slot := dice.randrange(len(live))]
        number, index, data = flow
        flow[1] += 1
        data[47] = SYN if index == 0 else FIN | ACK if flow[1] == lengths[number] else ACK
        struct.pack_into("!II", data, 54, number, index)
        frames.append(bytes(data))
        if flow[1] == lengths[number]:
            del live[slot]
    return frames, lengths


def replay(daemon, frames, when_full, load, rate=15_000):
    """The indices that the sensor got of each flow, and the summary. An archive gets everything too."""
    port = free_port()
    # The first packet is a while before the rest, for the sensor to connect.
    packets = timed([bytes(60)], start=0) + timed(frames, start=10**9, gap=10**9 // rate)
    pathlib.Path("in.pcap").write_bytes(pcap(packets))
    ports = {
        "in": {"read": "in.pcap", "speed": 1},
        "sensor": {"pcap_server": local(port)},
        "archive": {"discard": True},
    }
    rules = {"match": {"proto": "tcp"}, "forward": ["sensor", "archive"]}
    running = daemon(
        {"ports": ports, "rules": rules, "flows": {"log": "flows.jsonl"}, "rings": {"when_full": when_full}}
    )
    sensor = Sensor(port, rate=rate * (SIZE + 16) / load)
    until(lambda: running.process.poll() is not None, 120)
    got = collections.defaultdict(list)
    for packet in sensor.packets():
        number, index = struct.unpack_from("!II", packet.data, 54)
        got[number].append(index)
    has_lost = sum(map(len, got.values())) != len(frames)
    return got, running.stop(status=int(has_lost), how=None)


def share_of_whole_openings(got, lengths):
    return sum(got[number][:10] == list(range(10)) for number in range(len(lengths))) / len(lengths)
