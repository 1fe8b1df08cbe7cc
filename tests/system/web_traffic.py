"""HTTP connections that a sensor's TCP reassembly accepts, and a rule that fires once on each request."""
import ipaddress
import struct

from packets import checksum

FIN, SYN, PUSH, ACK = 1, 2, 8, 16
RULE = 'alert http any any -> any any (msg:"evil"; flow:established,to_server; http.uri; content:"/evil"; sid:1;)\n'
FIRST_CLIENT, SERVER = ipaddress.ip_address("10.1.0.0"), ipaddress.ip_address("10.2.0.1")
CLIENT_VLAN, SERVER_VLAN = 10, 20
SEGMENT = 1460


class Visit:
    """One client's connection as a mirrored trunk shows it: each packet before routing, and again after."""

    def __init__(self, number):
        self.client = str(FIRST_CLIENT + number)
        self.ends = ((FIRST_CLIENT + number).packed, 40000, CLIENT_VLAN), (SERVER.packed, 80, SERVER_VLAN)
        self.sequences, self.packets = [1000, 500_000], 0

    def segment(self, side, flags, data=b""):
        (src, sport, vlan_in), (dst, dport, vlan_out) = self.ends[side], self.ends[1 - side]
        acknowledged = self.sequences[1 - side] if flags & ACK else 0
        header = struct.pack("!HHIIBBH", sport, dport, self.sequences[side], acknowledged, 0x50, flags, 65535)
        check = checksum(src + dst + struct.pack("!HH", 6, 20 + len(data)) + header + data)
        tcp = header + struct.pack("!HH", check, 0) + data
        self.sequences[side] += len(data) + bool(flags & (SYN | FIN))
        self.packets += 1

        def frame(vlan, ttl):
            link = bytes.fromhex("020000000002020000000001") + struct.pack("!3H", 0x8100, vlan, 0x0800)
            ip = struct.pack("!4HBB", 0x4500, 20 + len(tcp), self.packets, 0x4000, ttl, 6)
            return link + ip + struct.pack("!H", checksum(ip + src + dst)) + src + dst + tcp

        return [frame(vlan_in, 64), frame(vlan_out, 63)]

    def message(self, side, data):
        frames = []
        for at in range(0, len(data), SEGMENT):
            frames += self.segment(side, PUSH | ACK, data[at : at + SEGMENT]) + self.segment(1 - side, ACK)
        return frames

    def opening(self):
        return self.segment(0, SYN) + self.segment(1, SYN | ACK) + self.segment(0, ACK)

    def request(self, reply_size=0):
        """The path is in a full-sized segment, so a way in that loses those raises nothing."""
        asked = b"GET /evil HTTP/1.1\r\nHost: example.test\r\nCookie: %s\r\n\r\n" % (b"c" * SEGMENT)
        reply = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (reply_size, b"r" * reply_size)
        return self.message(0, asked) + self.message(1, reply)

    def closing(self):
        return self.segment(0, FIN | ACK) + self.segment(1, FIN | ACK) + self.segment(0, ACK)

    def whole(self, reply_size=0):
        return self.opening() + self.request(reply_size) + self.closing()


def client_of(untagged):
    """The client of a visit's frame, or None for any other frame."""
    ends = {untagged[26:30], untagged[30:34]}
    if untagged[12:14] != b"\x08\0" or SERVER.packed not in ends:
        return None
    return str(ipaddress.ip_address((ends - {SERVER.packed}).pop()))
