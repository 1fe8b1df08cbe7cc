"""What tracking flows costs, and flow records beside the exporters."""
import functools
import os
import pathlib
import shutil

import inputs
from figures import Comparison, spread, table
from harness import BINARY, job, write_config
from subjects import FORWARD, loop_config, ringpipe_mpps, seconds_and_mebibytes, whole_process

# No flow comes to this, so that both sides forward every packet.
CUTOFF = [{"apply": {"cutoff": "1000GB"}, "forward": "out"}]


def generated(flows, rules, count=0):
    """A million flows do not fit in net_pcap's replay, so these come from a generate port."""
    config = loop_config("mixed", rules)
    config["ports"]["in"] = {"generate": {"flows": flows, "size": "imix", "count": count}}
    return config


def tracking_flows():
    for flows, target in (10_000, 0.7), (1_000_000, 0.45):
        yield Comparison(
            f"Track and `cutoff`, {flows:,} generated IMIX flows",
            "plain forwarding",
            "Mpps",
            target,
            lambda: ringpipe_mpps(generated(flows, CUTOFF), seconds=2),
            lambda: ringpipe_mpps(generated(flows, FORWARD)),
        )
    yield Comparison(
        "Track and `cutoff`, mixed",
        "plain forwarding",
        "Mpps",
        0.7,
        lambda: ringpipe_mpps(loop_config("mixed", CUTOFF)),
        lambda: ringpipe_mpps(loop_config("mixed")),
    )


def flow_records():
    capture = inputs.long_file("mixed", 2_000_000)
    config = write_config({"ports": {"in": {"read": str(capture)}}, "flows": {"log": "log"}, "rules": {"drop": True}})

    def nfpcapd():
        shutil.rmtree("collected", ignore_errors=True)
        os.mkdir("collected")
        return whole_process("nfpcapd", "-r", capture, "-w", "collected")

    softflowd = functools.partial(whole_process, "softflowd", "-r", capture, "-d", "-6", "-v", 10, "-n", "127.0.0.1:9")
    name, peer = min({"softflowd": softflowd, "nfpcapd": nfpcapd}.items(), key=lambda item: item[1]())
    own = functools.partial(whole_process, BINARY, "run", "-c", config)
    yield Comparison("2 million mixed packets to flow records", name, "s", 2.5, own, peer)
    assert len(pathlib.Path("log").read_text().splitlines()) == inputs.FLOWS * 4 / 5  # the rest are repeats
    capture.unlink()


def new_flows(runs):
    rows = []
    for flows in 100_000, 1_000_000:
        config = generated(flows, CUTOFF, count=2 * flows) | {"flows": {"capacity": flows}}
        rates = [(lambda s: s["flows"]["created"] / s["seconds"] / 1e6)(job(config)) for _ in range(runs)]
        seconds, memory = zip(*(seconds_and_mebibytes("run", "-c", write_config(config)) for _ in range(runs)))
        rows.append([f"{flows:,}", spread(rates), spread(seconds), spread(memory)])
    return table(["Flows to make", "Million a second", "Whole process, seconds", "MiB"], rows)


COMPARISONS = tracking_flows, flow_records
