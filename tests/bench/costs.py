"""What ringpipe costs by itself. Each function returns a table."""
import collections
import contextlib
import pathlib
import re
import time

import broker
import flow_table
import inputs
import recording
import socket_ports
from figures import number, spread, table
from harness import BINARY, Daemon, Processes, balanced_books, tool, write_config
from inputs import LINK, TRAFFIC
from interfaces import paused_reader, ping_microseconds
from network import INLINE, Namespace
from subjects import (
    ALL_STAGES,
    CPU,
    FORWARD,
    MAIN_CPU,
    loop_config,
    ringpipe_mpps,
    seconds_and_mebibytes,
    whole_process,
)

PARTS = {
    "`net_pcap`, which copies each packet in": "net_pcap|libc.so|ld-linux",
    "`net_null`, which frees it": "net_null",
    "RX": "RxStage|EthdevSource|vdso",
    "Parse: headers and fragments": "ParseStage|parse_|Linearizer|layers|Layer|Survey|Fragment",
    "`decap`": "Decap",
    "`dedup`": "Dedup|XXH|hash_with_avx2|hash_long",
    "The flow table and `cutoff`": "FlowTable|Cutoff",
    "`balance`": "Outputs|hash_with_avx512|hash_conversations",
    "Rules and routing": "Rule|Router|PacketEditor",
    "Rings, both": "Ring",
    "TX": "TxStage|EthdevSink",
    "Other": "",
}


def stage_costs(runs):
    costs = collections.defaultdict(lambda: collections.defaultdict(list))
    jobs = {"The broker's job": broker.over_four(LINK, broker.STEPS), "Forwarding": loop_config(LINK)}
    jobs["With flows"] = broker.over_four(LINK, [*broker.STEPS, broker.CUTOFF])
    for job, config in [*jobs.items()] * runs:
        run = "run", "-c", write_config(config), "--duration", 1, "--summary", "summary.json"
        tool("perf", "record", "-q", "-o", "perf.data", "-e", "cpu-clock", BINARY, *run)
        profile = tool("perf", "script", "-i", "perf.data", "--comms", "rte-worker-1,dpdk-worker1", "-F", "ip,sym,dso")
        summary, samples = balanced_books(), collections.Counter()
        for line in profile.splitlines():
            samples[next(part for part, pattern in PARTS.items() if re.search(pattern, line))] += 1
        for part in PARTS:
            costs[part][job].append(samples[part] / samples.total() * summary["seconds"] / summary["received"] * 1e9)
    return table([f"ns a packet, {LINK}", *jobs], [[part, *map(spread, costs[part].values())] for part in PARTS])


def action_costs(runs):
    wrap = {"vni": 1, "src": "192.0.2.1", "dst": "192.0.2.2"}
    actions = [
        {"dedup": "1ns"},
        "decap",
        "strip_vlan",
        {"push_vlan": 9},
        {"slice": 54},
        {"sample": 1},
        {"limit": "1000Gbit"},
        {"vxlan": wrap},
    ]
    cases = {f"`{next(iter(a)) if isinstance(a, dict) else a}`": [{"apply": a, "forward": "out"}] for a in actions} | {
        "`balance`": [{"balance": "out"}],
        "A `filter`": [{"filter": "tcp port 9999", "drop": True}, *FORWARD],
        "10,000 rules of seven shapes": inputs.firewall_rules(10_000) + FORWARD,
        "A list of a million addresses": inputs.address_list(1_000_000) + FORWARD,
    }

    def cost(traffic, rules):
        return 1000 / ringpipe_mpps(loop_config(traffic, rules), all_sent=False, seconds=0.2)

    def added(traffic, rules):
        """Each sample has a baseline of its own, since the machine's speed drifts."""
        return spread([cost(traffic, rules) - cost(traffic, FORWARD) for _ in range(runs)])

    rows = [[name, *(added(traffic, rules) for traffic in TRAFFIC)] for name, rules in cases.items()]
    return table(["Added, ns a packet", *TRAFFIC], rows)


def latency(runs):
    """Upper bounds, from the daemon's own histogram."""
    rows = []
    for name, lcores in {
        "One lcore": [{"stages": ALL_STAGES, "cpu": CPU}],
        "Parse on a second core": [{"stages": ["rx", "tx"], "cpu": CPU}, {"stages": "parse", "cpu": MAIN_CPU}],
    }.items():

        def config(rate):
            return {
                "ports": {"in": {"generate": {"size": "imix", "rate": rate}}, "out": {"discard": True}},
                "rules": FORWARD,
                "lcores": lcores,
                "idle": "spin",
                "rings": {"when_full": "wait"},
            }

        half, bounds = ringpipe_mpps(config(0)) / 2, collections.defaultdict(list)
        for _ in range(runs):
            with Processes() as processes:
                running = Daemon(processes, config(int(half * 1e6)))
                time.sleep(2)
                buckets = [
                    (float(key.split('"')[1]), count)
                    for key, count in running.metrics().items()
                    if "latency_seconds_bucket" in key
                ]
            for share in 0.5, 0.99, 0.999:
                bounds[share].append(next(1e6 * bound for bound, count in buckets if count >= share * buckets[-1][1]))
        rows.append([name, number(half), *map(spread, bounds.values())])
    return table(["RX to TX at half load", "Mpps", "p50, µs at most", "p99", "p99.9"], rows)


