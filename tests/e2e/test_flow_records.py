"""The flow log and IPFIX, held to tshark, nfdump, pmacct and ipfixDump."""
import collections
import gzip
import json
import os
import pathlib
import re
import signal
import socket
import subprocess

import pytest

from flows import ACK, LOG, SYN, Connection, Session, records, tracked
from harness import CAPTURES, explain, job, ringpipe, tool, tshark, until, write_config
from packets import frame, in_vxlan, parse, pcap, timed


def totals(found, unit):
    return sum(r[f"src_{unit}"] + r[f"dst_{unit}"] for r in found)


def talks(count):
    for number in range(count):
        talk = Connection(number, ipv6=number % 3 == 0)
        yield from (*talk.handshake(), talk.down(payload=bytes(number % 900)), frame(sport=1024 + number % 50000))


def test_each_flow_of_the_public_captures_has_tsharks_count_and_the_totals_are_the_books(captures):
    every = [*captures, *sorted(CAPTURES.glob("*/*/*.pcap*"))]
    packets = [p for capture in every for p in parse(ringpipe("run", "-r", capture, "-w", "-").stdout)]
    rules = [
        {"match": {"inner": {"port": 53}}, "drop": True},
        {"apply": ["dedup", {"cutoff": "3KB"}], "forward": "out"},
    ]
    found, summary = tracked(timed([p.data for p in packets if p.wire == len(p.data)]), rules)
    explained = explain("in.pcap", "-c", "config.yaml")
    fields = "frame.protocols", "communityid", "ip.frag_offset", "ipv6.fraghdr.offset"
    options = ["--enable-protocol", "communityid", "--disable-protocol", "teredo", "-o", "ip.defragment:FALSE"]
    theirs = tshark("in.pcap", *fields, options=[*options, "-o", "ipv6.defragment:FALSE"])

    # tshark gives an id only to plain packets, and counts neither a later fragment nor an ICMP error with its flow.
    is_plain = re.compile(r"eth:ethertype:(vlan:ethertype:)*ip(v6)?:(tcp|udp|sctp)(?!.*:(ip|ipv6|eth)\b)").match
    expected = collections.Counter(row[1] for row in theirs if is_plain(row[0]) and row[1])
    unlike = {p["community_id"] for p, row in zip(explained, theirs) if not is_plain(row[0]) or p["fragment"]}
    quoted = {
        port
        for row in tshark("in.pcap", "udp.srcport", "tcp.srcport", options=["-Y", "icmp || icmpv6"])
        for port in row
    }
    counted = collections.Counter()
    for record in found:
        counted[record["community_id"]] += totals([record], "packets")
        if {str(record["src_port"]), str(record["dst_port"])} & quoted:
            unlike.add(record["community_id"])
    comparable = set(expected) - unlike
    assert len(comparable) > 100 and {id: counted[id] for id in comparable} == {id: expected[id] for id in comparable}

    def has_flow(packet):
        after_last_frame = packet["layers"][len(packet["layers"]) - packet["layers"][::-1].index("eth") :]
        return packet["inner"] and {"ipv4", "ipv6"} & set(after_last_frame)

    without_flow = [packet for packet in explained if packet["layers"] and not has_flow(packet)]
    assert totals(found, "packets") == summary["received"] - len(without_flow)
    dropped = sum((collections.Counter(r["dropped"]) for r in found), collections.Counter())
    assert dropped + collections.Counter(reason for p in without_flow for reason in p["dropped"]) == summary["dropped"]


def test_nfdump_has_every_flow(namespace, processes):
    host = namespace()
    os.mkdir("collected")
    with host:
        collector = processes.start("nfcapd", "-b", "127.0.0.1", "-p", 4739, "-w", "collected", "-B", 8 << 20)
        until(lambda: ":4739" in tool("ss", "-uln"))
        found, summary = tracked(timed(talks(1500)), flows={"ipfix": "127.0.0.1:4739"})
        until(lambda: tool("ss", "-Huln").split()[1] == "0")
    collector.terminate()
    collector.wait(30)
    text = tool("nfdump", "-R", "collected", "-q", "-N", "-6", "-o", "fmt:%sa %sp %dp %pr %ipkt %ibyt %opkt %obyt %tsr")
    keys = "src", "src_port", "dst_port", "proto", "src_packets", "src_bytes", "dst_packets", "dst_bytes"
    rows = [line.split() for line in text.splitlines()]
    assert sorted(row[:-1] for row in rows) == sorted([str(r[key]) for key in keys] for r in found)
    assert {int(float(row[-1])) for row in rows} == {1_700_000_000}
    assert summary["flows"]["records"]["ipfix"] == {"written": 3000, "lost": 0}


