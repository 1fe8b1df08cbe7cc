"""A daemon that is short of file descriptors."""
import contextlib
import os
import pathlib
import resource
import socket
import time

from harness import free_port, get, until
from sensors import Mirror, local, state_becomes

IDLE = {"ports": {"in": {"generate": {"rate": 1}}}, "rules": {"drop": True}}


def cpu_seconds(running):
    fields = pathlib.Path(f"/proc/{running.process.pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def metrics_address(running):
    return "127.0.0.1", int(running.url.rsplit(":", 1)[1])


def test_the_soft_limit_is_raised_and_scrapers_cannot_use_it_up(daemon):
    running = daemon(IDLE, prefix=["prlimit", "--nofile=100:200"])
    assert resource.prlimit(running.process.pid, resource.RLIMIT_NOFILE) == (200, 200)
    with contextlib.ExitStack() as stack:
        for _ in range(250):
            stack.enter_context(socket.create_connection(metrics_address(running)))
        assert get(running.url + "/healthz")[0] == 200 and running.status()
    assert "Too many open files" not in running.log


def test_with_none_left_no_probe_fails_and_no_listener_spins(daemon):
    port = free_port()
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as health:
        probe = {"tcp": local(health.getsockname()[1]), "every": "50ms", "down_after": 1}
        ports = {"in": Mirror().settings, "a": {"discard": True, "probe": probe}, "b": {"pcap_server": local(port)}}
        running = daemon({"ports": ports, "rules": {"balance": ["a", "b"]}})
        state_becomes(running, "a", "up")
        _, hard = resource.prlimit(running.process.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(running.process.pid, resource.RLIMIT_NOFILE, (8, hard))
        with running.connect(), socket.create_connection(metrics_address(running)):
            with socket.create_connection(("127.0.0.1", port), 30) as sensor:
                until(lambda: all(f"{name}: cannot accept" in running.log for name in ("socket", "server", '"b"')))
                until(lambda: "cannot probe" in running.log)
                before = cpu_seconds(running)
                time.sleep(1)
                assert cpu_seconds(running) - before < 0.2
                resource.prlimit(running.process.pid, resource.RLIMIT_NOFILE, (hard, hard))
                assert len(sensor.recv(24)) == 24 and get(running.url + "/healthz")[0] == 200
        assert running.port("a")["state"] == "up" and "out of balance" not in running.log
