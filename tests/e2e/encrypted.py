"""What the two ends of encrypted connections say, as lists of (side, bytes). Side 0 is the client."""
import datetime
import pathlib
import random
import ssl
import struct

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from flows import client_hello, quic_initial, vector

noise = random.Random(1).randbytes


def certificate(names):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=example")
    start = datetime.datetime(2020, 1, 1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, start, start.replace(year=2100))
    hosts = x509.SubjectAlternativeName([x509.DNSName(f"host{number}.example.com") for number in range(names)])
    made = builder.add_extension(hosts, False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    path = pathlib.Path("server.pem")
    path.write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain) + made.public_bytes(pem))
    return path


def tls(version, download=60000, names=1):
    """OpenSSL's handshake, and then a request and its answer. 1,000 names make a certificate of 20 KB."""
    contexts = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    contexts[0].check_hostname, contexts[0].verify_mode, contexts[0].maximum_version = False, ssl.CERT_NONE, version
    contexts[1].load_cert_chain(certificate(names))
    contexts[1].num_tickets = 0
    inbox, outbox = [ssl.MemoryBIO(), ssl.MemoryBIO()], [ssl.MemoryBIO(), ssl.MemoryBIO()]
    ends = [contexts[side].wrap_bio(inbox[side], outbox[side], server_side=bool(side)) for side in (0, 1)]

    def deliver(side):
        inbox[1 - side].write(data := outbox[side].read())
        return [(side, data)] if data else []

    handshake = []
    for side in (0, 1) * 3:
        try:
            ends[side].do_handshake()
        except ssl.SSLWantReadError:
            pass
        handshake += deliver(side)
    ends[0].write(b"GET / HTTP/1.1\r\n\r\n"), ends[1].write(bytes(download))
    return handshake, deliver(0) + deliver(1)


def ssh_message(kind, size):
    padding = 4 + (-size - 10) % 8
    return vector(4, bytes([padding, kind]) + noise(size + padding))


def ssh():
    new_keys = vector(4, b"\x0a\x15" + bytes(10))
    handshake = [(0, b"SSH-2.0-client\r\n"), (1, b"Welcome\r\nSSH-2.0-server\r\n")]
    handshake += [(0, ssh_message(20, 1500)), (1, ssh_message(20, 1000)), (0, ssh_message(30, 1200))]
    return [*handshake, (1, ssh_message(31, 20000) + new_keys), (0, new_keys)], [(0, noise(99)), (1, noise(60000))]


def quic():
    answer = bytes.fromhex("c1 00000001 00") + vector(1, b"server's") + noise(1200)
    handshake = [(0, quic_initial([(0, client_hello(b"a.example", 9))], 0)), (1, answer)]
    return handshake + [(1, b"\xe1" + answer[1:])] * 9, [(n % 2, b"\x41" + noise(1200)) for n in range(40)]


def dtls():
    def record(kind, epoch, body):
        return struct.pack("!BHH6x", kind, 0xFEFD, epoch) + vector(2, body)

    handshake = [(side, record(22, 0, bytes([kind]) + noise(900))) for side, kind in [(0, 1), (1, 2), *[(1, 11)] * 9]]
    return handshake, [(n % 2, record(23, 1, noise(1200))) for n in range(40)]


def wireguard():
    handshake = [(0, b"\1\0\0\0" + noise(144)), (1, b"\2\0\0\0" + noise(88))]
    return handshake, [(n % 2, b"\4\0\0\0" + noise(1196)) for n in range(40)]


def esp():
    packets = [(n % 2, struct.pack("!II", 0x1000 + n % 2, n // 2 + 1) + noise(1200)) for n in range(44)]
    return packets[:4], packets[4:]
