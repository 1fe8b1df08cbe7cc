"""Probes, draining, and flows that stay with their sensors."""
import http.server
import pathlib
import re
import socket
import subprocess
import threading
import time

import pytest

from flows import Connection, Session, records
from harness import BINARY, explain, free_port, job, until
from packets import pcap, read, timed
from sensors import Mirror, client_of, local, state_becomes

QUICK = {"every": "20ms", "down_after": 2, "up_after": 2}


def unix_listener(name):
    pathlib.Path(name).unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(name)
    listener.listen(4096)
    return listener


class Pool:
    """Sensors that are files, each with a probe that the test can fail."""

    def __init__(self, daemon, **settings):
        self.mirror, self.settings, self.rounds = Mirror(), {"flows": {"log": "flows.jsonl"}} | settings, 0
        self.listeners = {name: unix_listener(f"{name}.probe") for name in "abcd"}
        self.running = daemon(self.config("abc"))

    def config(self, names, **balance):
        ports = {name: {"write": f"{name}.pcap", "probe": {"unix": f"{name}.probe"} | QUICK} for name in names}
        rules = {"apply": "decap", "balance": {"ports": list(names)} | balance}
        return {"ports": {"mirror": self.mirror.settings} | ports, "rules": rules} | self.settings

    def reload(self, names, **balance):
        self.running.configure(self.config(names, **balance))
        self.running.command("reload")

    def fail(self, name, state="probe_failed"):
        self.listeners[name].close()
        state_becomes(self.running, name, state)

    def mend(self, name):
        self.listeners[name] = unix_listener(f"{name}.probe")
        state_becomes(self.running, name, "up")

    def sensors_of(self, numbers):
        """Sends a packet each way in those connections, and returns the sensor that each reached."""
        self.rounds += 1
        mark = b"round %4d" % self.rounds
        frames = [[Connection(n).up(payload=mark), Connection(n).down(payload=mark)] for n in numbers]
        self.mirror.send(self.running, sum(frames, []))
        reached = {
            packet.data: path.stem
            for path in pathlib.Path().glob("?.pcap")
            for packet in read(path)
            if mark in packet.data
        }
        assert all(reached[up] == reached[down] for up, down in frames)
        return [reached[up] for up, _ in frames]

    def by_hash(self, numbers, names, **balance):
        """What a node that remembers no flow would choose."""
        pathlib.Path("in.cap").write_bytes(pcap(timed([Connection(n).up() for n in numbers])))
        config = self.config(names, **balance) | {"flows": False}
        pathlib.Path("other.yaml").write_text(repr(config))
        return [packet["outputs"][0] for packet in explain("in.cap", "-c", "other.yaml")]


OLD, NEW, NEWER = range(150), range(150, 300), range(300, 450)


@pytest.mark.parametrize("flows", [True, False])
def test_only_a_failed_sensors_flows_move_and_with_flows_they_do_not_move_back(daemon, flows):
    pool = Pool(daemon, flows=flows)
    before = pool.sensors_of(OLD)
    pool.fail("b")
    during = pool.sensors_of(OLD)
    assert "b" in before and "b" not in during and all(x == y for x, y in zip(before, during) if x != "b")
    cause = "the probe of b.probe fails: Connection refused"
    assert f'port "b": out of balance: {cause}' in pool.running.log
    assert f"probe_failed: {cause}".encode() in pool.running.command("status").stdout
    assert pool.running.metrics()[f'ringpipe_port_state{{port="b",state="probe_failed",cause="{cause}"}}'] == 1
    pool.mend("b")
    assert pool.sensors_of(OLD) == (during if flows else before)
    assert pool.sensors_of(NEW) == pool.by_hash(NEW, "abc")
    assert pool.running.stop()["dropped"] == {}


def test_if_every_probe_fails_traffic_goes_on(daemon):
    pool = Pool(daemon)
    pool.fail("a")
    pool.fail("b")
    pool.fail("c", "probe_overruled")
    assert {pool.running.port(name)["state"] for name in "abc"} == {"probe_overruled"}
    assert pool.sensors_of(OLD) == pool.by_hash(OLD, "abc") and "it is sent to anyway" in pool.running.log


