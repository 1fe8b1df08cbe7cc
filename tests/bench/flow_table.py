"""What tracking flows costs, and flow records beside the exporters."""
import functools
import os
import pathlib
import shutil
import time

import broker
import inputs
from figures import Comparison, spread, table
from harness import BINARY, Daemon, Processes, job, until, write_config
from subjects import SECONDS, loop_config, seconds_and_mebibytes, whole_process

# No flow comes to this, so every packet is forwarded.
CUTOFF = [{"apply": {"cutoff": "1000GB"}, "forward": "out"}]


def generated(flows, rules, count=0):
    """A million flows do not fit in net_pcap's replay, so these come from a generate port."""
    config = loop_config("mixed", rules)
    config["ports"]["in"] = {"generate": {"flows": flows, "size": "imix", "count": count}}
    return config


def beside_a_thousand(flows, packets_each, work):
    def mpps(flows):
        """Once every flow is in the table, and has had that many packets."""
        config = generated(flows, [{"apply": [*broker.STEPS, broker.CUTOFF], "balance": "out"}])
        timeouts = dict.fromkeys(["opening", "tcp", "other"], "1h")
        with Processes() as processes:
            running = Daemon(processes, config | {"flows": {"capacity": max(flows, 10**6), "timeouts": timeouts}})
            until(lambda: running.status()["received"] >= packets_each * flows, 120)
            before = running.status()
            time.sleep(SECONDS)
            after = running.status()
        assert before["flows"]["active"] >= 0.99 * flows
        return (after["received"] - before["received"]) / (after["seconds"] - before["seconds"]) / 1e6

    return Comparison(work, "1,000 flows", "Mpps", *(functools.partial(mpps, it) for it in (flows, 1000)))


def flows_in_the_table():
    for flows in 10**4, 10**5, 10**6, 10**7:
        yield beside_a_thousand(flows, 1, f"The job with {flows:,} generated IMIX flows")


def older_flows():
    """A flow's first 16 payloads are searched for a ClientHello, which is all that large tables get to above."""
    for flows in 10**6, 10**7:
        yield beside_a_thousand(flows, 17, f"The job with {flows:,} flows that are past their 16th packet")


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
    yield Comparison("2 million mixed packets to flow records", name, "s", own, peer)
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


COMPARISONS = flows_in_the_table, older_flows, flow_records
