"""`anonymize` beside plain forwarding and beside tcprewrite, on link-like traffic."""
import os
import pathlib

import inputs
import link_traffic
from figures import Comparison
from harness import BINARY, ringpipe
from packets import pcap, read
from recording import CLONES, TRAFFIC
from subjects import FORWARD, loop_config, ringpipe_mpps, whole_process

KEY, LINK = pathlib.Path("anon.key"), pathlib.Path("link-to-anonymize.pcap")
LOOPED = 1000  # the replaying driver holds every packet of its file in a buffer


def anonymizing():
    if not TRAFFIC:
        return
    ringpipe("anonymize", "--key-file", KEY, "--new-key")
    link_traffic.write(LINK, TRAFFIC, CLONES)
    # Only whole frames of ordinary size, so that each takes one buffer and both tools write every packet.
    packets = [packet for packet in read(LINK) if len(packet.data) == packet.wire <= 1514]
    LINK.write_bytes(pcap(packets, nano=False))
    pathlib.Path("link-like.pcap").write_bytes(pcap(packets[:: len(packets) // LOOPED][:LOOPED]))
    assert inputs.loop_file("link-like").exists()

    def mpps(rules):
        return lambda: ringpipe_mpps(loop_config("link-like", rules))

    for payload, target in ("cut", 0.5), ("keep", None):
        rules = [{"apply": {"anonymize": {"key_file": str(KEY), "payload": payload}}, "forward": "out"}]
        work = f"`anonymize` with `payload: {payload}`, link-like"
        yield Comparison(work, "plain forwarding", "Mpps", target, mpps(rules), mpps(FORWARD))

    def seconds(output, *command):
        def sample():
            pathlib.Path(output).unlink(missing_ok=True)
            return whole_process(*command)

        return sample

    yield Comparison(
        f"Anonymize a file of {len(packets):,} packets",
        "`tcprewrite --seed`",
        "s",
        1,
        seconds("own.pcap", BINARY, "run", "-r", LINK, "--anonymize", KEY, "-w", "own.pcap"),
        seconds("peer.pcap", "tcprewrite", "--seed=1", "-i", LINK, "-o", "peer.pcap"),
    )
    assert len(read(pathlib.Path("own.pcap"))) == len(packets)
    assert os.path.getsize("peer.pcap") == LINK.stat().st_size
