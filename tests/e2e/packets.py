"""Frames and capture files, made and read without ringpipe's help."""
import collections
import ipaddress
import struct

Packet = collections.namedtuple("Packet", "time data wire")  # nanoseconds, bytes, length


def checksum(data):
    data += b"\0" * (len(data) % 2)
    return 0xFFFF - (int.from_bytes(data, "big") % 0xFFFF or 0xFFFF)


def frame(
    src="10.0.0.1",
    dst="10.0.0.2",
    sport=40000,
    dport=31000,
    payload=b"x" * 18,
    tags=(),
    tcp=False,
    ttl=64,
    flags=0x18,
    sequence=1,
    acknowledgement=1,
):
    """UDP or TCP over either IP, with valid checksums. A tag is (ethertype, id)."""
    addresses = ipaddress.ip_address(src).packed + ipaddress.ip_address(dst).packed
    if tcp:
        numbers = sequence % 2**32, acknowledgement % 2**32
        protocol, at, body = 6, 16, struct.pack("!HHIIHHI", sport, dport, *numbers, 0x5000 | flags, 512, 0)
    else:
        protocol, at, body = 17, 6, struct.pack("!HHHH", sport, dport, 8 + len(payload), 0)
    body += payload
    check = checksum(addresses + struct.pack("!HH", protocol, len(body)) + body) or 0xFFFF
    body = body[:at] + struct.pack("!H", check) + body[at + 2 :]
    if len(addresses) == 8:
        header = struct.pack("!HHIBB", 0x4500, 20 + len(body), 0x4000, ttl, protocol)
        header = b"\x08\x00" + header + struct.pack("!H", checksum(header + addresses))
    else:
        header = struct.pack("!HIHBB", 0x86DD, 6 << 28, len(body), protocol, ttl)
    link = bytes.fromhex("020000000002020000000001") + b"".join(struct.pack("!HH", *t) for t in tags)
    return link + header + addresses + body


def in_vxlan(inner, vni=7, **outer):
    return frame(dport=4789, payload=struct.pack("!II", 8 << 24, vni << 8) + inner, **outer)


def timed(frames, start=1_700_000_000 * 10**9, gap=1001):
    return [Packet(start + i * gap, data, len(data)) for i, data in enumerate(frames)]


def numbered(count, size=18, flows=16):
    return timed([frame(sport=40000 + i % flows, payload=i.to_bytes(8, "big").ljust(size, b".")) for i in range(count)])


def pcap(packets, order="<", nano=True, link=1):
    head = struct.pack(order + "IHHiIII", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, 0, 0, 262144, link)
    return head + b"".join(
        struct.pack(order + "IIII", p.time // 10**9, p.time % 10**9 // (1 if nano else 1000), len(p.data), p.wire)
        + p.data
        for p in packets
    )


def block(kind, body, order="<"):
    body += b"\0" * (-len(body) % 4)
    length = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + length + body + length


def pcapng(packets, order="<", resolution=9, link=1):
    ticks = 2 ** (resolution - 128) if resolution >= 128 else 10**resolution
    return b"".join(
        [
            block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order),
            block(1, struct.pack(order + "HHIHHB3xI", link, 0, 0, 9, 1, resolution, 0), order),
            *(
                block(
                    6,
                    struct.pack(order + "5I", 0, *divmod(p.time * ticks // 10**9, 2**32), len(p.data), p.wire)
                    + p.data,
                    order,
                )
                for p in packets
            ),
        ]
    )


def parse(data):
    """The packets of a file that ringpipe wrote. A partial record is an error."""
    is_pcapng = data[:4] == b"\x0a\x0d\x0d\x0a"
    assert is_pcapng or data[:4] == b"\x4d\x3c\xb2\xa1"
    packets, at = [], 0 if is_pcapng else 24
    while at < len(data):
        if is_pcapng:
            kind, size = struct.unpack_from("<II", data, at)
            if kind == 6:
                high, low, length, wire = struct.unpack_from("<4I", data, at + 12)
                packets.append(Packet(high << 32 | low, data[at + 28 : at + 28 + length], wire))
        else:
            seconds, nanoseconds, length, wire = struct.unpack_from("<4I", data, at)
            size = 16 + length
            packets.append(Packet(seconds * 10**9 + nanoseconds, data[at + 16 : at + size], wire))
        at += size
    assert at == len(data), "the file ends inside a record"
    return packets


def read(path):
    return parse(path.read_bytes())


def generated(data):
    """The flow, the same in both directions, and the number of a `generate` port's packet."""
    ipv6 = data[12] == 0x86
    size, first = (16, 22) if ipv6 else (4, 26)
    ports = first + 2 * size
    payload = ports + (20 if data[20 if ipv6 else 23] == 6 else 8)
    ends = (
        data[first : first + size] + data[ports : ports + 2],
        data[first + size : ports] + data[ports + 2 : ports + 4],
    )
    return frozenset(ends), int.from_bytes(data[payload : payload + 8], "big")
