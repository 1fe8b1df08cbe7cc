"""ringpipe beside a peer. Each function yields Comparisons."""
import contextlib
import os
import statistics
import threading
import time

import broker
import bulk
import flow_table
import inputs
import interfaces
import socket_ports
from anonymizing import anonymizing
from figures import LESS_IS_BETTER, Comparison
from harness import BINARY, Daemon, Processes, get, write_config
from inputs import TRAFFIC
from open_vswitch import OpenVSwitch
from subjects import (
    ALL_STAGES,
    CPU,
    FORWARD,
    HUGE_PAGES,
    MAIN_CPU,
    SECONDS,
    loop_config,
    reserved_huge_pages,
    ringpipe_mpps,
    testpmd_command,
    testpmd_mpps,
    whole_process,
)


def forwarding():
    assert int(HUGE_PAGES.read_text()) == 0, "some rows need a machine with no huge pages reserved"
    for huge in True, False:
        with reserved_huge_pages() if huge else contextlib.nullcontext():
            for traffic in TRAFFIC:
                yield Comparison(
                    f"Forward {traffic}, {'reserved' if huge else 'no'} huge pages",
                    "testpmd `5tswap`",
                    "Mpps",
                    lambda: ringpipe_mpps(loop_config(traffic)),
                    lambda: testpmd_mpps(traffic, huge),
                )


def rule_sets():
    for traffic in TRAFFIC:
        rules = inputs.rules(inputs.FLOWS, traffic == "mixed")

        def with_rules(count):
            return lambda: ringpipe_mpps(loop_config(traffic, rules[:count] + FORWARD))

        yield Comparison(f"1,000 rules, {traffic}", "one rule", "Mpps", with_rules(1000), with_rules(1))
        with reserved_huge_pages(768), Processes() as processes:
            switch = OpenVSwitch(processes, traffic)
            switch.add_rules(traffic)
            cache = max(switch.CACHES, key=switch.mpps)
            yield Comparison(
                f"1,000 rules, {traffic}",
                f"Open vSwitch, {cache}",
                "Mpps",
                with_rules(1000),
                lambda: switch.mpps(cache),
            )


def two_cores():
    def alone(traffic, cpu):
        return loop_config(traffic, lcores={"stages": ALL_STAGES, "cpu": cpu})

    def in_turn(traffic):
        return statistics.mean(ringpipe_mpps(alone(traffic, cpu)) for cpu in (CPU, MAIN_CPU))

    def side_by_side(traffic):
        """All that the two CPUs can give, which is less than twice one if they share a core."""
        with Processes() as processes:
            daemons = [Daemon(processes, alone(traffic, cpu), name=f"cpu{cpu}") for cpu in (CPU, MAIN_CPU)]
            before = [running.status() for running in daemons]
            time.sleep(SECONDS)
            after = [running.status() for running in daemons]
        return sum((b["sent"] - a["sent"]) / (b["seconds"] - a["seconds"]) for a, b in zip(before, after)) / 1e6

    split = [{"stages": ["rx", "tx"], "cpu": CPU}, {"stages": "parse", "cpu": MAIN_CPU}]
    for traffic in TRAFFIC:
        for peer_name, peer in ("one lcore", in_turn), ("two separate processes", side_by_side):
            yield Comparison(
                f"Two queues on two lcores, {traffic}",
                peer_name,
                "Mpps",
                lambda: ringpipe_mpps(loop_config(traffic, queues=2)),
                lambda: peer(traffic),
            )
        yield Comparison(
            f"Parse on a second core, {traffic}",
            "the same over `rte_ring`",
            "Mpps",
            lambda: ringpipe_mpps(loop_config(traffic, lcores=split)),
            lambda: ringpipe_mpps(
                loop_config(traffic, lcores=split), BINARY.parent / "tests/bench/ringpipe_on_rte_ring"
            ),
        )


