"""`anonymize` beside plain forwarding and beside tcprewrite, on link-like traffic."""
import os
import pathlib

import link_traffic
from figures import Comparison
from harness import BINARY, ringpipe
from inputs import LINK as LINK_LIKE
from packets import pcap, read
from recording import CLONES
from subjects import FORWARD, loop_config, ringpipe_mpps, whole_process

KEY, LINK = pathlib.Path("anon.key"), pathlib.Path("link-to-anonymize.pcap")


def anonymizing():
    if not link_traffic.ORDINARY:
        return
    ringpipe("anonymize", "--key-file", KEY, "--new-key")
    link_traffic.write(LINK, link_traffic.ORDINARY, CLONES)
    # Only whole frames of ordinary size, so that each takes one buffer and both tools write every packet.
    packets = [packet for packet in read(LINK) if len(packet.data) == packet.wire <= 1514]
    LINK.write_bytes(pcap(packets, nano=False))

    def mpps(rules):
        return lambda: ringpipe_mpps(loop_config(LINK_LIKE, rules), all_sent=False)

    for payload in "cut", "keep":
        rules = [{"apply": {"anonymize": {"key_file": str(KEY), "payload": payload}}, "forward": "out"}]
        work = f"`anonymize` with `payload: {payload}`, link-like"
        yield Comparison(work, "plain forwarding", "Mpps", mpps(rules), mpps(FORWARD))

    def seconds(output, *command):
        def sample():
            pathlib.Path(output).unlink(missing_ok=True)
            return whole_process(*command)

        return sample

    yield Comparison(
        f"Anonymize a file of {len(packets):,} packets",
        "`tcprewrite --seed`",
        "s",
        seconds("own.pcap", BINARY, "run", "-r", LINK, "--anonymize", KEY, "-w", "own.pcap"),
        seconds("peer.pcap", "tcprewrite", "--seed=1", "-i", LINK, "-o", "peer.pcap"),
    )
    assert len(read(pathlib.Path("own.pcap"))) == len(packets)
    assert os.path.getsize("peer.pcap") == LINK.stat().st_size
