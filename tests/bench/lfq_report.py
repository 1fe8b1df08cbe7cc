"""Runs lfq_bench once, with its cases interleaved, and prints the tables of docs/lfq.md."""
import argparse
import collections
import json
import statistics
import subprocess

from figures import chart, spread, table

SPSC_PEERS = ["Boost spsc_queue", "moodycamel ReaderWriterQueue", "atomic_queue", "rte_ring SP/SC"]
# Outside the plain form, samples are compared only with those taken while the two CPUs were as far apart.
PLACEMENTS = {"near": lambda hop_ns: hop_ns < 70, "far": lambda hop_ns: hop_ns >= 70}
# Each case has its name, its group, lfq's subject, the peers of which the best counts, and the threads on each side.
LIKE_FOR_LIKE = [
    ("SPSC, bursts of 32", "plain spsc burst", "lfq SpscRing, no slipping", ["rte_ring SP/SC"], 1),
    ("MPMC, bursts of 32", "plain mpmc burst", "lfq BurstMpmcRing, no slipping", ["rte_ring MP/MC"], 1),
    ("SPSC, single items", "plain spsc", "lfq SpscRing, no slipping", SPSC_PEERS, 1),
    ("Michael-Scott", "plain unbounded", "lfq MsQueue, hazard pointers", ["xenium Michael-Scott"], 1),
    ("Relaxed queue, 2+2", "unbounded", "lfq RelaxedQueue", ["moodycamel ConcurrentQueue"], 2),
    ("Relaxed queue, 1+1", "plain unbounded", "lfq RelaxedQueue", ["moodycamel ConcurrentQueue"], 1),
    ("Segment queue, 1+1", "plain unbounded", "lfq SegmentQueue, hazard pointers", ["moodycamel ConcurrentQueue"], 1),
]
WITH_SLIPPING = [
    ("SPSC, bursts of 32", "plain spsc burst", "lfq SpscRing", ["rte_ring SP/SC"], 1),
    ("MPMC, bursts of 32", "plain mpmc burst", "lfq BurstMpmcRing", ["rte_ring MP/MC"], 1),
    ("SPSC, single items", "plain spsc", "lfq SpscRing", SPSC_PEERS, 1),
    ("MPMC, single items", "plain mpmc", "lfq MpmcRing", ["xenium Vyukov"], 1),
]


class Results:
    def __init__(self, runs):
        self.runs = collections.defaultdict(lambda: collections.defaultdict(list))
        for run in runs:
            name, threads, _, _ = run["name"].rsplit("/", 3)
            group, subject, settings = name.split("|", 2)
            self.runs[group, subject, int(threads)][settings].append(run)

    def samples(self, group, subject, threads, counter="mitems"):
        """The samples of the settings under which this subject's median is best."""
        by_settings = self.runs.get((group, subject, threads), {}).values()
        return max(([run[counter] for run in runs] for runs in by_settings), key=statistics.median, default=[])

    def median(self, group, subject, threads):
        return statistics.median(self.samples(group, subject, threads) or [0])

    def subjects(self, group):
        names = {subject for in_group, subject, _ in self.runs if in_group == group}
        return sorted(names, key=lambda name: (not name.startswith("lfq"), name.lower()))

    def table(self, group, title, columns):
        rows = [
            [name, *(spread(self.samples(group, name, *key)) for key in columns.values())]
            for name in self.subjects(group)
        ]
        return table([title, *columns], rows)

    def ratios(self, cases):
        for case, group, own, peers, threads in cases:
            best, peer = max((self.median(group, peer, threads), peer) for peer in peers)
            if best and self.median(group, own, threads):
                yield case, peer, self.median(group, own, threads) / best


def print_plain_form(results):
    print("### The plain form, with every sample\n")
    for title, cases in ("Like for like", LIKE_FOR_LIKE), ("With slipping", WITH_SLIPPING):
        rows = [[case, peer, f"{ratio:.2f}"] for case, peer, ratio in results.ratios(cases)]
        print(table([title, "Beside", "Ratio"], rows))
    for group in "spsc", "spsc burst", "mpmc", "mpmc burst", "unbounded":
        if results.subjects(f"plain {group}"):
            print(results.table(f"plain {group}", group, {"1+1": (1,)}))
    print(results.table("unbounded", "Unbounded queues, yielding", {"2+2": (2,)}))
    print(
        results.table("order", "Older items overtaken", {name: (1, name) for name in ("mean", "p99", "most", "bound")})
    )


def print_tables(results):
    sides = {f"{n}+{n}": (n,) for n in (1, 2, 4, 8)}
    for group, title, columns in [
        ("spsc", "SPSC, single items", {"1+1": (1,)}),
        ("spsc burst", "SPSC, bursts of 32", {"1+1": (1,)}),
        ("mpmc burst", "MPMC, bursts of 32", {"1+1": (1,)}),
        ("mpmc", "MPMC, single items", sides),
        ("unbounded", "Unbounded queues", sides),
        ("stack", "Stacks, push and pop pairs", {"1 thread": (1,), "2": (2,), "8": (8,)}),
        (
            "backoff",
            "MpmcRing's backoff",
            {**{f"{n}+{n}": (n,) for n in (1, 2, 8)}, **{f"CPU ns an item, {n}+{n}": (n, "cpu_ns") for n in (1, 8)}},
        ),
        ("latency", "Round trip, ns", {name: (1, name) for name in ("p50", "p99", "p99.9")}),
    ]:
        if results.subjects(group):
            print(results.table(group, title, columns))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("--only", default=".", help="a pattern for the cases to run")
    parser.add_argument("--runs", type=int, default=11)
    parser.add_argument("--chart", help="where to write an SVG chart")
    options = parser.parse_args()
    runs = json.loads(
        subprocess.check_output(
            [
                options.binary,
                "--benchmark_format=json",
                f"--benchmark_filter={options.only}",
                f"--benchmark_repetitions={options.runs}",
                "--benchmark_enable_random_interleaving=true",
            ]
        )
    )["benchmarks"]
    for run in runs:
        if run.get("error_occurred"):
            raise SystemExit(f"{run['name']}: {run['error_message']}")

    runs = [run for run in runs if run["run_type"] == "iteration"]
    print_plain_form(Results(runs))
    for placement, belongs in PLACEMENTS.items():
        if chosen := [run for run in runs if belongs(run["hop_before"]) and belongs(run["hop_after"])]:
            hop = statistics.median(run["hop_before"] for run in chosen)
            print(f"### {placement.capitalize()} cores: {hop:.0f} ns a hop, {len(chosen)} samples\n")
            print_tables(Results(chosen))
    bars = [(f"{case} / {peer}", ratio) for case, peer, ratio in Results(runs).ratios(LIKE_FOR_LIKE)]
    if options.chart:
        chart(options.chart, bars, "lfq's throughput as a multiple of the peer's")


if __name__ == "__main__":
    main()
