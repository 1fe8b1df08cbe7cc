"""A frame for each place in which an address can hide. Every checksum in them is right."""
import ipaddress
import struct

from packets import checksum, frame
from wrappers import fragments, ppp, wlan

HOST, PEER, HIDDEN = (ipaddress.ip_address(text).packed for text in ("172.19.83.41", "198.51.100.77", "192.168.57.203"))
HOST6, PEER6, HIDDEN6 = (
    ipaddress.ip_address(text).packed
    for text in ("2001:db8:a1:b2:c3:d4:e5:f6", "2001:db8:77::9a:8b7c", "2001:db8:5ec:2e7:11:22:c0de:d00d")
)
MAC, PEER_MAC, HIDDEN_MAC = map(bytes.fromhex, ("001b21a7c3e9", "3cfdfe9d4b16", "f4521466d8b1"))
SECRETS = HOST, PEER, HIDDEN, HOST6[8:], PEER6[:6], HIDDEN6[:8], HIDDEN6[-3:], MAC, PEER_MAC, HIDDEN_MAC
GROUP, GROUP6 = bytes([239, 1, 2, 3]), ipaddress.ip_address("ff05::1:3").packed
SOLICITED = ipaddress.ip_address("ff02::1:ff00:0").packed[:13] + HIDDEN6[-3:]
hex = bytes.fromhex


def summed(body, at, pseudo_header=b""):
    return body[:at] + struct.pack("!H", checksum(pseudo_header + body)) + body[at + 2 :]


def link(ethertype, payload, dst=PEER_MAC):
    return dst + MAC + struct.pack("!H", ethertype) + payload


