"""The flow log and the IPFIX messages of one small capture, with a fact for each field so that fields can be added."""
import io
import pathlib
import socket
import struct

from flows import FIN, RST, Connection, client_hello, quic_initial, records, tls_records
from harness import job
from packets import frame, in_vxlan, pcap, timed
from wrappers import fragments, over_ip

TEMPLATE_SET, FIRST_DATA_SET, HAS_ENTERPRISE, VARIABLE_LENGTH = 2, 256, 0x8000, 0xFFFF
START_MILLISECONDS = "152"  # No two of the flows start in the same millisecond, so this element names a flow.


def conversations():
    """Returns the packets of flows that differ in protocol, name, fate and the way they end."""
    web, bulk, refused, odd_name = Connection(1), Connection(2, ipv6=True), Connection(3, dport=22), Connection(4)
    question, answer = frame("10.1.0.1", "10.1.0.2", 5300, 53), frame("10.1.0.2", "10.1.0.1", 53, 5300, b"answer")
    early = [*web.handshake(), web.up(payload=tls_records(client_hello(b"WWW.Example.com", 9))), *web.goodbye()]
    early += [*refused.handshake()[:1], refused.down(RST), question, answer]
    # Each early flow's key comes again, so that its end does not depend on when the table is swept.
    late = [*web.handshake(), *refused.handshake(), question]
    late += [*bulk.handshake(), *(bulk.down(payload=bytes(400), sequence=400 * i) for i in range(6)), bulk.up(FIN)]
    late += [odd_name.up(payload=tls_records(client_hello(b'a"\xff.example', 9)))]
    for version in 1, 2:
        initial = quic_initial([(0, client_hello(b"quic.example", 9))], 0, version)
        late.append(frame(f"10.2.0.{version}", "10.2.0.9", 50000, 443, initial))
    late += [in_vxlan(frame("10.3.0.1", "10.3.0.2"))] * 2 + [in_vxlan(frame("10.3.0.2", "10.3.0.1", 31000, 40000))]
    late += fragments(frame("10.4.0.1", "10.4.0.2", payload=bytes(100)), 64, 1)
    late += [over_ip(1, b"\x08\0\xf7\xfd\0\1\0\1"), over_ip(1, b"\3\3\0\0\0\0\0\0" + question[14:42])]
    gap = 1_000_001
    return timed(early, gap=gap) + timed(late, start=1_700_000_010 * 10**9, gap=gap)


def track(binary, **outlets):
    pathlib.Path("flows.pcap").write_bytes(pcap(conversations()))
    ports = {"in": {"read": "flows.pcap"}} | {name: {"discard": True} for name in ("archive", "suricata", "zeek")}
    rules = [
        {"match": {"port": 22}, "drop": True},
        {"match": {"server_name": "*.example.com"}, "forward": "archive", "continue": True},
        {"apply": ["decap", "dedup", {"cutoff": "1KB"}], "balance": ["suricata", "zeek"]},
    ]
    job({"ports": ports, "rules": rules, "flows": {"timeouts": {"other": "2s"}} | outlets}, binary=binary)


def flow_log(binary):
    track(binary, log="flows.jsonl")
    yield f"{len(records())} records"
    for record in records():
        yield from (f"{record['start']} {field}: {value!a}" for field, value in record.items())


def take(stream, layout):
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))


def sets(message):
    """Yields the ID and the body of each set in an IPFIX message."""
    stream = io.BytesIO(message[16:])
    while stream.tell() < len(message) - 16:
        set_id, length = take(stream, "!HH")
        yield set_id, stream.read(length - 4)


def templates(body):
    """Yields each template's ID and its fields as (element, size). An enterprise's element is ENTERPRISE/NUMBER."""
    stream = io.BytesIO(body)
    while len(body) - stream.tell() >= 4:
        template_id, count = take(stream, "!HH")
        fields = []
        for _ in range(count):
            number, size = take(stream, "!HH")
            enterprise = f"{take(stream, '!I')[0]}/" if number & HAS_ENTERPRISE else ""
            fields.append((f"{enterprise}{number & ~HAS_ENTERPRISE}", size))
        yield template_id, fields


def data_records(body, fields):
    stream = io.BytesIO(body)

    def value(size):
        if size == VARIABLE_LENGTH and (size := take(stream, "!B")[0]) == 255:
            (size,) = take(stream, "!H")
        return stream.read(size)

    while any(body[stream.tell() :]):  # Padding is zeros.
        yield {element: value(size) for element, size in fields}


def ipfix(binary):
    messages = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 0))
        track(binary, ipfix=f"127.0.0.1:{collector.getsockname()[1]}")
        collector.settimeout(0.1)
        try:
            while True:
                messages.append(collector.recv(65535))
        except TimeoutError:
            pass
    known, count = {}, 0
    for message in messages:
        version, length, _export_time, sequence, domain = struct.unpack_from("!HHIII", message)
        assert (length, sequence) == (len(message), count)
        yield f"version {version}, observation domain {domain}"
        for set_id, body in sets(message):
            if set_id == TEMPLATE_SET:
                known.update(templates(body))
            for record in data_records(body, known[set_id]) if set_id >= FIRST_DATA_SET else ():
                count += 1
                flow = f"{int.from_bytes(record[START_MILLISECONDS], 'big')} in template {set_id}"
                yield from (f"{flow}, element {element}: {value.hex()}" for element, value in record.items())
    yield f"{count} records"
    for template_id, fields in known.items():
        yield from (f"template {template_id}, element {element}: {size} bytes" for element, size in fields)
