"""What was written stays, and what is lost is said."""
import json
import os
import pathlib
import select
import socket
import struct
import subprocess
import time

import pytest

from flows import Connection, records, tracked
from harness import BINARY, free_port, job, ringpipe, until, write_config
from packets import block, frame, numbered, pcap, pcapng, read, timed
from sensors import Mirror, Sensor, local

DISCARD = {"discard": True}
LOG = pathlib.Path("flows.jsonl")
WITHOUT_ROOTS_RIGHTS = ("setpriv", "--bounding-set=-dac_override,-dac_read_search") if os.getuid() == 0 else ()


def test_rotation_in_a_folder_that_cannot_be_listed_replaces_nothing():
    box, packets = pathlib.Path("box"), numbered(500, size=1000, flows=500)
    box.mkdir(0o300)
    pathlib.Path("in.pcap").write_bytes(pcap(packets))
    ports = {"in": {"read": "in.pcap"}, "out": {"write": "box/out.pcap", "rotate": {"size": "50KB"}}}
    config = {"ports": ports, "rules": {"forward": "out"}, "flows": {"log": "box/log", "rotate": {"size": "20KB"}}}
    job(config, prefix=WITHOUT_ROOTS_RIGHTS)
    box.chmod(0o700)
    assert [packet for path in sorted(box.glob("*.pcap")) for packet in read(path)] == packets
    assert sum(path.read_text().count("\n") for path in box.glob("log*")) == 500
    archive = {path: path.read_bytes() for path in box.glob("*.0*")}
    box.chmod(0o300)
    job(config, prefix=WITHOUT_ROOTS_RIGHTS)
    ports["out"]["rotate"]["keep"] = 3
    refusal = ringpipe("run", "-c", write_config(config), prefix=WITHOUT_ROOTS_RIGHTS, status=1).stderr
    box.chmod(0o700)
    assert "cannot list the directory" in refusal and all(path.read_bytes() == archive[path] for path in archive)


def logging_daemon(daemon, output=DISCARD, **flows):
    mirror, flows = Mirror(), {"log": LOG.name, "capacity": 1000, "timeouts": {"other": "100ms"}} | flows
    running = daemon({"ports": {"mirror": mirror.settings, "out": output}, "rules": {"forward": "out"}, "flows": flows})

    def log_flows(*ports):
        def written():
            return running.status()["flows"]["records"]["log"]["written"]

        wanted = written() + len(ports)
        mirror.send(running, [frame(sport=port) for port in ports])
        until(lambda: written() == wanted)

    return running, log_flows


def test_files_are_rotated_on_time_on_a_quiet_link(daemon):
    rotate = {"seconds": 1}
    running, log_flows = logging_daemon(daemon, {"write": "out.pcap", "rotate": rotate}, rotate=rotate)
    log_flows(1)
    until(lambda: os.path.exists("out.000001.pcap") and os.path.exists("flows.000001.jsonl"))
    time.sleep(1.5)
    running.stop()
    assert len(read(pathlib.Path("out.000001.pcap"))) == 1 and len(list(pathlib.Path().glob("*.0*"))) == 2


def test_the_flow_log_follows_both_of_logrotates_ways(daemon):
    _, log_flows = logging_daemon(daemon)
    log_flows(1)
    os.truncate(LOG, 0)
    log_flows(2)
    moved = LOG.rename("flows.jsonl.1")
    log_flows(3)
    assert [[record["src_port"] for record in records(path)] for path in (moved, LOG)] == [[2], [3]]


def test_a_pipes_next_reader_starts_at_a_whole_line(daemon):
    os.mkfifo(LOG)
    first = os.open(LOG, os.O_RDONLY | os.O_NONBLOCK)
    _, log_flows = logging_daemon(daemon)
    log_flows(1, 2)
    os.read(first, 10)
    os.close(first)
    time.sleep(1)
    second = os.open(LOG, os.O_RDONLY | os.O_NONBLOCK)
    log_flows(3)
    assert json.loads(os.read(second, 9999))["src_port"] == 3


