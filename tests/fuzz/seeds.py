"""usage: seeds.py TARGET DIRECTORY. Writes a fuzzer's first inputs."""
import gzip
import pathlib
import sys

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1] / "e2e"))
from harness import PUBLIC_CAPTURES, ROOT, ringpipe  # noqa: E402
from packets import frame, in_vxlan, numbered, parse, pcap, pcapng  # noqa: E402


def parser():
    yield from (frame(), in_vxlan(frame("::1", "::2", tcp=True, tags=[(0x8100, 1)])))
    for capture in PUBLIC_CAPTURES:
        yield from (packet.data[:300] for packet in parse(ringpipe("run", "-r", capture, "-w", "-").stdout)[:12])


def reader():
    yield from (pcap(numbered(2)), pcapng(numbered(2), ">"), gzip.compress(pcapng(numbered(2))))
    yield from (capture.read_bytes()[:1500] for capture in PUBLIC_CAPTURES)


def loader():
    yield b"x-a: &a {drop: true}\nports: {a: {generate: {}}, b: {vdev: x}}\nrules: [{<<: *a}]\n"
    yield b"10.0.0.0/8 # x\n::1-::9\n"
    yield from (path.read_bytes().replace(b"file", b"") for path in (ROOT / "config/examples").glob("*.yaml"))


if __name__ == "__main__":
    directory = pathlib.Path(sys.argv[2])
    directory.mkdir(parents=True)
    for number, seed in enumerate({"parser": parser, "reader": reader, "loader": loader}[sys.argv[1]]()):
        (directory / str(number)).write_bytes(seed)
