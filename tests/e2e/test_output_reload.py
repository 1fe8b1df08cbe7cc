"""Reloads that add, change and remove outputs."""
import os
import pathlib
import socket

import pytest

from flows import Connection, records
from harness import BINARY, free_port, tshark, until
from packets import frame, generated, read
from sensors import Mirror, Sensor, local

DISCARD = {"discard": True}


def reload(running, config):
    running.configure(config)
    assert running.ask({"command": "reload"}) == {"warnings": []}


def to_all(source, outputs, **settings):
    return {"ports": {"mirror": source} | outputs, "rules": {"apply": "decap", "forward": list(outputs)}} | settings


def numbers(*paths):
    return [generated(packet.data)[1] for path in paths for packet in read(pathlib.Path(path))]


@pytest.mark.parametrize(
    "lcores",
    [[["rx", "parse", "tx"]], [["rx", "parse"], ["tx"], ["tx"]]],
    ids=["one lcore", "three lcores"],
)
def test_at_saturation_the_others_lose_and_reorder_nothing(daemon, processes, lcores):
    os.mkfifo("kept.pcap")
    judge = processes.start(
        "/usr/bin/python3",
        "-c",
        """if True:
        file, count = open("kept.pcap", "rb"), 0
        file.read(24)
        while record := file.read(76):
            assert int.from_bytes(record[58:66], "big") == count
            count += 1
        open("count", "w").write(str(count))""",
    )
    settings = {"rings": {"size": 64, "when_full": "wait"}, "lcores": [{"stages": stages} for stages in lcores]}
    source, kept = {"generate": {"size": 60}}, {"kept": {"write": "kept.pcap"}}
    running = daemon(to_all(source, kept, **settings))
    for turn in range(12):
        for extra in {"write": f"extra{turn}.pcap"}, DISCARD, None:
            reload(running, to_all(source, kept | ({"extra": extra} if extra else {}), **settings))
            received = running.status()["received"]
            until(lambda: running.status()["received"] > received)
    summary = running.stop()
    assert (
        summary["dropped"] == {} and judge.wait() == 0 and int(pathlib.Path("count").read_text()) == summary["received"]
    )
    assert summary["sent_to_removed_ports"] == summary["copied"] and set(summary["ports"]) == {"mirror", "kept"}
    for turn in range(12):
        got = numbers(f"extra{turn}.pcap")
        assert got == list(range(got[0], got[0] + len(got)))


def test_a_changed_file_keeps_what_was_written_and_its_count(daemon):
    source = {"generate": {"rate": 20_000}}
    running = daemon(to_all(source, {"out": {"write": "out.pcap"}}, rings={"when_full": "wait"}))
    until(lambda: running.status()["sent"])
    reload(running, to_all(source, {"out": {"write": "out.pcap", "format": "pcapng"}}, rings={"when_full": "wait"}))
    summary = running.stop()
    assert numbers("out.000001.pcap", "out.pcap") == list(range(summary["ports"]["out"]["sent"]))
    assert summary["received"] == summary["sent"]


def test_a_new_probe_and_a_new_allow_keep_a_servers_clients(daemon):
    mirror, port = Mirror(), free_port()
    server = {"pcap_server": local(port)}
    running = daemon(to_all(mirror.settings, {"out": server}))
    first = Sensor(port)
    reload(running, to_all(mirror.settings, {"out": server | {"probe": {"unix": "nobody"}}}))
    mirror.send(running, [frame(sport=1)])
    reload(running, to_all(mirror.settings, {"out": server | {"allow": "127.0.0.1"}}))
    second = Sensor(port)
    until(lambda: running.port("out")["peers"] == 2)
    mirror.send(running, [frame(sport=2)])
    assert running.stop()["ports"]["out"]["sent"] == 3
    assert [[packet.data for packet in sensor.packets()] for sensor in (first, second)] == [
        [frame(sport=1), frame(sport=2)],
        [frame(sport=2)],
    ]


def test_what_waits_for_a_stalled_output_is_counted_when_it_is_removed(daemon):
    source, port = {"generate": {"rate": 20_000, "size": 1400}}, free_port()
    running = daemon(to_all(source, {"kept": DISCARD, "slow": {"pcap_server": local(port)}}))
    stalled = Sensor(port, paused=True)
    until(lambda: "ring_full" in running.status()["dropped"])
    reload(running, to_all(source, {"kept": DISCARD}))
    summary = running.stop()
    assert summary["dropped"]["shutdown"] > 1024 and summary["ports"]["kept"]["sent"] == summary["received"]
    assert len(stalled.packets()) == summary["sent_to_removed_ports"]