@pytest.mark.parametrize("steps_back", [False, True], ids=["in order", "time steps back"])
def test_ipfixdump_reads_long_flows_as_deltas_that_add_up(steps_back):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 0))
        collector.setblocking(False)
        flows = {"ipfix": f"127.0.0.1:{collector.getsockname()[1]}", "timeouts": {"active": "10s"}}
        talk = Connection()
        packets = timed([talk.up(), talk.down()] * 500, gap=10**8)
        (record,), _ = tracked(packets[50:] + packets[:50] if steps_back else packets, flows=flows)
        messages = []
        with pytest.raises(BlockingIOError):
            while True:
                messages.append(collector.recv(9000))
    assert max(map(len, messages)) <= 1400
    pathlib.Path("flows.ipfix").write_bytes(b"".join(messages))
    text = tool("ipfixDump", "--in", "flows.ipfix", "--data")
    counts = [
        list(map(int, re.findall(rf"\b{name} : (\d+)", text)))
        for name in ("packetDeltaCount", "reversePacketDeltaCount")
    ]
    assert list(map(sum, counts)) == [record["src_packets"], record["dst_packets"]] == [500, 500]
    reasons = re.findall(r"flowEndReason : (\d+)", text)
    assert len(reasons) >= 9 and set(reasons[:-1]) == {"2"}


def test_an_absent_collector_is_logged_and_its_records_are_counted(namespace):
    with namespace():
        found, summary = tracked(timed(talks(100)), flows={"ipfix": "127.0.0.1:4739"}, status=1)
    assert len(found) == 200 and summary["flows"]["records"]["ipfix"] == {"written": 0, "lost": 200}


def test_ipfix_goes_on_when_the_hosts_address_changes_and_counts_the_reports_that_it_lost(namespace, daemon):
    host = namespace()
    host.ip("address add 192.0.2.10/32 dev lo")
    host.ip("route add local 198.51.100.1 dev lo src 192.0.2.10")
    flows = {"capacity": 1000, "ipfix": "198.51.100.1:4739", "timeouts": {"active": "1s"}}
    with host, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as collector:
        collector.bind(("", 4739))
        collector.settimeout(20)
        running = daemon({"ports": {"in": {"generate": {"rate": 100}}}, "rules": {"drop": True}, "flows": flows})
        assert collector.recvfrom(9000)[1][0] == "192.0.2.10"
        host.ip("address add 192.0.2.11/32 dev lo")
        host.ip("route replace local 198.51.100.1 dev lo src 192.0.2.11")
        host.ip("address del 192.0.2.10/32 dev lo")
        until(lambda: collector.recvfrom(9000)[1][0] == "192.0.2.11")
        assert running.status()["flows"]["records"]["ipfix"]["lost"] > 0


def test_the_log_rotates_and_compresses_in_whole_lines():
    pathlib.Path("in.pcap").write_bytes(pcap(timed(talks(500))))
    flows = {"log": "flows.jsonl.gz", "rotate": {"size": "100KB"}}
    job({"ports": {"in": {"read": "in.pcap"}}, "flows": flows, "rules": {"drop": True}})
    parts = [gzip.decompress(path.read_bytes()) for path in sorted(pathlib.Path().glob("flows*"))]
    assert len(parts) == sum(map(len, parts)) // 100_000 + 1 > 4 and all(len(part) <= 100_000 for part in parts)
    assert len([json.loads(line) for part in parts for line in part.splitlines()]) == 1000


def test_a_file_job_waits_for_a_slow_log_and_fails_on_a_full_one(processes):
    template = Connection().up(SYN)
    frames = [template[:27] + number.to_bytes(3, "big") + template[30:] for number in range(40_000)]
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    config = {"ports": {"in": {"read": "in.pcap"}}, "flows": {"log": "-", "capacity": 100}, "rules": {"drop": True}}
    reader = processes.start("sh", "-c", f"sleep 1.5; cat >{LOG}", stdin=subprocess.PIPE)
    job(config, stdout=reader.stdin)
    reader.stdin.close()
    assert reader.wait(30) == 0 and len(records()) == 40_000
    config["flows"]["log"] = "/dev/full"
    assert job(config, status=1)["flows"]["records"]["log"] == {"written": 0, "lost": 40_000}
    config["flows"]["log"] = "in.pcap"
    assert "also the input" in ringpipe("run", "-c", write_config(config), status=2).stderr