@pytest.mark.parametrize("lcores", [1, 2])
def test_live_flows_stay_when_a_sensor_is_added_or_weights_change(daemon, lcores):
    pool = Pool(
        daemon, lcores=[{"stages": ["rx", "parse", "tx"]}, {"stages": ["parse", "tx"]}][:lcores], dispatch="hash"
    )
    old = pool.sensors_of(OLD)
    pool.reload("abcd")
    new = pool.sensors_of(NEW)
    assert pool.sensors_of(OLD) == old and new == pool.by_hash(NEW, "abcd")
    pool.reload("dcba", weights={"a": 9})
    assert pool.sensors_of(OLD) == old and pool.sensors_of(NEW) == new
    newer = pool.sensors_of(NEWER)
    assert newer == pool.by_hash(NEWER, "abcd", weights={"a": 9})
    assert all(pool.running.port(name)["flows"] == (old + new + newer).count(name) for name in "abcd")
    pool.reload("bcd")
    moved = pool.sensors_of(OLD)
    assert all(x == y for x, y in zip(old, moved) if x != "a") and "a" not in moved
    pool.running.stop()
    receipts = {record["src"]: set(record["outputs"]) for record in records()}
    assert all(receipts[client_of(Connection(n).up())] == {old[n], moved[n]} for n in OLD)


def test_two_pools_that_share_a_sensor_each_keep_their_own_choice(daemon):
    mirror, ports = Mirror(), {name: {"write": f"{name}.pcap"} for name in "abcd"}

    def config(first, second):
        rules = [{"name": "x", "balance": first, "continue": True}, {"name": "y", "balance": second}]
        return {"ports": {"mirror": mirror.settings} | ports, "rules": rules, "flows": None}

    def counts(running):
        mirror.send(running, [Connection(n).up() for n in OLD])
        return [running.port(name)["sent"] for name in "abcd"]

    plain = daemon(config(["a", "b"], ["b", "c"]) | {"flows": False}, name="plain")
    expected = counts(plain)
    plain.stop()
    mirror.sent = 0
    running = daemon(config(["a", "b"], ["b", "c"]))
    assert counts(running) == expected == [running.port(name)["flows"] for name in "abcd"]
    running.configure(config(["a", "b", "d"], ["b", "c", "d"]))
    running.command("reload")
    assert counts(running) == [2 * count for count in expected]


def test_a_drained_sensor_keeps_its_flows_to_their_end_and_gets_no_new_one(daemon, processes):
    pool = Pool(daemon, flows={"timeouts": {"opening": "100ms"}})
    old = pool.sensors_of(OLD)
    said = pool.running.command("drain", "b").stdout.decode()
    assert said == f'port "b" gets no new flows, and has {old.count("b")} live flows\n'
    pool.reload("abc", weights={"b": 1})
    assert pool.sensors_of(OLD) == old and pool.sensors_of(NEW) == pool.by_hash(NEW, "ac")
    waiting = processes.start(BINARY, "drain", "--wait", "b", "--socket", pool.running.socket, stdout=subprocess.PIPE)
    assert waiting.stdout.readline().decode() == said and pool.running.port("b")["state"] == "draining"
    pool.mirror.send(pool.running, [data for n in OLD for data in Connection(n).goodbye()])
    assert waiting.communicate(timeout=30)[0].endswith(b"has 0 live flows\n") and waiting.returncode == 0
    pool.running.command("drain", "--undo", "b")
    assert pool.sensors_of(NEWER) == pool.by_hash(NEWER, "abc")
    assert 'did you mean "mirror"' in pool.running.command("drain", "mirrr", status=2).stderr
    assert 'is in no "balance"' in pool.running.command("drain", "mirror", status=2).stderr


def test_drain_does_not_wait_for_a_connection_that_was_closed_for_the_sensor(daemon):
    mirror, talks = Mirror(), [Session(number) for number in range(20)]
    ports = {"in": mirror.settings, "a": {"write": "a.pcap"}, "b": {"write": "b.pcap"}}
    rules = {"apply": ["decap", {"cutoff": {"bytes": 1000, "then": "close"}}], "balance": ["a", "b"]}
    running = daemon({"ports": ports, "rules": rules})
    mirror.send(running, [data for talk in talks for data in talk.handshake()])
    assert "has 0 live" not in running.command("drain", "a").stdout.decode()
    mirror.send(running, [data for talk in talks for data in talk.say([(1, bytes(5000))])])
    running.command("drain", "--wait", "a")
    assert running.port("b")["flows"] == 0
    running.stop()
    for name in "ab":
        flags = [packet.data[47] for packet in read(pathlib.Path(f"{name}.pcap"))]
        assert flags.count(0x14) == flags.count(0x02) > 0


