"""Connections and ClientHellos for the tests of flows, and a job that gives its flow log."""
import hmac
import json
import pathlib
import struct

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from harness import job
from packets import frame, pcap, read, timed

FIN, SYN, RST, ACK = 1, 2, 4, 16
LOG = pathlib.Path("flows.jsonl")


class Connection:
    def __init__(self, number=0, dport=443, ipv6=False):
        client = f"10.{number >> 16}.{number >> 8 & 255}.{number & 255}"
        self.ends = (f"2001:db8::{client}", "2001:db8::1") if ipv6 else (client, "192.0.2.1")
        self.ports = 40000, dport

    def up(self, flags=ACK, payload=b"", **options):
        return frame(*self.ends, *self.ports, payload, tcp=True, flags=flags, **options)

    def down(self, flags=ACK, payload=b"", **options):
        return frame(*self.ends[::-1], *self.ports[::-1], payload, tcp=True, flags=flags, **options)

    def handshake(self, sequence=1):
        return [self.up(SYN, sequence=sequence - 1), self.down(SYN | ACK), self.up(sequence=sequence)]

    def goodbye(self):
        return [self.up(FIN | ACK), self.down(FIN | ACK), self.up()]


class Session(Connection):
    """A connection whose sequence numbers and acknowledgements are right."""

    def __init__(self, number=0, first=(1000, 700000), **options):
        super().__init__(number, **options)
        self.next = list(first)

    def send(self, side, flags=ACK, payload=b"", **options):
        numbers = {"sequence": self.next[side], "acknowledgement": self.next[1 - side] if flags & ACK else 0}
        self.next[side] += len(payload) + bool(flags & (SYN | FIN))
        return (Connection.up, Connection.down)[side](self, flags, payload, **numbers | options)

    def up(self, *arguments, **options):
        return self.send(0, *arguments, **options)

    def down(self, *arguments, **options):
        return self.send(1, *arguments, **options)

    def handshake(self):
        return [self.up(SYN), self.down(SYN | ACK), self.up()]

    def say(self, turns, size=1400):
        """The segments of each (side, bytes)."""
        return [self.send(side, ACK, data[at : at + size]) for side, data in turns for at in range(0, len(data), size)]


def through(frames, apply, **settings):
    """The frames that a rule with these actions sends on."""
    tracked(timed(frames), {"apply": apply, "forward": "out"}, **settings)
    return [packet.data for packet in read(pathlib.Path("out.pcap"))]


def records(path=LOG):
    return [json.loads(line) for line in path.read_text().splitlines()]


def tracked(packets, rules=None, flows=None, status=0, **settings):
    """The records and the summary of a job that may write out.pcap and other.pcap."""
    if isinstance(packets, list):
        pathlib.Path("in.pcap").write_bytes(pcap(packets))
        packets = "in.pcap"
    ports = {"in": {"read": str(packets)}, "out": {"write": "out.pcap"}, "other": {"write": "other.pcap"}}
    flows = {"log": str(LOG)} | (flows or {})
    summary = job({"ports": ports, "flows": flows, "rules": rules or {"forward": "out"}} | settings, status=status)
    return records(), summary


def vector(size, data):
    return len(data).to_bytes(size, "big") + data


def client_hello(name, padding=1700, name_first=False):
    """As long as one with a post-quantum key, and by default with its name at the end."""
    parts = [b"\0\x15" + vector(2, bytes(padding)), b"\0\0" + vector(2, vector(2, b"\0" + vector(2, name)))]
    extensions = b"".join(parts[::-1] if name_first else parts)
    return b"\1" + vector(3, b"\3\3" + bytes(33) + vector(2, b"\x13\1") + b"\1\0" + vector(2, extensions))


def tls_records(message, size=16384):
    return b"".join(b"\x16\3\1" + vector(2, message[at : at + size]) for at in range(0, len(message), size))


def quic_initial(pieces, number, version=1, first_id=b"firstid!", id=None, token=b""):
    """A client's Initial with a CRYPTO frame for each (offset, bytes)."""

    def expand(secret, label, size):
        return hmac.digest(secret, struct.pack("!H", size) + vector(1, b"tls13 " + label) + b"\0\1", "sha256")[:size]

    salt, label, start = {
        1: ("38762cf7f55934b34d179ae6a4c80cadccbb7f0a", b"quic ", "c1 00000001"),
        2: ("0dede3def700a6db819381be6e269dcbf9bd2ed9", b"quicv2 ", "d1 6b3343cf"),
    }[version]
    secret = expand(hmac.digest(bytes.fromhex(salt), first_id, "sha256"), b"client in", 32)
    key, nonce, header_key = (
        expand(secret, label + part, size) for part, size in ((b"key", 16), (b"iv", 12), (b"hp", 16))
    )
    frames = b"".join(b"\1\6" + struct.pack("!HH", 0x4000 | at, 0x4000 | len(data)) + data for at, data in pieces)
    frames = frames.ljust(1170, b"\0")
    header = bytes.fromhex(start) + vector(1, id or first_id) + b"\0" + vector(1, token)
    header += struct.pack("!H", 0x4000 | len(frames) + 18)
    shown = number % 2**16
    nonce = (int.from_bytes(nonce, "big") ^ number).to_bytes(12, "big")
    sealed = AESGCM(key).encrypt(nonce, frames, header + struct.pack("!H", shown))
    mask = Cipher(algorithms.AES(header_key), modes.ECB()).encryptor().update(sealed[2:18])
    masked_number = struct.pack("!H", shown ^ int.from_bytes(mask[1:3], "big"))
    return bytes([header[0] ^ mask[0] & 15]) + header[1:] + masked_number + sealed
