"""The traffic and rules that the benchmarks use, all from fixed seeds."""
import functools
import ipaddress
import pathlib
import random
import re
import struct

import link_traffic
from harness import PUBLIC_CAPTURES, ringpipe, tool
from packets import frame, in_vxlan, parse, pcap, timed

FLOWS = 1000
TRAFFIC = "60-byte", "mixed"
REAL = "tunnel-heavy" if PUBLIC_CAPTURES else "generated mix (no public captures found)"
LINK = "link-like" if link_traffic.ORDINARY else "generated mix (no ordinary captures found)"


def five_tuples(count, mixed):
    """Source, destination, ports, and whether it is TCP. A third of mixed flows are IPv6."""
    draw = random.Random(1)
    for _ in range(count):
        base, bits = (0x20010DB8 << 96, 64) if mixed and draw.random() < 1 / 3 else (10 << 24, 24)
        ends = [str(ipaddress.ip_address(base + draw.getrandbits(bits))) for _ in range(2)]
        yield *ends, draw.randrange(10000, 65536), draw.randrange(1, 1024), draw.random() < 0.6


def real_frames():
    """Of each public capture, the first 100 Ethernet frames of up to 1,600 bytes, shuffled."""
    made = []
    for capture in PUBLIC_CAPTURES:
        if tool("capinfos", "-TrE", capture, check=False).split()[-1:] == ["ether"]:
            packets = parse(ringpipe("run", "-r", capture, "-w", "-", status=None).stdout or pcap([]))
            made += [packet.data for packet in packets if 14 <= len(packet.data) <= 1600][:100]
    random.Random(5).shuffle(made)
    return made


def with_stray_fragments(made):
    """One in a hundred becomes a later fragment whose first never comes."""
    stray = [bytearray(frame(payload=bytes(26))) for _ in made[::100]]
    for number, data in enumerate(stray):
        struct.pack_into("!HH", data, 18, number, 185)
    return [bytes(stray[i // 100]) if i % 100 == 0 else data for i, data in enumerate(made)]


@functools.cache
def frames(traffic):
    """A packet of each flow. Mixed: IMIX sizes, a quarter tagged, a tenth VXLAN."""
    if traffic == REAL:
        return real_frames() or frames("mixed")
    if traffic == LINK:
        return link_traffic.loop_frames() or frames("mixed")
    if traffic.endswith(" with strays"):
        return with_stray_fragments(frames(traffic.removesuffix(" with strays")))
    draw, made = random.Random(2), []
    for src, dst, sport, dport, tcp in five_tuples(FLOWS, traffic == "mixed"):
        make = functools.partial(frame, src, dst, sport, dport, tcp=tcp)
        size, tags, wrapped = 60, [], False
        if traffic == "mixed":
            size, wrapped = draw.choices([60, 590, 1514], [7, 4, 1])[0], draw.random() < 0.1
            tags = draw.choices([[], [(0x8100, 5)], [(0x88A8, 6), (0x8100, 5)]], [15, 4, 1])[0]
        payload = draw.randbytes(max(size - len(make(payload=b"", tags=tags)) - 50 * wrapped, 6))
        made.append(
            in_vxlan(make(payload=payload), src=src, dst=dst, sport=sport, tags=tags)
            if wrapped
            else make(payload=payload, tags=tags)
        )
    return made


def loop_file(traffic):
    path = pathlib.Path(f"{'-'.join(re.findall(r'[a-z0-9]+', traffic))}.pcap")
    if not path.exists():
        path.write_bytes(pcap(timed(frames(traffic))))
    return path


def long_file(traffic, count):
    """10,000 packets a second, all different but for every fifth, which repeats the one before."""
    path = pathlib.Path(f"{traffic}-{count}.pcap")
    if not path.exists():
        with path.open("wb") as file:
            file.write(pcap([], nano=False))
            for number in range(count):
                original = number - (number % 5 == 4)
                data = frames(traffic)[original % FLOWS]
                file.write(
                    struct.pack("<4I", 1 + number // 10_000, number % 10_000 * 100, len(data), len(data))
                    + data[:-4]
                    + struct.pack("<I", original)
                )
    return path


def rules(count, mixed):
    return [
        {
            "match": {"src": src, "dst": dst, "src_port": sport, "dst_port": dport, "proto": "tcp" if tcp else "udp"},
            "forward": "out",
        }
        for src, dst, sport, dport, tcp in five_tuples(count, mixed)
    ]


def firewall_rules(count):
    """Rules of many shapes, with nested prefixes and ranges: the hard case for a classifier."""
    draw = random.Random(3)

    def prefix():
        return str(ipaddress.ip_network((draw.getrandbits(32), draw.choice([8, 16, 20, 24, 24, 32])), strict=False))

    def ports():
        low = draw.randrange(60000)
        return draw.choice([low, low, f"{low}-{low + draw.randrange(2000)}", "1024-65535"])

    keys = {
        "src": prefix,
        "dst": prefix,
        "host": prefix,
        "src_port": ports,
        "dst_port": ports,
        "port": ports,
        "proto": lambda: draw.choice(["tcp", "udp"]),
    }
    shapes = ["src", "dst", "host", "src dst", "dst dst_port proto", "host port", "src dst src_port dst_port proto"]
    return [
        {"match": {key: keys[key]() for key in draw.choice(shapes).split()}, "forward": "out"} for _ in range(count)
    ]


def address_list(count):
    path, draw = pathlib.Path(f"list-{count}.txt"), random.Random(4)
    if not path.exists():
        path.write_text(
            "".join(f"{ipaddress.ip_address(draw.getrandbits(128 if i % 10 == 0 else 32))}\n" for i in range(count))
        )
    return [{"match": {"src": {"file": str(path)}}, "drop": True}]