def round_trips(runs):
    rows = []
    for name, by, settings in [
        ("`idle: sleep`", "ringpipe", {}),
        ("`idle: spin`", "ringpipe", {"idle": "spin", "lcores": {"stages": ALL_STAGES, "cpu": CPU}}),
        ("A Linux bridge", "bridge", {}),
    ]:
        rows.append([name, spread([ping_microseconds(by, **settings) for _ in range(runs)])])
    return table(["Ping between veths", "Round trip, µs"], rows)


def idle_cpu(runs):
    def busy_seconds(pid):
        return (
            sum(int(task.read_text().split()[0]) for task in pathlib.Path(f"/proc/{pid}/task").glob("*/schedstat"))
            / 1e9
        )

    rows = []
    polled = {"ports": {"in": {"vdev": "net_null0,no-rx=1"}}, "rules": {"from": "in", "drop": True}}
    for name, config in ("Two `interface` ports", INLINE), ("A DPDK device, which must be polled", polled):
        with contextlib.closing(Namespace()) as host, Processes() as processes:
            host.connect("left", host, "right")
            with host:
                pid, shares = Daemon(processes, config).process.pid, []
            for _ in range(runs):
                before = busy_seconds(pid)
                time.sleep(1)
                shares.append(100 * (busy_seconds(pid) - before))
        rows.append([name, spread(shares)])
    return table(["With no traffic", "% of one CPU"], rows)


def growth(runs):
    def job(rules, source, **settings):
        config = {
            "ports": {"in": source, "out": {"write": "/dev/null"}},
            "rules": rules,
            "rings": {"when_full": "wait"},
        }
        return "run", "-c", write_config(config | settings)

    sensors, few = [{"apply": ["decap", "dedup"], "balance": "out"}], {"generate": {"count": 10}}
    jobs = [
        (
            "Packets of a file, with `decap`, `dedup` and `balance`",
            1_000_000,
            lambda n: job(sensors, {"read": str(inputs.long_file("60-byte", n))}),
        ),
        (
            "Flows in the table, among 5 million packets",
            100_000,
            lambda n: job(sensors, {"generate": {"flows": n, "count": 5_000_000}}, flows={"capacity": n}),
        ),
        ("Five-tuple rules to load", 1000, lambda n: job(inputs.rules(n, True), few)),
        ("Rules of seven shapes to load", 1000, lambda n: job(inputs.firewall_rules(n), few)),
        ("List entries to load", 100_000, lambda n: job(inputs.address_list(n), few)),
    ]
    rows = []
    for name, size, make in jobs:
        rows.append([name, f"{size:,}"])
        for count in size, 10 * size:
            arguments = make(count)
            rows[-1] += map(spread, zip(*(seconds_and_mebibytes(*arguments) for _ in range(runs))))
    return table(["Whole process", "Size", "Seconds", "MiB", "At ten times: seconds", "MiB"], rows)


def reload_memory(_runs):
    config = {
        "ports": {"in": {"generate": {"rate": 1_000_000}}, "out": {"discard": True}},
        "rules": inputs.rules(100, True) + [{"apply": "dedup", "balance": "out"}],
    }
    resident = []
    with Processes() as processes:
        running = Daemon(processes, config)
        for reloads in 20, 180, 1800:
            assert all("error" not in running.ask({"command": "reload"}) for _ in range(reloads))
            resident.append(running.resident_mebibytes())
    return table(
        ["Reloads of 101 rules under load", 20, 200, "2,000"], [["Resident MiB", *(f"{size:.1f}" for size in resident)]]
    )


def refusals(runs):
    excess = {
        "File size": "#" * (5 << 20),
        "Nesting": "[" * 4_000_000,
        "Values": "a: [" + "1," * 2_000_000 + "]",
        "Aliases": "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(25)),
        "Rules": "rules:\n" + "- {match: {src: 10.0.0.1, dst: 10.0.0.2, port: 1, proto: tcp}, forward: out}\n" * 40_000,
        "Ports": "ports:\n" + "".join(f"  p{i}: {{discard: true}}\n" for i in range(150_000)),
    }
    return table(
        ["Past the limit of", *excess],
        [
            [
                "Seconds to refuse",
                *(
                    spread([whole_process(BINARY, "check", "-c", write_config(text), status=2) for _ in range(runs)])
                    for text in excess.values()
                ),
            ]
        ],
    )


ALL = stage_costs, action_costs, latency, round_trips, paused_reader, idle_cpu, growth, reload_memory, refusals
ALL += (flow_table.new_flows, socket_ports.shedding, broker.worst_packets, recording.recording)
