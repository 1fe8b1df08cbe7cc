"""Long TCP transfers: what a mirror costs that cuts them off, that watches or ignores them, or that lies inline."""
import contextlib
import functools
import subprocess

from containers import Host
from figures import Comparison
from harness import Daemon, Processes, until
from interfaces import ON_ITS_CPU, cpu_seconds, joined_hosts
from network import DISCARD, Namespace
from subjects import CPU, MAIN_CPU, iperf, iperf_gbits

CUTTING = ["decap", "dedup", {"cutoff": "64KB"}]


@contextlib.contextmanager
def containers(others=0):
    """A host whose bridge joins two containers, on vetha and vethb, and has some idle veths too."""
    with contextlib.ExitStack() as stack:
        host = Host(lambda: stack.enter_context(contextlib.closing(Namespace())))
        ends = host.add("vetha", 1), host.add("vethb", 2)
        host.batch(host.space, *(f"link add idle{n} up type veth peer name peer{n}" for n in range(others)))
        yield stack.enter_context(Processes()), host.space, *ends


def mirror(processes, host, interface, apply=(), **port):
    ports = {"in": {"interface": interface} | port, "out": DISCARD}
    rule = {"from": "in", "apply": apply, "balance": "out"}
    with host:
        return Daemon(processes, {"ports": ports, "rules": rule} | ON_ITS_CPU)


def cut_off_transfers():
    def seconds_a_gigabyte(by_tcpdump, offloads):
        with containers() as (processes, host, client, server):
            if not offloads:
                client.run("ethtool", "-K", "eth0", "tso", "off", "gso", "off")
            if by_tcpdump:
                with host:
                    command = "tcpdump -Z root -i vetha -B 32768 -w /dev/null".split()
                    reader = processes.start("taskset", "-c", CPU, *command, stderr=subprocess.PIPE)
                until(lambda: b"listening" in reader.stderr.readline())
            else:
                running = mirror(processes, host, "vetha", CUTTING, outgoing=True)
                reader = running.process
            before = cpu_seconds(reader)
            received = iperf(client, server, server.address, cpu=MAIN_CPU, warm_up=0)["bytes"]
            seconds = cpu_seconds(reader) - before
            if not by_tcpdump:
                summary = running.stop()
                assert summary["ports"]["in"]["received_bytes"] > 0.99 * received and summary["sent"] < 1000, summary
        return seconds / received * 1e9

    for work, offloads in ("default offloads", True), ("no TSO or GSO", False):
        sides = (functools.partial(seconds_a_gigabyte, by_tcpdump, offloads) for by_tcpdump in (False, True))
        yield Comparison(f"A mirrored TCP transfer that is cut off, {work}", "tcpdump", "CPU s a GB", *sides)


def watched_containers():
    def gbits(watched):
        with containers(100) as (processes, host, client, server):
            running = mirror(processes, host, watched) if watched else None
            rate = iperf(client, server, server.address, cpu=MAIN_CPU)["bits_per_second"] / 1e9
            assert not running or (running.stop()["received"] > 1000) == ("vetha" in watched)
        return rate

    for work, watched in ("a watched", ["idle*", "vetha"]), ("an unwatched", ["idle*"]):
        sides = (functools.partial(gbits, it) for it in (watched, None))
        yield Comparison(f"TCP of {work} container, beside 100 watched veths", "no ringpipe", "Gbit/s", *sides)


def inline_with_flows():
    def gbits(**settings):
        with joined_hosts("ringpipe", **settings) as hosts:
            return iperf_gbits(*hosts)

    with_flows = functools.partial(gbits, flows={"log": "/dev/null"})
    yield Comparison("Inline TCP between veths, with flows", "the same without", "Gbit/s", with_flows, gbits)


COMPARISONS = cut_off_transfers, watched_containers, inline_with_flows