def test_many_added_outputs_that_stall_take_no_buffer_from_the_rest(daemon):
    source, ports = {"generate": {"rate": 40_000, "size": 2000}}, [free_port() for _ in range(16)]
    running = daemon(to_all(source, {"kept": DISCARD}))
    before = running.status()["buffers_capacity"]
    outputs = {str(port): {"pcap_server": local(port)} for port in ports}
    rules = [{"forward": "kept", "continue": True}, {"balance": list(outputs)}]
    reload(running, to_all(source, {"kept": DISCARD} | outputs) | {"rules": rules})
    stalled = [Sensor(int(name), paused=True) for name in outputs]
    until(lambda: running.status()["buffers_in_use"] > before)
    for sensor in stalled:
        sensor.running.set()
    summary = running.stop()
    assert "no_buffer" not in summary["dropped"] and summary["ports"]["kept"]["sent"] == summary["received"]


@pytest.mark.parametrize(
    "bad, cause", [("busy", "Address already in use"), ("folder", "No such file"), ("same", "also")]
)
def test_if_a_new_port_cannot_be_opened_nothing_changes(daemon, bad, cause):
    mirror = Mirror()
    running = daemon(to_all(mirror.settings, {"old": {"write": "old.pcap"}}))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings = {
            "busy": {"pcap_server": local(taken.getsockname()[1])},
            "folder": {"write": "absent/x.pcap"},
            "same": {"write": "daemon.json"},
        }[bad]
        running.configure(to_all(mirror.settings, {"good": {"write": "good.pcap"}, "bad": settings}))
        assert cause in running.ask({"command": "reload"})["error"]
    mirror.send(running, [frame()])
    assert set(running.stop()["ports"]) == {"mirror", "old"} and not os.path.exists("good.pcap")
    assert len(read(pathlib.Path("old.pcap"))) == 1


def test_a_thousand_reloads_leave_memory_and_descriptors_flat(daemon):
    source, port = {"generate": {"rate": 20_000}}, free_port()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as far:
        far.bind(("127.0.0.1", 0))
        kinds = [{"pcap_server": local(port)}, {"pcap_client": local(port)}, {"remote": local(far.getsockname()[1])}]
        kinds += [{"write": "/dev/null", "probe": {"unix": "nobody"}}]
        settings = {"flows": {"capacity": 2000}}
        running, marks = daemon(to_all(source, {"kept": DISCARD}, **settings)), []
        for turn in range(1, 1001):
            reload(running, to_all(source, {"kept": DISCARD, f"n{turn}": kinds[turn % 4]}, **settings))
            if turn in (200, 1000):
                marks.append((running.resident_mebibytes(), len(os.listdir(f"/proc/{running.process.pid}/fd"))))
        summary = running.stop()
    assert marks[1][0] < marks[0][0] + 8 and marks[1][1] <= marks[0][1] + 1, marks
    assert summary["ports"]["kept"]["sent"] == summary["received"]


def test_a_receipt_never_names_a_port_that_only_took_over_an_id(daemon):
    mirror, settings = Mirror(), {"flows": {"log": "flows.jsonl"}}
    running = daemon(to_all(mirror.settings, {"p0": DISCARD}, **settings))
    for turn in range(80):
        reload(running, to_all(mirror.settings, {f"p{turn}": DISCARD}, **settings))
        mirror.send(running, [Connection(turn).up()])
    running.stop()
    forgotten = 80 - 63
    assert [record["outputs"] for record in records()] == [[f"p{n}"] if n >= forgotten else [] for n in range(80)]


def test_a_running_capture_follows_added_outputs(daemon, processes):
    mirror = Mirror()
    running = daemon(to_all(mirror.settings, {"a": DISCARD}))
    orders = running.metrics()["ringpipe_control_messages_total"]
    capture = processes.start(
        BINARY, "capture", "--socket", running.socket, "--at", "tx", "--count", 2, "-w", "c.pcapng"
    )
    until(lambda: running.metrics()["ringpipe_control_messages_total"] > orders)
    mirror.send(running, [frame()])
    reload(running, to_all(mirror.settings, {"b": DISCARD}))
    mirror.send(running, [frame()])
    assert capture.wait(30) == 0 and tshark("c.pcapng", "frame.interface_name") == [["a"], ["b"]]


def test_an_interface_is_added_and_removed(daemon, tapped):
    host, sensor = tapped
    mirror, wire = Mirror(4789), sensor.wire()
    with host:
        running = daemon(to_all(mirror.settings, {"a": DISCARD}))
        for number, outputs in enumerate([{"b": {"interface": "tap0"}}, {"a": DISCARD}, {"c": {"interface": "tap0"}}]):
            reload(running, to_all(mirror.settings, outputs))
            mirror.send(running, [frame(sport=number)])
    assert wire.frames() == [frame(sport=0), frame(sport=2)] and running.stop()["sent"] == 3
