"""Reads the server names in a capture's QUIC Initials without ringpipe's help, by RFCs 9000, 9001 and 9369."""
import collections
import io

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, hmac
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from harness import tshark

Version = collections.namedtuple("Version", "initial_type salt label")
VERSIONS = {
    0x00000001: Version(0, "38762cf7f55934b34d179ae6a4c80cadccbb7f0a", b"quic "),
    0x6B3343CF: Version(1, "0dede3def700a6db819381be6e269dcbf9bd2ed9", b"quicv2 "),
}
PADDING, PING, ACK, ACK_WITH_ECN, CRYPTO, CONNECTION_CLOSE = 0, 1, 2, 3, 6, 0x1C


class Reader(io.BytesIO):
    def number(self, size):
        return int.from_bytes(self.read(size), "big")

    def vector(self, length_size):
        return self.read(self.number(length_size))

    def varint(self):
        first = self.number(1)
        return int.from_bytes(bytes([first & 63]) + self.read((1 << (first >> 6)) - 1), "big")

    def has_more(self):
        return self.tell() < len(self.getvalue())


def client_keys(version, connection_id):
    """Returns the key, the IV and the header protection key of a client's Initials."""

    def expand(secret, label, size):
        label = b"tls13 " + label
        return HKDFExpand(hashes.SHA256(), size, bytes([0, size, len(label)]) + label + b"\0").derive(secret)

    extract = hmac.HMAC(bytes.fromhex(version.salt), hashes.SHA256())
    extract.update(connection_id)
    secret = expand(extract.finalize(), b"client in", 32)
    return [expand(secret, version.label + name, size) for name, size in ((b"key", 16), (b"iv", 12), (b"hp", 16))]


def decrypted_initial(datagram):
    """Returns the frames of a client's Initial that is keyed by its own destination ID, or else no bytes."""
    packet = Reader(datagram)
    first, version = packet.number(1), VERSIONS.get(packet.number(4))
    if version is None or not first & 0x80 or first >> 4 & 3 != version.initial_type:
        return b""
    key, iv, header_key = client_keys(version, packet.vector(1))
    packet.vector(1)  # This is the source ID, and the token follows.
    packet.read(packet.varint())
    length = packet.varint()
    header, protected = datagram[: packet.tell()], packet.read(length)
    mask = Cipher(algorithms.AES(header_key), modes.ECB()).encryptor().update(protected[4:20])
    first ^= mask[0] & 15
    number = bytes(byte ^ masking for byte, masking in zip(protected, mask[1 : 2 + (first & 3)]))
    nonce = bytes(a ^ b for a, b in zip(iv, number.rjust(12, b"\0")))
    try:
        return AESGCM(key).decrypt(nonce, protected[len(number) :], bytes([first]) + header[1:] + number)
    except InvalidTag:  # The server sent it, or the client has taken the server's ID, which is after its hello.
        return b""


def crypto_pieces(plaintext):
    """Yields the offset and the bytes of each CRYPTO frame."""
    frames = Reader(plaintext)
    while frames.has_more() and (kind := frames.varint()) != CONNECTION_CLOSE:
        if kind == CRYPTO:
            yield frames.varint(), frames.read(frames.varint())
        elif kind in (ACK, ACK_WITH_ECN):
            _largest, _delay, ranges, _first_range = (frames.varint() for _ in range(4))
            for _ in range(2 * ranges + 3 * (kind == ACK_WITH_ECN)):
                frames.varint()
        else:
            assert kind in (PADDING, PING), f"an Initial cannot hold a frame of type {kind}"


def server_name(client_hello):
    hello = Reader(client_hello)
    hello.read(4 + 2 + 32)  # These are the message's header, the version and the random bytes.
    _session, _ciphers, _compressions, extensions = (Reader(hello.vector(size)) for size in (1, 2, 1, 2))
    while extensions.has_more():
        kind, body = extensions.number(2), extensions.vector(2)
        if kind == 0:
            return Reader(body[3:]).vector(2).decode().lower()  # The list's length and the name's type come first.
    return None


def quic_server_names(capture):
    """Returns a set of (the client's port, the server's name)."""
    streams = collections.defaultdict(dict)
    fields = "udp.stream", "udp.srcport", "udp.payload"
    for conversation, port, payload in tshark(capture, *fields, options=["-Y", "udp.payload", "-E", "occurrence=l"]):
        for offset, data in crypto_pieces(decrypted_initial(bytes.fromhex(payload))):
            streams[conversation, int(port)].update(enumerate(data, offset))
    hellos = ((port, bytes(stream[at] for at in range(len(stream)))) for (_, port), stream in streams.items())
    return {(port, name) for port, hello in hellos if (name := server_name(hello))}