def pool_handler():
    def mpps(lcores, handler):
        return lambda: ringpipe_mpps(loop_config("60-byte", lcores=lcores, eal=f"--mbuf-pool-ops-name={handler}"))

    for name, cpu in ("TX sharing RX's CPU", CPU), ("TX on a second core", MAIN_CPU):
        lcores = [{"stages": ["rx", "parse"], "cpu": CPU}, {"stages": "tx", "cpu": cpu}]
        handlers = mpps(lcores, "lfq_stack"), mpps(lcores, "ring_mp_mc")
        yield Comparison(f"Pool on `BoundedStack`, {name}", "DPDK's ring handler", "Mpps", *handlers)


def scraping():
    def mpps(traffic, scraped):
        with Processes() as processes:
            running, done = Daemon(processes, loop_config(traffic)), threading.Event()

            def scrape():
                os.sched_setaffinity(0, {MAIN_CPU})
                while not done.wait(0.1):
                    assert not scraped or get(running.url + "/metrics")[0] == 200

            threading.Thread(target=scrape).start()
            time.sleep(SECONDS)
            done.set()
            summary = running.stop()
            return summary["sent"] / summary["seconds"] / 1e6

    for traffic in TRAFFIC:
        yield Comparison(
            f"Scraped ten times a second, {traffic}",
            "not scraped",
            "Mpps",
            lambda: mpps(traffic, True),
            lambda: mpps(traffic, False),
        )


def file_jobs():
    def into(output, *command):
        def sample():
            with contextlib.suppress(FileNotFoundError):
                os.unlink(output)
            return whole_process(*command)

        return sample

    def editcap(window, capture):
        return into("peer.pcap", "editcap", "-F", "pcap", *window, capture, "peer.pcap")

    for traffic in TRAFFIC:
        capture = inputs.long_file(traffic, 2_000_000)
        yield Comparison(
            f"Filter 2 million packets, {traffic}",
            "tcpdump",
            "s",
            into("own.pcap", BINARY, "run", "-r", capture, "-w", "own.pcap", "tcp"),
            into("peer.pcap", "tcpdump", "-Z", "root", "-r", capture, "-w", "peer.pcap", "tcp"),
        )
        assert os.path.getsize("own.pcap") == os.path.getsize("peer.pcap") > 24
        window = min(["-d"], ["-w", "0.05"], key=lambda flags: editcap(flags, inputs.long_file(traffic, 50_000))())
        config = write_config(
            {
                "ports": {"in": {"read": str(capture)}, "out": {"write": "own.pcap"}},
                "rules": {"apply": "dedup", "forward": "out"},
            }
        )
        yield Comparison(
            f"Remove their duplicates, {traffic}",
            f"`editcap {' '.join(window)}`",
            "s",
            into("own.pcap", BINARY, "run", "-c", config),
            editcap(window, capture),
        )
        assert os.path.getsize("own.pcap") == os.path.getsize("peer.pcap") < capture.stat().st_size
        capture.unlink()


def starting():
    capture, both = inputs.long_file("60-byte", 10), (MAIN_CPU, CPU)
    yield Comparison(
        "Start, pass ten packets, exit",
        "testpmd",
        "s",
        lambda: whole_process(BINARY, "run", "-r", capture, "-w", "own.pcap", cpus=both),
        lambda: whole_process(
            *testpmd_command([f"net_pcap0,rx_pcap={capture},tx_pcap=peer.pcap"], "--no-mlockall"), cpus=both
        ),
    )


def measure(comparison, runs):
    """The two take turns, and each ratio is of neighbours, so that the machine's moods cancel."""
    pairs = [
        (comparison.own(), comparison.peer()) if run % 2 else (comparison.peer(), comparison.own())[::-1]
        for run in range(runs)
    ]
    ratios = [peer / own if comparison.unit in LESS_IS_BETTER else own / peer for own, peer in pairs]
    return *zip(*pairs), ratios, statistics.median(ratios)


ALL = broker.COMPARISONS + bulk.COMPARISONS
ALL += forwarding, rule_sets, two_cores, pool_handler, scraping, file_jobs, starting, anonymizing
ALL += interfaces.COMPARISONS + flow_table.COMPARISONS + socket_ports.COMPARISONS
# The headline rows.
CHARTED = broker.beside_conntrack, broker.brokers_job, bulk.cut_off_transfers