@pytest.mark.parametrize("is_removed", [False, True], ids=["rotated", "removed"])
def test_a_file_that_changes_its_name_before_its_turn_is_read_or_missed_aloud(processes, is_removed):
    packets = numbered(30000, size=1000)
    parts = {"all.000001.pcap": packets[:29000], "all.000002.pcap": packets[29000:29500], "all.pcap": packets[29500:]}
    for name, part in parts.items():
        pathlib.Path(name).write_bytes(pcap(part))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    query = processes.start(BINARY, "run", "-r", "all*.pcap", "-w", "-", **pipes)
    select.select([query.stdout], [], [], 30)
    os.remove("all.pcap") if is_removed else os.rename("all.pcap", "all.000003.pcap")
    pathlib.Path("all.pcap").write_bytes(pcap(timed([frame()], start=1_800_000_000 * 10**9)))
    output, said = query.communicate()
    pathlib.Path("got.pcap").write_bytes(output)
    assert read(pathlib.Path("got.pcap")) == (packets[:29500] if is_removed else packets)
    assert (query.returncode, b'"all.pcap" was replaced' in said) == (is_removed, is_removed)


def test_publishers_wait_their_turn_at_a_busy_server(daemon):
    source, sink = free_port(), free_port()
    ports = {"in": {"pcap_server": local(source)}, "out": {"pcap_server": local(sink)}}
    running = daemon({"ports": ports, "rules": {"from": "in", "forward": "out"}, "rings": {"when_full": "wait"}})
    sensor, capture = Sensor(sink, paused=True), pcap(numbered(50, size=1200))
    until(lambda: running.port("out")["up"])
    for _ in range(400):
        with socket.create_connection(("127.0.0.1", source)) as publisher:
            publisher.sendall(capture)
    sensor.running.set()
    until(lambda: running.status()["sent"] == 400 * 50)
    running.stop()
    assert len(sensor.packets()) == 400 * 50


@pytest.mark.parametrize("lost", ["packets", "records"])
def test_a_file_job_that_loses_something_fails(lost):
    pathlib.Path("in.pcap").write_bytes(pcap(numbered(3000, flows=3000)))
    nobody = local(free_port())
    ports = {"in": {"read": "in.pcap"}, "out": {"pcap_client": nobody} if lost == "packets" else DISCARD}
    config = {"ports": ports, "rules": {"forward": "out"}, "rings": {"when_full": "drop", "size": 4096}}
    config |= {"flows": {"ipfix": nobody}} if lost == "records" else {}
    assert "losing" in ringpipe("run", "-c", write_config(config), status=1).stderr


@pytest.mark.parametrize("snaplen, warns", [(42, True), (9999, False)])
def test_tls_secrets_beside_packets_that_are_cut_short_are_warned_of(snaplen, warns):
    secret = b"CLIENT_RANDOM " + b"a" * 64 + b" " + b"b" * 96 + b"\n"
    secrets = block(10, struct.pack("<II", 0x544C534B, len(secret)) + secret)
    pathlib.Path("in.pcapng").write_bytes(pcapng(numbered(1, size=100)) + secrets)
    assert ("TLS secrets" in ringpipe("run", "-r", "in.pcapng", "-s", snaplen, "-w", "out.pcapng").stderr) == warns


@pytest.mark.parametrize("order", [(1, 2), (1, 0, 2)], ids=["lost", "late"])
def test_src_is_the_client_though_its_syn_is(order):
    talk = Connection()
    (wanted,), _ = tracked(timed(talk.handshake()))
    (got,), _ = tracked(timed([talk.handshake()[step] for step in order]))
    assert (got["src"], got["src_port"], got["dst_packets"]) == (wanted["src"], wanted["src_port"], 1)


@pytest.mark.parametrize("ring_size", [16, 1024])
@pytest.mark.parametrize("place", [63, 1007, 1023])
def test_a_wrongly_dated_packet_ends_no_other_flow(ring_size, place):
    packets = numbered(2000, flows=20)
    packets.insert(place, timed([frame(dport=9)], start=packets[0].time + 86400 * 10**9)[0])
    assert len(tracked(packets, rings={"size": ring_size})[0]) == 21


def test_flows_shows_the_one_flow_that_is_asked_for(daemon):
    mirror = Mirror()
    running = daemon({"ports": {"mirror": mirror.settings, "out": DISCARD}, "rules": {"forward": "out"}, "flows": {}})
    mirror.send(running, [frame(sport=port) for port in (1, 2, 3)])
    wanted = json.loads(running.command("flows", "--json").stdout.splitlines()[1])
    assert json.loads(running.command("flows", "--json", wanted["community_id"]).stdout) == wanted
    assert "no live flow" in running.command("flows", "1:LQU9qZlK+B5F3KDmev6m5PMibrg=", status=1).stderr
    assert "not a Community ID" in running.command("flows", "nonsense", status=2).stderr
