"""The example of docs/sensors.md, with real consumers, of which one is killed, one drained and one added."""
import collections
import csv
import re
import subprocess

import yaml

from flows import Connection, records
from harness import ROOT, until
from sensors import Mirror, client_of, local, state_becomes

SEGMENT = 1400


def conversation(number):
    """Its frames in three parts, and how many of them the cut-off passes."""
    connection, size = Connection(number, dport=8000), 60 if number % 10 == 0 else 6
    data = [connection.down(payload=bytes(SEGMENT), sequence=2 + i * SEGMENT) for i in range(size)]
    goodbye = [connection.up(17, sequence=5), connection.down(17, sequence=2 + size * SEGMENT)]
    passed = min(size, -(-(64_000 - 3 * 40) // (SEGMENT + 40)))
    return [connection.handshake(sequence=5) + data[:2], data[2:4], data[4:] + goodbye], 3 + passed + 2


def test_every_flow_is_seen_whole_by_exactly_one_consumer_and_its_receipt_says_which(daemon, processes, namespace):
    config = yaml.safe_load((ROOT / "config/examples/live-pool.yaml").read_text())
    config["control"]["socket"] = "daemon.sock"
    config["rules"][0]["apply"][2] = {"dedup": "10s"}  # a test's pauses are longer than a mirror's
    config["rules"][0]["apply"][3] = {"cutoff": "64KB"}  # these conversations are not encrypted

    def behind_socat(address, *command):
        socat = processes.start("socat", "-u", address, "-", stdout=subprocess.PIPE)
        consumer = processes.start(*command, stdin=socat.stdout, stdout=subprocess.DEVNULL)
        socat.stdout.close()
        return socat, consumer

    def ndpi(port):
        return behind_socat(f"TCP:{local(port)}", "ndpiReader", "-q", "-i", "/dev/stdin", "-v", 1, "-C", f"{port}.csv")

    def send(numbers, part):
        mirror.send(running, [data for n in numbers for data in conversation(n)[0][part] for _ in range(2)])

    first, second, third = range(120), range(120, 240), range(240, 360)
    with namespace():
        running, mirror = daemon(config), Mirror(4789)
        killed = ndpi(57012)
        with open("tshark.txt", "w") as file:
            fields = "-T fields -e ip.src -e ip.dst".split()
            tshark = processes.start("tshark", "-n", "-i", f"TCP@{local(57013)}", *fields, stdout=file)
        _, tcpdump = behind_socat("TCP-LISTEN:57014,bind=127.0.0.1", "sh", "-c", "exec tcpdump -nqtr - > tcpdump.txt")
        for name in "suricata", "zeek", "arkime":
            state_becomes(running, name, "up")
        send(first, 0)
        for process in killed:
            process.kill()
        state_becomes(running, "suricata", "link_down")
        send(first, 1)
        send(second, 0)
        config["ports"]["added"] = {"pcap_server": local(57015)}
        config["rules"][0]["balance"]["ports"].append("added")
        running.configure(config)
        running.command("reload")
        _, added = ndpi(57015)
        state_becomes(running, "added", "up")
        running.command("drain", "zeek")
        for numbers, part in (third, 0), (first, 2), (second, 1), (second, 2):
            send(numbers, part)
        running.command("drain", "--wait", "zeek")
        del config["ports"]["zeek"]
        config["rules"][0]["balance"]["ports"].remove("zeek")
        running.configure(config)
        running.command("reload")
        send(third, 1)
        send(third, 2)
        summary = running.stop()
    until(lambda: all(process.poll() is not None for process in (tshark, tcpdump, added)))
    assert set(summary["dropped"]) == {"duplicate", "cutoff"}

    seen = collections.defaultdict(collections.Counter)

    def note(sensor, ends, packets):
        seen[next(end for end in ends if end.startswith("10."))][sensor] += int(packets)

    for line in open("tshark.txt"):
        note("zeek", line.split(), 1)
    for line in open("tcpdump.txt"):
        note("arkime", re.findall(r"\d+\.\d+\.\d+\.\d+", line), 1)
    for row in csv.DictReader(open("57015.csv")):
        note("added", (row["src_ip"], row["dst_ip"]), int(row["c_to_s_pkts"]) + int(row["s_to_c_pkts"]))
    receipts = {record["src"]: record["outputs"] for record in records()}
    for number in range(360):
        parts, passed = conversation(number)
        client = client_of(parts[0][0])
        survivors = [name for name in receipts[client] if name != "suricata"]
        lost = len(parts[0]) if "suricata" in receipts[client] else 0
        assert len(survivors) == 1 and seen[client] == {survivors[0]: passed - lost}, number
        assert (not lost or number in first) and (survivors != ["zeek"] or number not in third)
    assert {name for outputs in receipts.values() for name in outputs} == {"suricata", "zeek", "arkime", "added"}
