"""usage: seeds.py TARGET DIRECTORY. Writes a fuzzer's first inputs."""
import json
import pathlib
import sys
import tempfile

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1] / "e2e"))
from address_carriers import UNDERSTOOD  # noqa: E402
from flows import client_hello, quic_initial, tls_records  # noqa: E402
from harness import CAPTURES, PUBLIC_CAPTURES, ROOT, ringpipe  # noqa: E402
from packets import frame, in_vxlan, numbered, parse, pcap, pcapng, timed  # noqa: E402
from test_file_meaning import COMPRESSORS, annotated, through  # noqa: E402
from wrappers import WRAPPERS, ppp, wlan  # noqa: E402

OF_WRAPPERS = sorted(CAPTURES.glob("wrappers/*/*.pcap*"))


def parser():
    yield from (frame(), in_vxlan(frame("::1", "::2", tcp=True, tags=[(0x8100, 1)])))
    yield from (wrap(frame(tcp=True)) for wrap in WRAPPERS.values())
    for capture in PUBLIC_CAPTURES + OF_WRAPPERS:
        yield from (packet.data[:300] for packet in parse(ringpipe("run", "-r", capture, "-w", "-").stdout)[:12])


def anonymize():
    yield from parser()
    yield from UNDERSTOOD.values()


def reader():
    yield from (pcap(numbered(2)), pcapng(numbered(2), ">"), annotated(), annotated(">"))
    yield from (through(command, pcapng(numbered(2))) * 2 for command in COMPRESSORS.values())
    yield from (pcap(timed([data]), link=link) for link, data in ((9, ppp(frame())), (105, wlan(frame()))))
    yield from (capture.read_bytes()[:1500] for capture in PUBLIC_CAPTURES + OF_WRAPPERS)


def loader():
    yield b"x-a: &a {drop: true}\nports: {a: {generate: {}}, b: {vdev: x}}\nrules: [{<<: *a}]\n"
    yield b"10.0.0.0/8 # x\n::1-::9\n"
    yield b"10.0.0.0/8 office\n::1 shop/job since=2026-01-05T10:00:00Z until=2026-01-05T10:00:09Z\n"
    yield b"peer 10.0.0.1\nskip veth1\nveth[0-9]?\nhold *\n"
    yield b'start,end,mask\n"10.0.0.0";10.0.0.9\t255.0.0.0\n10.0.0.0 255.255.0.0\n'
    yield b"ports: {a: {read: [a, b]}}\ntunnels: {vxlan: [1], l2tp: []}\nreassemble: true\nrules: {drop: true}\n"
    yield from (path.read_bytes().replace(b"file", b"") for path in (ROOT / "config/examples").glob("*.yaml"))


def tls():
    yield from (tls_records(client_hello(b"a.example", padding), size) for padding in (9, 900) for size in (7, 2000))


def quic():
    hello = client_hello(b"a.example", 9)
    yield from (quic_initial([(0, hello)], 1, version) * 2 for version in (1, 2))
    yield quic_initial([(9, hello[9:])], 1) + quic_initial([(0, hello[:9])], 2)
    yield bytes([1, 3, 1, 1, 1, 1, 1, 1, 0, 0, 0, 6, 0, 0x40, len(hello)]) + hello


def index():
    named = frame(payload=tls_records(client_hello(b"a.example", 9)), tcp=True)
    with tempfile.TemporaryDirectory() as folder:
        for number, packets in enumerate((numbered(80, flows=40), timed([named, frame("::1", "::2")]))):
            pathlib.Path(folder, f"{number}.pcapng").write_bytes(pcapng(packets))
        ringpipe("index", folder)
        yield from (path.read_bytes() for path in pathlib.Path(folder).glob("*.idx"))


def kubernetes():
    time = "2026-01-05T10:00:00Z"
    status = {"phase": "Running", "startTime": time, "podIP": "::1", "podIPs": [{"ip": "10.0.0.1"}]}
    kinds = "Ready", "PodReadyToStartContainers"
    status["conditions"] = [{"type": kind, "status": "True", "lastTransitionTime": time} for kind in kinds]
    status["containerStatuses"] = [{"restartCount": 1}]
    about = {"uid": "1", "namespace": "shop", "name": "web", "deletionTimestamp": time}
    yield json.dumps({"metadata": about, "spec": {"nodeName": "a", "hostNetwork": True}, "status": status}).encode()
    conditions = {"ready": False, "serving": True, "terminating": True}
    endpoint = {"addresses": ["10.0.0.1"], "conditions": conditions, "targetRef": about}
    yield json.dumps({"endpoints": [endpoint], "ports": [{"protocol": "UDP", "port": 4789}]}).encode()


if __name__ == "__main__":
    directory = pathlib.Path(sys.argv[2])
    directory.mkdir(parents=True)
    makers = {make.__name__: make for make in (parser, reader, loader, tls, quic, index, anonymize, kubernetes)}
    for number, seed in enumerate(makers[sys.argv[1]]()):
        (directory / str(number)).write_bytes(seed)
