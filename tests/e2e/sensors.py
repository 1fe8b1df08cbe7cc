"""The far ends of socket ports: a mirror that sends, and sensors that keep what they get."""
import socket
import struct
import threading
import time

from harness import free_port, until
from packets import Packet

VXLAN = struct.pack("!II", 8 << 24, 7 << 8)


def local(port):
    return f"127.0.0.1:{port}"


def records_of(data):
    """The packets of a stream, which must be a header and whole records."""
    assert data[:4] == b"\xd4\xc3\xb2\xa1" and data[20:24] == b"\1\0\0\0"
    packets, at = [], 24
    while at < len(data):
        seconds, microseconds, length, wire = struct.unpack_from("<4I", data, at)
        packets.append(Packet(seconds * 10**9 + microseconds * 1000, bytes(data[at + 16 : at + 16 + length]), wire))
        at += 16 + length
    assert at == len(data), "the stream ends inside a record"
    return packets


class Sensor:
    """Reads a PCAP-over-IP stream on a thread, at most at `rate` bytes a second."""

    def __init__(self, connection, rate=None, paused=False):
        self.socket = socket.create_connection(("127.0.0.1", connection)) if isinstance(connection, int) else connection
        self.data = bytearray(self.socket.recv(24, socket.MSG_WAITALL))
        self.rate, self.running = rate, threading.Event()
        if not paused:
            self.running.set()
        self.thread = threading.Thread(target=self.read, daemon=True)
        self.thread.start()

    def read(self):
        self.running.wait()
        due = time.monotonic()
        while part := self.socket.recv(1 << 16):
            self.data += part
            if self.rate:
                due = max(due, time.monotonic() - 0.05) + len(part) / self.rate
                time.sleep(max(due - time.monotonic(), 0))

    def leave(self):
        self.socket.shutdown(socket.SHUT_RDWR)

    def packets(self):
        """Once the stream has ended."""
        self.rate = None
        self.running.set()
        self.thread.join()
        self.socket.close()
        return records_of(self.data)


class Mirror:
    """Sends frames in VXLAN to the port `mirror` of a daemon, and returns once that has dealt with them."""

    def __init__(self, port=None):
        self.port, self.sent = port or free_port(), 0
        self.settings = {"udp": local(self.port)}

    def send(self, running, frames):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for data in frames:
                sender.sendto(VXLAN + data, ("127.0.0.1", self.port))
                self.sent += 1
                if self.sent % 200 == 0:
                    until(lambda: running.port("mirror")["received"] == self.sent)
        until(lambda: (now := running.status())["received"] == self.sent and now["in_flight"] == 0)


def client_of(data):
    """The address of a flows.Connection's client."""
    return socket.inet_ntoa(data[26:30] if data[26] == 10 else data[30:34])


def state_becomes(running, port, state):
    until(lambda: running.port(port)["state"] == state)
    return running.port(port)["cause"]
