"""Runs ringpipe and its peers once, and checks that each did its work."""
import contextlib
import json
import os
import pathlib
import signal
import subprocess
import time

import inputs
from harness import BINARY, Processes, job, until

MAIN_CPU, CPU = sorted(os.sched_getaffinity(0))[:2]
SECONDS = 1
HUGE_PAGES = pathlib.Path("/proc/sys/vm/nr_hugepages")
FORWARD = [{"forward": "out"}]
ALL_STAGES = ["rx", "parse", "tx"]


@contextlib.contextmanager
def reserved_huge_pages(count=128):
    before = HUGE_PAGES.read_text()
    HUGE_PAGES.write_text(str(int(before) + count))
    try:
        yield
    finally:
        HUGE_PAGES.write_text(before)


def is_long(traffic):
    return inputs.loop_file(traffic).stat().st_size > 2 << 20


def devices(traffic, queues=1):
    return "net_pcap0,infinite_rx=1" + f",rx_pcap={inputs.loop_file(traffic)}" * queues, "net_null0,no-rx=1"


def loop_config(traffic, rules=FORWARD, queues=1, **settings):
    source, sink = devices(traffic, queues)
    # The replay keeps each frame in a buffer, and the pool has two for each descriptor.
    descriptors = 16384 if is_long(traffic) else 1024
    return {
        "ports": {
            "in": {"vdev": source, "queues": queues, "descriptors": descriptors},
            "out": {"vdev": sink, "queues": queues},
        },
        "rules": [rule | {"from": "in"} for rule in rules],
        "idle": "spin",
        "rings": {"when_full": "wait"},
        "lcores": [{"stages": ALL_STAGES, "cpu": cpu} for cpu in (CPU, MAIN_CPU)[:queues]],
    } | settings


def ringpipe_mpps(config, binary=BINARY, all_sent=True, seconds=SECONDS):
    summary = job(config, "--duration", seconds, binary=binary)
    assert summary["sent"] == summary["received"] or not all_sent, summary
    return summary["received"] / summary["seconds"] / 1e6


def testpmd_command(vdevs, *options, huge=False, buffers=8192):
    memory = ["--in-memory"] if huge else ["--no-huge", "-m", "512", "--no-shconf"]
    return [
        "dpdk-testpmd",
        f"--lcores=0@{MAIN_CPU},1@{CPU}",
        "--no-pci",
        "--no-telemetry",
        *memory,
        *(f"--vdev={vdev}" for vdev in vdevs),
        "--",
        f"--total-num-mbufs={buffers}",
        "--burst=64",
        "--no-flush-rx",
        *options,
    ]


def testpmd_mpps(traffic, huge, mode="5tswap"):
    options, buffers = (f"--forward-mode={mode}", "--stats-period=1"), 32768 if is_long(traffic) else 8192
    command = testpmd_command(devices(traffic), *options, huge=huge, buffers=buffers)
    with Processes() as processes:
        peer = processes.start("stdbuf", "-oL", *command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        rates = (int(line.split()[1]) for line in peer.stdout if "x-pps:" in line)
        received, _, _, sent = [next(rates) for _ in range(8)][4:]  # the first period is empty
        peer.send_signal(signal.SIGINT)
        peer.communicate()
    assert abs(sent / received - 1) < 0.01
    return sent / 1e6


def whole_process(*command, cpus=(CPU,), status=0):
    """Seconds from start to exit."""
    start = time.monotonic()
    done = subprocess.run(
        ["taskset", "-c", ",".join(map(str, cpus)), *map(str, command)], stdin=subprocess.DEVNULL, capture_output=True
    )
    assert done.returncode == status, done.stderr
    return time.monotonic() - start


def seconds_and_mebibytes(*arguments):
    """Of one whole run of ringpipe. The memory is its peak resident set."""
    seconds = whole_process("/usr/bin/time", "-f", "%M", "-o", "peak.txt", BINARY, *arguments, cpus=(MAIN_CPU, CPU))
    return seconds, int(pathlib.Path("peak.txt").read_text()) / 1024


def iperf(client, server, address="192.0.2.2", cpu=None, warm_up=2):
    """What the receiver reports of two seconds of TCP. A virtual machine's first use of a page is slow."""
    pinned = () if cpu is None else ("taskset", "-c", cpu)
    with Processes() as processes:
        with server:
            listener = processes.start(*pinned, "iperf3", "-s", "-1", "--forceflush", stdout=subprocess.PIPE)
        until(lambda: b"listening" in listener.stdout.readline())
        report = client.run(*pinned, "iperf3", "-J", "-t", 2, "-O", warm_up, "-c", address)
        return json.loads(report)["end"]["sum_received"]


def iperf_gbits(client, server):
    return iperf(client, server)["bits_per_second"] / 1e9