def test_drain_needs_flows(daemon):
    assert "tracks no flows" in Pool(daemon, flows=False).running.command("drain", "a", status=1).stderr


def probed(daemon, probe):
    ports = {"in": Mirror().settings, "a": {"discard": True, "probe": probe | QUICK}, "b": {"discard": True}}
    return daemon({"ports": ports, "rules": {"balance": ["a", "b"]}})


def test_an_http_probe_follows_the_status_and_gives_up_on_silence(daemon):
    answers, paths = [204], set()

    class Health(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            paths.add(self.path)
            if answers[0] is None:
                return self.rfile.read()
            self.send_response_only(answers[0])
            self.end_headers()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Health) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        running = probed(daemon, {"http": f"http://localhost:{server.server_port}/health?deep=1"})
        for answers[0], cause in (503, "status 503"), (200, None), (None, "no answer in time"), (302, None):
            said = state_becomes(running, "a", "probe_failed" if cause else "up")
            assert not cause or said.endswith(cause)
        server.shutdown()
    assert paths == {"/health?deep=1"}


def test_a_tcp_probe_decides_at_once_at_the_start_and_then_needs_its_count(daemon):
    port = free_port()
    ports = {"in": Mirror().settings, "b": {"discard": True}}
    ports["a"] = {"discard": True, "probe": {"tcp": local(port), "every": "50ms", "down_after": 1000, "up_after": 4}}
    running = daemon({"ports": ports, "rules": {"balance": ["a", "b"]}})
    assert re.search("Connection refused", state_becomes(running, "a", "probe_failed"))
    with socket.create_server(("127.0.0.1", port)) as server:
        state_becomes(running, "a", "up")
        server.settimeout(0)
        for _ in range(4):
            server.accept()[0].close()
    seconds = running.status()["seconds"]
    until(lambda: running.status()["seconds"] > seconds + 0.3)
    assert running.port("a")["state"] == "up"


def test_a_sensor_gets_no_flow_before_its_probe_has_passed(daemon):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        mirror, first = Mirror(), iter(range(0, 1000, 100))

        def config(**paths):
            ports = {"mirror": mirror.settings, "good": {"discard": True}}
            for name, path in paths.items():
                url = f"http://{local(silent.getsockname()[1])}/{path}"
                ports[name] = {"discard": True, "probe": {"http": url, "timeout": "1h"} if path else {"unix": "ok"}}
            return {"ports": ports, "rules": {"apply": "decap", "balance": ["good", *paths]}, "flows": None}

        def shares(**paths):
            running.configure(config(**paths))
            running.command("reload")
            before, start = {name: running.port(name)["sent"] for name in paths}, next(first)
            mirror.send(running, [Connection(n).up() for n in range(start, start + 100)])
            return [(running.port(name)["state"], running.port(name)["sent"] > before[name]) for name in paths]

        with unix_listener("ok"):
            running, pending = daemon(config(a="x")), ("probe_pending", False)
            assert shares(a="x") == [pending]
            assert shares(a=None, b="x") == [("up", True), pending]
            assert shares(a="y", b="x") == [pending, pending]
            assert running.port("a")["cause"].endswith("has not answered yet") and running.stop()["dropped"] == {}


def test_a_pool_whose_probes_are_all_pending_loses_nothing(daemon):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        probe = {"http": f"http://{local(silent.getsockname()[1])}/", "timeout": "1h"}
        ports = {"in": {"generate": {"count": 500}}} | {name: {"discard": True, "probe": probe} for name in "ab"}
        summary = job({"ports": ports, "rules": {"balance": ["a", "b"]}, "rings": {"when_full": "wait"}})
    assert summary["sent"] == 500 and all(summary["ports"][name]["sent"] > 100 for name in "ab")


def test_a_healthy_pools_first_flows_wait_for_the_sensor_that_answers_last():
    class SlowHealth(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            time.sleep(0.1)
            self.send_response_only(200)
            self.end_headers()

    pathlib.Path("in.pcap").write_bytes(pcap(timed([Connection(n).up() for n in OLD])))
    ports = {"in": {"read": "in.pcap"}, "a": {"discard": True}, "b": {"discard": True}}
    config = {"ports": ports, "rules": {"balance": ["a", "b"]}}
    expected = job(config)["ports"]["b"]["sent"]
    with http.server.HTTPServer(("127.0.0.1", 0), SlowHealth) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        ports["b"]["probe"] = {"http": f"http://{local(server.server_port)}/", "every": "1h"}
        assert job(config)["ports"]["b"]["sent"] == expected > 0
