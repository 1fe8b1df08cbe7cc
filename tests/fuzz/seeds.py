"""usage: seeds.py TARGET DIRECTORY. Writes a fuzzer's first inputs."""
import pathlib
import sys

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1] / "e2e"))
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


def reader():
    yield from (pcap(numbered(2)), pcapng(numbered(2), ">"), annotated(), annotated(">"))
    yield from (through(command, pcapng(numbered(2))) * 2 for command in COMPRESSORS.values())
    yield from (pcap(timed([data]), link=link) for link, data in ((9, ppp(frame())), (105, wlan(frame()))))
    yield from (capture.read_bytes()[:1500] for capture in PUBLIC_CAPTURES + OF_WRAPPERS)


def loader():
    yield b"x-a: &a {drop: true}\nports: {a: {generate: {}}, b: {vdev: x}}\nrules: [{<<: *a}]\n"
    yield b"10.0.0.0/8 # x\n::1-::9\n"
    yield b'start,end,mask\n"10.0.0.0";10.0.0.9\t255.0.0.0\n10.0.0.0 255.255.0.0\n'
    yield b"ports: {a: {read: [a, b]}}\ntunnels: {vxlan: [1], l2tp: []}\nreassemble: true\nrules: {drop: true}\n"
    yield from (path.read_bytes().replace(b"file", b"") for path in (ROOT / "config/examples").glob("*.yaml"))


if __name__ == "__main__":
    directory = pathlib.Path(sys.argv[2])
    directory.mkdir(parents=True)
    for number, seed in enumerate({"parser": parser, "reader": reader, "loader": loader}[sys.argv[1]]()):
        (directory / str(number)).write_bytes(seed)