def ipv4(protocol, payload, options=b""):
    size = 20 + len(options)
    header = struct.pack("!BxHIBBH", 0x40 | size // 4, size + len(payload), 0, 64, protocol, 0)
    return link(0x0800, summed(header + HOST + PEER + options, 10) + payload)


def ipv6(protocol, payload, dst=PEER6, mac=PEER_MAC):
    return link(0x86DD, struct.pack("!IHBB", 6 << 28, len(payload), protocol, 255) + HOST6 + dst + payload, mac)


def transport(protocol, body, at, addresses):
    return summed(body, at, addresses + struct.pack("!HH", protocol, len(body)))


def udp(payload=b"data", addresses=HOST + PEER, port=31000):
    return transport(17, struct.pack("!4H", 40000, port, 8 + len(payload), 0) + payload, 6, addresses)


def tcp(options):
    header = struct.pack("!HHIIBBHI", 40000, 31000, 1, 1, (5 + len(options) // 4) << 4, 0x10, 512, 0)
    return ipv4(6, transport(6, header + options + b"data", 16, HOST + PEER))


def icmp(start, rest):
    return ipv4(1, summed(hex(start) + bytes(2) + rest, 2))


def icmpv6(kind, rest, dst=PEER6, **options):
    return ipv6(58, transport(58, bytes([kind, 0, 0, 0]) + rest, 2, HOST6 + dst), dst, **options)


def igmp(kind, rest):
    return ipv4(2, summed(bytes([kind, 0, 0, 0]) + rest, 2))


def over_udp(port, payload):
    return ipv4(17, udp(payload, port=port))


def inner(src=HIDDEN, dst=HOST, **options):
    return HIDDEN_MAC + MAC + frame(str(ipaddress.ip_address(src)), str(ipaddress.ip_address(dst)), **options)[12:]


INNER, INNER6 = inner(), inner(HIDDEN6, HOST6, tcp=True)
INTERFACE_EXTENSION = summed(hex("20000000 000c0204 00010000") + HIDDEN, 2)
# With `payload: keep` these keep their length.
UNDERSTOOD = {
    "ARP": link(0x0806, hex("0001 0800 0604 0002") + MAC + HOST + HIDDEN_MAC + HIDDEN + HIDDEN.ljust(18, b"\0")),
    "a trailer": ipv4(17, udp()) + HIDDEN + HIDDEN_MAC,
    "a trailer in a tunnel": over_udp(4789, hex("08000000 00000700") + INNER + b"x" + HIDDEN),
    "a recorded route": ipv4(17, udp(), hex("070b08") + HIDDEN + bytes(5)),
    "a source route": ipv4(17, udp(addresses=HOST + HIDDEN), hex("830704") + HIDDEN + bytes(1)),
    "timestamps": ipv4(17, udp(), hex("440c0d01") + HIDDEN + hex("00000001")),
    "an unknown IP option": ipv4(17, udp(), hex("9e06") + HIDDEN + bytes(2)),
    "a routing header": ipv6(43, hex("11020001 00000000") + HIDDEN6 + udp(addresses=HOST6 + HIDDEN6)),
    "segments": ipv6(43, hex("11040401 01000000") + HIDDEN6 + PEER6 + udp(addresses=HOST6 + HIDDEN6)),
    "a home address": ipv6(60, hex("1102 01020000 c910") + HIDDEN6 + udp(addresses=HIDDEN6 + PEER6)),
    "an unknown IPv6 option": ipv6(0, hex("1100 1e04") + HIDDEN + udp(addresses=HOST6 + PEER6)),
    "Multipath TCP": tcp(hex("1e083101") + HIDDEN),
    "a load balancer's TCP option": tcp(hex("01 fe07 01") + HIDDEN),
    "an ICMP error": icmp("0303", bytes(4) + INNER[14:]),
    "an error that quotes little": icmp("0b00", bytes(4) + inner(tcp=True)[14:42]),
    "an error about a tunnel": icmp("0304", bytes(4) + over_udp(4789, hex("08000000 00000700") + INNER)[14:]),
    "an error's extension": icmp("0b00", bytes(4) + inner(payload=bytes(400))[14:142] + INTERFACE_EXTENSION),
    "a gateway": icmp("0501", HIDDEN + INNER[14:]),
    "a router": icmp("0900", hex("01020708") + HIDDEN + bytes(4)),
    "an ICMPv6 error": icmpv6(2, hex("00000500") + INNER6[14:]),
    "a solicitation": icmpv6(135, bytes(4) + HIDDEN6 + b"\1\1" + HIDDEN_MAC, SOLICITED, mac=b"33" + SOLICITED[12:]),
    "a prefix": icmpv6(134, bytes(12) + hex("030440c0") + bytes(12) + HIDDEN6[:8] + bytes(8)),
    "a DNS server": icmpv6(134, bytes(12) + hex("19030000 00000e10") + HIDDEN6),
    "a route": icmpv6(134, bytes(12) + hex("18024000 00000e10") + HIDDEN6[:8]),
    "a redirect": icmpv6(137, bytes(4) + HIDDEN6 + PEER6 + hex("0406 0000 00000000") + INNER6[14:54]),
    "an MLD query": icmpv6(130, bytes(4) + GROUP6 + hex("027d0001") + HIDDEN6),
    "an MLD report": icmpv6(143, hex("00000002 04000000") + SOLICITED + hex("01000001") + GROUP6 + HIDDEN6),
    "a group of a network": icmpv6(131, bytes(4) + hex("ff3e0040") + HIDDEN6[:8] + hex("00000001")),
    "an IGMP query": igmp(0x11, GROUP + hex("027d0001") + HIDDEN),
    "an IGMP report": igmp(0x22, hex("00000001 01010001") + GROUP + HIDDEN + HIDDEN),
    "GRE with a checksum": ipv4(47, summed(hex("80000800 00000000") + INNER[14:], 4)),
    "a Geneve option": over_udp(6081, hex("02006558 00000700 ffff0101") + HIDDEN + INNER),
    "a GTP extension": over_udp(2152, hex("34ff003a 00000009 00000081 02") + HIDDEN + bytes(3) + INNER[14:]),
    "NSH's context": link(0x894F, hex("0fc6 0103 00000101") + HIDDEN * 4 + INNER),
    "a TZSP tag": over_udp(37008, hex("01000001 3c06") + HIDDEN_MAC + b"\1" + INNER),
    "CAPWAP's radio": over_udp(5247, hex("00200310 00000000 06") + HIDDEN_MAC + b"\0" + wlan(INNER, "0108")),
    "L2TP's padding": over_udp(1701, hex("0202 0001 0002 0004") + HIDDEN + ppp(INNER)),
    "MACsec's channel": link(0x88E5, hex("2000 00000001") + HIDDEN_MAC + b"\0\1" + INNER[12:] + b"i" * 16),
}
# Each has how many bytes of it may leave.
NOT_UNDERSTOOD = {
    "an unknown ethertype": (link(0x88B5, HIDDEN * 12), 14),
    "an unknown protocol": (ipv4(89, HIDDEN * 12), 34),
    "an unknown ICMP message": (icmp("2a00", HIDDEN * 4), 38),
    "an unknown routing header": (ipv6(43, hex("11020301 00000000") + HIDDEN6 + udp()), 54),
    "a wrong IP version": (link(0x0800, b"\x55" + INNER[15:]), 14),
    "a header that is cut short": (INNER[:32], 14),
    "another kind of ARP": (link(0x0806, hex("0020 0800 1404 0001") + HIDDEN * 12), 22),
    "no tunnel at a tunnel's port": (over_udp(4789, bytes(8) + INNER), 42),
    "GRE's source route": (ipv4(47, hex("40000800 00000000 08000004") + HIDDEN + bytes(4) + INNER[14:]), 38),
    "a fragment without its first": (list(fragments(ipv4(4, INNER[14:]), 8, 5))[1], 34),
}
