"""Puts an Ethernet frame into each thing that a mirror may send it in."""
import struct

from packets import checksum, frame

MACS = bytes.fromhex("02000000aa0202000000aa01")
NEAR, FAR = "203.0.113.1", "203.0.113.2"


def on_link(ethertype, payload):
    return MACS + struct.pack("!H", ethertype) + payload


def over_ip(protocol, payload, id=0, offset=0):
    header = struct.pack("!HHHHBB", 0x4500, 20 + len(payload), id, offset, 64, protocol)
    addresses = bytes([203, 0, 113, 1, 203, 0, 113, 2])
    return on_link(0x0800, header + struct.pack("!H", checksum(header + addresses)) + addresses + payload)


def over_udp(port, payload, sport=50123, src=NEAR, dst=FAR):
    return MACS + frame(src, dst, sport, port, payload)[12:]


def fragments(whole, size, id):
    """Of an untagged IPv4 or IPv6 frame, with `size` bytes of its payload in each."""
    ipv6 = whole[12] == 0x86
    header, payload = (whole[14:54], whole[54:]) if ipv6 else (whole[14:34], whole[34:])
    for at in range(0, len(payload), size):
        part, more = payload[at : at + size], at + size < len(payload)
        if ipv6:
            own = header[:4] + struct.pack("!HB", 8 + len(part), 44) + header[7:]
            own += struct.pack("!BxHI", header[6], at | more, id)
        else:
            own = header[:2] + struct.pack("!HHH", 20 + len(part), id, at // 8 | more << 13) + header[8:10]
            own += struct.pack("!H", checksum(own + header[12:])) + header[12:]
        yield whole[:14] + own + part


def tagged(tag):
    return lambda inner: inner[:12] + bytes.fromhex(tag) + inner[12:]


def macsec(inner):
    return inner[:12] + bytes.fromhex("88e5 2000 00000001 0200000000010001") + inner[12:] + b"i" * 16


def wlan(inner, control="0801"):
    """A data frame on its way to the access point."""
    access_point = bytes.fromhex("02000000bb01")
    header = bytes.fromhex(control + "0000") + access_point + inner[6:12] + inner[:6] + bytes(2)
    return header + bytes.fromhex("aaaa03000000") + inner[12:]


def ppp(inner):
    return bytes.fromhex("ff03" + ("0057" if inner[12] == 0x86 else "0021")) + inner[14:]


def vxlan(inner, header="08000000 00000700", port=4789, **outer):
    return over_udp(port, bytes.fromhex(header) + inner, **outer)


def erspan(inner, vlan=0, truncated=False):
    return over_ip(47, struct.pack("!HHIHHI", 0x1000, 0x88BE, 1, 0x1000 | vlan, 1 | truncated << 10, 0) + inner)


def gtp(inner):
    return over_udp(2152, struct.pack("!BBHI", 0x30, 255, len(inner) - 14, 9) + inner[14:])


LABEL = bytes.fromhex("00064140")
# Each is named by the wrapper that it is counted as, and keeps the whole frame.
OF_FRAMES = {
    "vntag": tagged("8926 80010002"),
    "etag": tagged("893f 000000010000"),
    "trustsec": tagged("8909 0101 0001 0005"),
    "ttag": tagged("8988 000102030405"),
    "arista": tagged("d28b 0001 0010 0000000100000002"),
    "arista 48 bits": tagged("d28b 0001 0020 000100000002"),
    "macsec": macsec,
    "fabricpath": lambda inner: on_link(0x8903, b"\0\x60" + inner + b"fcs!"),
    "pbb": lambda inner: on_link(0x88A8, bytes.fromhex("0005 88e7 00000064") + inner),
    "nsh": lambda inner: on_link(0x894F, bytes.fromhex("0fc2 0203 00000101") + inner),
    "mpls with a control word": lambda inner: on_link(0x8847, LABEL + bytes(4) + inner),
    "mpls with a sequence number": lambda inner: on_link(0x8847, LABEL + b"\0\0\x12\x34" + inner),
    "mpls without a control word": lambda inner: on_link(0x8847, LABEL + inner),
    "vxlan": vxlan,
    "vxlan with reserved bits": lambda inner: vxlan(inner, "8b12345600000799"),
    "vxlan from another tunnel's port": lambda inner: vxlan(inner, sport=2152),
    "geneve": lambda inner: over_udp(6081, bytes.fromhex("00006558 00000700") + inner),
    "erspan": erspan,
    "gre in UDP": lambda inner: over_udp(4754, bytes.fromhex("00006558") + inner),
    "tzsp": lambda inner: over_udp(37008, bytes.fromhex("01000001 00 0a0142 01") + inner),
    "tzsp of 802.11": lambda inner: over_udp(37008, bytes.fromhex("01000012 01") + wlan(inner)),
    "hp_erm": lambda inner: over_udp(7932, bytes.fromhex("0102030405060708 00000000") + inner),
    "capwap": lambda inner: over_udp(5247, bytes.fromhex("00100200 00000000") + inner),
    "capwap of 802.11": lambda inner: over_udp(5247, bytes.fromhex("00100300 00000000") + wlan(inner, "0108")),
    "l2tp 3 in IP": lambda inner: over_ip(115, bytes.fromhex("00000009 00000000") + inner),
    "l2tp 3 with a cookie": lambda inner: over_udp(1701, bytes.fromhex("00030000 00000009 c00c1ec00c1e0102") + inner),
}
# These keep only the IP packet.
OF_PACKETS = {
    "l2tp 2": lambda inner: over_udp(1701, bytes.fromhex("0002 0001 0002") + ppp(inner)),
    "l2tp 2 from the server": lambda inner: over_udp(50123, bytes.fromhex("0002 0001 0002") + ppp(inner), sport=1701),
    "wccp": lambda inner: over_ip(47, bytes.fromhex("0000883e 00000000") + inner[14:]),
    "gtp": gtp,
    "nsh in VXLAN-GPE": lambda inner: vxlan(
        bytes.fromhex("0fc2020" + ("2" if inner[12] == 0x86 else "1") + "00000101") + inner[14:],
        "0c000004 00000700",
        4790,
    ),
}
WRAPPERS = OF_FRAMES | OF_PACKETS