def test_a_stalled_log_costs_a_live_run_only_its_records(daemon):
    os.mkfifo("stalled")
    ports = {"in": {"generate": {"flows": 1_000_000, "rate": 50_000}}, "out": {"discard": True}}
    flows = {"log": "stalled", "timeouts": dict.fromkeys(["opening", "tcp", "other"], "10ms")}
    running = daemon({"ports": ports, "flows": flows, "rules": {"forward": "out"}})
    until(lambda: running.status()["flows"]["records"]["log"]["lost"] > 0 and "losing flow records" in running.log)
    summary = running.stop()
    assert summary["dropped"] == {} and summary["flows"]["active"] == 0
    assert summary["flows"]["records"]["log"] == {"written": 0, "lost": summary["flows"]["created"]}


def download():
    """A mirror gives each packet twice."""
    talk, frames = Session(), []
    for data in talk.handshake() + [talk.down(ACK | 8, bytes(1460)) for _ in range(700)]:
        frames += [in_vxlan(data[:12] + b"\x81\0\0\x0a" + data[12:], vni=77)] * 2
    return timed(frames)


CUT = {"apply": ["dedup", {"cutoff": {"packets": 100}}], "forward": "out"}
PER_DIRECTION = {"ipfix": {"collector": "127.0.0.1:4739", "records": "per_direction"}}


def test_nfacctd_books_each_direction_once_with_its_drops_and_labels(namespace, processes):
    # pmacct 1.7.7's own "vxlan" reads element 351 one byte too far.
    elements = {"dropped": 133, "segment": 351}
    primitives = (f"name={name} field_type={number} len=8 semantics=u_int\n" for name, number in elements.items())
    pathlib.Path("primitives").write_text("".join(primitives))
    pathlib.Path("nfacctd.conf").write_text(
        "nfacctd_ip: 127.0.0.1\nnfacctd_port: 4739\nplugins: print\nprint_output: json\nprint_output_file: booked\n"
        "print_refresh_time: 1\nprint_output_file_append: true\naggregate_primitives: primitives\n"
        "aggregate: src_host,in_iface,vlan,segment,tcpflags,sampling_rate,dropped\n"
    )
    booked = pathlib.Path("booked")
    with namespace():
        collector = processes.start("nfacctd", "-f", "nfacctd.conf", stderr=subprocess.DEVNULL, start_new_session=True)
        try:
            until(lambda: ":4739" in tool("ss", "-uln"))
            tracked(download(), CUT, flows=PER_DIRECTION)
            until(lambda: booked.exists() and booked.read_text().count("\n") == 2)
        finally:
            os.killpg(collector.pid, signal.SIGKILL)
    vlan = "vlan_in" if "vlan_in" in booked.read_text() else "vlan"  # by pmacct's version
    keys = "packets", "bytes", "tcp_flags", "dropped", "iface_in", vlan, "segment", "sampling_rate"
    assert {row["ip_src"]: [int(row[key]) for key in keys] for row in records(booked)} == {
        "10.0.0.0": [2, 80, 0x12, 0, 1, 10, 2**56 + 77, 1],
        "192.0.2.1": [701, 40 + 700 * 1500, 0x1A, 603, 1, 10, 2**56 + 77, 1],
    }


def test_nfdump_has_each_direction_and_every_protocols_ports(namespace, processes):
    sctp = bytearray(frame(sport=5000, dport=38412))
    sctp[23] = 132
    os.mkdir("collected")
    with namespace():
        collector = processes.start("nfcapd", "-b", "127.0.0.1", "-p", 4739, "-w", "collected")
        until(lambda: ":4739" in tool("ss", "-uln"))
        tracked(download() + timed([bytes(sctp)]), CUT, flows=PER_DIRECTION)
        until(lambda: tool("ss", "-Huln").split()[1] == "0")
    collector.terminate()
    collector.wait(30)
    text = tool("nfdump", "-R", "collected", "-q", "-N", "-o", "fmt:%sp %dp %pkt %in %svln")
    assert sorted(line.split() for line in text.splitlines()) == [
        ["40000", "443", "2", "1", "10"],
        ["443", "40000", "701", "1", "10"],
        ["5000", "38412", "1", "1", "0"],
    ]
