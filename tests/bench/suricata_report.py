"""Prints what the manual's rule saves a Suricata, beside other cutoffs, for docs/suricata.md."""
import argparse
import os
import pathlib
import random
import string
import subprocess
import sys
import tempfile

sys.path[:0] = [str(pathlib.Path(__file__).resolve().parents[1] / folder) for folder in ("e2e", "system")]
import link_traffic  # noqa: E402
import suricata  # noqa: E402
from figures import spread, table  # noqa: E402
from harness import CAPTURES, Processes, job, tool  # noqa: E402
from packets import frame, pcap, timed  # noqa: E402
from subjects import CPU  # noqa: E402
from suricata_page import RULE  # noqa: E402

TRAFFIC = (CAPTURES.parent / "traffic").resolve()
UNCUT = [action for action in RULE["apply"] if "cutoff" not in action]
ACTIONS = {
    "The recommended rule": RULE["apply"],
    "With `{cutoff: 64KB}` instead": [*UNCUT, {"cutoff": "64KB"}],
    "With no cutoff": UNCUT,
}
PROTOCOLS_THAT_ARE_OFF = "dnp3", "modbus"
GENERATED_RULES = 1000
# A protocol, and the buffer that is searched; with none, that is the payload.
RULE_SHAPES = [
    ("http", "http.uri;"),
    ("http", "http.uri;"),
    ("http", "http.header;"),
    ("http", "http.user_agent;"),
    ("http", "file.data;"),
    ("dns", "dns.query;"),
    ("dns", "dns.query;"),
    ("tls", "tls.sni;"),
    ("tcp", "flow:established;"),
    ("udp", ""),
]


def write_rules(name):
    """Debian packages only Suricata's event rules, which search no content, so searches are added to them."""
    draw = random.Random(1)
    shipped = sorted(suricata.SHIPPED_RULES.glob("*-events.rules"))
    rules = [path.read_text() for path in shipped if not path.name.startswith(PROTOCOLS_THAT_ARE_OFF)]
    for number in range(GENERATED_RULES):
        protocol, buffer = RULE_SHAPES[number % len(RULE_SHAPES)]
        word = "".join(draw.choices(string.ascii_lowercase, k=draw.randint(6, 14)))
        options = f'msg:"{word}"; {buffer} content:"{word}"; sid:{number + 1};'
        rules.append(f"alert {protocol} any any -> any any ({options})")
    pathlib.Path(name).write_text("\n".join(rules) + "\n")


def seconds_at_exit(process):
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0
    return usage.ru_utime + usage.ru_stime


def cpu_seconds(packets_by_capture):
    """User and system time of a Suricata on each capture. They share one CPU at once, so noise hits all alike."""
    with tempfile.TemporaryDirectory(dir=".") as folder, Processes() as processes:
        logs = [tempfile.mkdtemp(dir=folder) for _ in packets_by_capture]
        for capture, log in zip(packets_by_capture, logs):
            # Captures from hosts have checksums that were left to the NIC.
            command = *suricata.reading(capture, suricata.DEBIAN_CONFIG, "bench.rules", log), "-k", "none"
            processes.start("taskset", "-c", CPU, *command, stdout=subprocess.DEVNULL)
        seconds = list(map(seconds_at_exit, processes.started))
        for packets, log in zip(packets_by_capture.values(), logs):
            stats = suricata.events_in(log)[-1]["stats"]
            (engine,) = stats["detect"]["engines"]
            assert stats["decoder"]["pkts"] == packets
            assert engine["rules_loaded"] > GENERATED_RULES and not engine["rules_failed"]
        return seconds


def broker(actions, output):
    ports = {"in": {"read": "link.pcap"}, "out": {"write": output}}
    return job({"ports": ports, "rules": {"apply": actions, "forward": "out"}})["ports"]


def saved(part, whole):
    return 100 * (1 - part / whole)


def measure(captures, clones, runs):
    link_traffic.write("link.pcap", captures, clones)
    pathlib.Path("one.pcap").write_bytes(pcap(timed([frame()])))
    write_rules("bench.rules")
    fed = [broker(actions, f"{number}.pcap") for number, actions in enumerate(ACTIONS.values())]
    link, outputs = fed[0]["in"], [ports["out"] for ports in fed]

    packets_by_capture = {"one.pcap": 1, "link.pcap": link["received"]}
    packets_by_capture |= {f"{number}.pcap": output["sent"] for number, output in enumerate(outputs)}
    start_ups, *totals = zip(*(cpu_seconds(packets_by_capture) for _ in range(runs)))
    directs, *brokered = ([total - start_up for total, start_up in zip(row, start_ups)] for row in totals)
    savings = [list(map(saved, row, directs)) for row in brokered]

    rows = [
        [
            name,
            f"{saved(output['sent_bytes'], link['received_bytes']):.1f}",
            f"{saved(output['sent'], link['received']):.1f}",
            spread([round(10 * sample) / 10 for sample in samples]),
        ]
        for name, output, samples in zip(ACTIONS, outputs, savings)
    ]
    print(table(["Actions", "% of bytes saved", "% of packets saved", "% of Suricata's CPU saved"], rows))
    print(
        f"{tool('suricata', '-V').removeprefix('This is ').strip()}, on one thread, with Debian's suricata.yaml,",
        f"its event rules and {GENERATED_RULES:,} generated content rules.",
        f"\n{clones} clones of {len(captures)} captures: {link['received']:,} packets,",
        f"{link['received_bytes'] / 1e6:,.0f} MB. Read directly, they take {spread(directs)} CPU seconds,",
        f"after {spread(start_ups)} to start. Medians of {runs} runs, with the lowest and highest.",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--clones", type=int, default=20, help="copies of each capture")
    options = parser.parse_args()
    captures = sorted(TRAFFIC.glob("*.pcap*"))
    if not captures:
        sys.exit(f"no captures in {TRAFFIC}; set RINGPIPE_CAPTURES")
    suricata.put_on_path()
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        measure(captures, options.clones, options.runs)


if __name__ == "__main__":
    main()
