"""Linux interfaces: ringpipe beside tcpdump, tc, a bridge and testpmd."""
import contextlib
import functools
import json
import pathlib
import re
import signal
import subprocess
import time

from figures import Comparison, spread, table
from harness import BINARY, Daemon, Processes, until
from network import INLINE, Namespace, inline_hosts
from subjects import ALL_STAGES, CPU, MAIN_CPU, iperf_gbits, testpmd_command

FLOOD = BINARY.parent / "tests/bench/flood"
ONE_WAY = {"ports": INLINE["ports"], "rules": {"from": "left", "forward": "right"}}
COUNT = {"ports": {"in": {"interface": "left"}, "out": {"discard": True}}, "rules": {"from": "in", "forward": "out"}}
ON_ITS_CPU = {"lcores": {"stages": ALL_STAGES, "cpu": CPU}}


@contextlib.contextmanager
def three_hosts(ipv6=True):
    with contextlib.ExitStack() as stack:
        hosts = inline_hosts(lambda **options: stack.enter_context(contextlib.closing(Namespace(**options))), ipv6=ipv6)
        yield stack.enter_context(Processes()), *hosts


@contextlib.contextmanager
def joined_hosts(by, **settings):
    """Two hosts on veths, joined by "ringpipe", "testpmd" or "bridge"."""
    with three_hosts() as (processes, middle, left, right):
        with middle:
            if by == "bridge":
                for words in "add name br0 up type bridge", "set left master br0", "set right master br0":
                    middle.ip("link " + words)
            elif by == "testpmd":
                for host in left, right:
                    host.run("ethtool", "-K", "eth0", "tx", "off")
                sides = [f"net_af_packet{i},iface={name},framecnt=4096" for i, name in enumerate(("left", "right"))]
                processes.start(
                    *testpmd_command(sides, "--stats-period=100"), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
                )
            else:
                Daemon(processes, INLINE | settings)
        left.run("ping", "-c", 1, "-i", 0.1, "-w", 20, "192.0.2.2")
        yield left, right


def ping_microseconds(by, **settings):
    """The median round trip."""
    with joined_hosts(by, **settings) as (left, _):
        replies = left.run("taskset", "-c", MAIN_CPU, "ping", "-c", 200, "-i", 0.005, "192.0.2.2")
    times = sorted(map(float, re.findall(r"time=(\S+)", replies)))
    return 1000 * times[len(times) // 2]


def flood(host, seconds, *count):
    """How many small packets were sent from the other CPU, and in how many seconds."""
    sent, elapsed = host.run("taskset", "-c", MAIN_CPU, FLOOD, "eth0", seconds, *count).split()
    return int(sent), float(elapsed)


def cpu_seconds(process):
    threads = pathlib.Path(f"/proc/{process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def reading():
    def percent_of_a_cpu(process, left):
        before = cpu_seconds(process)
        sent, elapsed = flood(left, 3)
        assert sent / elapsed >= 1e6, "this machine cannot offer a million packets a second"
        return sent, 100 * (cpu_seconds(process) - before) / elapsed

    def own():
        with three_hosts(ipv6=False) as (processes, middle, left, _):
            with middle:
                running = Daemon(processes, COUNT | ON_ITS_CPU)
            sent, load = percent_of_a_cpu(running.process, left)
            assert running.stop()["sent"] == sent, "packets were missed"
        return load

    def tcpdump():
        with three_hosts(ipv6=False) as (processes, middle, left, _):
            with middle:
                command = "tcpdump -Z root -i left -B 32768 -w /dev/null".split()
                peer = processes.start("taskset", "-c", CPU, *command, stderr=subprocess.PIPE)
            until(lambda: b"listening" in peer.stderr.readline())
            return percent_of_a_cpu(peer, left)[1]

    yield Comparison("Read a flood of small packets, missing none", "tcpdump", "% of a CPU", own, tcpdump)


def small_packets_between_veths():
    def mpps(by_tc):
        def arrived():
            return json.loads(right.ip("-s -j link show eth0"))[0]["stats64"]["rx"]["packets"], time.monotonic()

        with three_hosts(ipv6=False) as (processes, middle, left, right):
            if by_tc:
                middle.run(*"tc qdisc add dev left ingress".split())
                action = "u32 match u32 0 0 action mirred egress mirror dev right"
                middle.run(*f"tc filter add dev left ingress {action}".split())
            else:
                with middle:
                    Daemon(processes, ONE_WAY | ON_ITS_CPU)
            before, start = arrived()
            flood(left, 3)
            after, end = arrived()
        return (after - before) / (end - start) / 1e6

    yield Comparison(
        "Small packets between veths", "`tc mirred`", "Mpps", lambda: mpps(False), lambda: mpps(True)
    )


def inline():
    def tcp(by):
        with joined_hosts(by) as hosts:
            return iperf_gbits(*hosts)

    for by, name in ("bridge", "a Linux bridge"), ("testpmd", "testpmd on `net_af_packet`"):
        ours, theirs = functools.partial(tcp, "ringpipe"), functools.partial(tcp, by)
        yield Comparison("TCP between veths", name, "Gbit/s", ours, theirs)


def paused_reader(runs):
    def sample():
        with three_hosts(ipv6=False) as (processes, middle, left, _):
            with middle:
                running = Daemon(processes, COUNT)
            running.process.send_signal(signal.SIGSTOP)
            flood(left, 10, 100_000)
            running.process.send_signal(signal.SIGCONT)
            until(lambda: (port := running.status()["ports"]["in"])["received"] + port["missed"] == 100_000)
            maps = pathlib.Path(f"/proc/{running.process.pid}/maps").read_text()
            ring = sum(int(end, 16) - int(start, 16) for start, end in re.findall(r"(\w+)-(\w+) .*socket:", maps))
            return running.status()["received"], ring / 2**20, running.resident_mebibytes()

    rows = [["ringpipe", *map(spread, zip(*(sample() for _ in range(runs))))]]
    return table(["Paused, then 100,000 small packets", "Held", "MiB a queue", "MiB resident"], rows)


COMPARISONS = reading, small_packets_between_veths, inline
