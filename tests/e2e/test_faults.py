"""Outputs that stall or fail, and a daemon that dies."""
import ctypes
import os
import pathlib
import resource
import select
import signal
import socket
import subprocess
import time

import pytest

from harness import BINARY, get, ringpipe, until
from network import from_tap
from packets import frame, generated, parse, pcap, read

OUT = pathlib.Path("out.pcap")


def recorder(rate, size=64):
    return {
        "ports": {
            "in": {"generate": {"rate": rate, "size": size}},
            "out": {"write": "out.pcap"},
            "other": {"discard": True},
        },
        "rules": {"forward": ["out", "other"]},
    }


@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.parametrize("size", [1500, 9000])
def test_a_pipe_that_nobody_reads_loses_only_its_own_packets(daemon, opened, size):
    os.mkfifo(OUT)
    reader = os.open(OUT, os.O_RDONLY | os.O_NONBLOCK) if opened else None
    running = daemon(recorder(30_000, size))
    until(lambda: running.status()["dropped"].get("ring_full", 0) > 5000)
    running.process.terminate()
    until(lambda: get(running.url + "/readyz")[0] == 503)
    summary = running.stop()
    assert summary["ports"]["other"]["sent"] == summary["received"]
    assert set(summary["dropped"]) == {"ring_full", "shutdown"}
    assert summary["ports"]["out"]["sent"] == (
        max(len(os.read(reader, 1 << 20)) - 24, 0) // (16 + size) if opened else 0
    )


def test_each_new_reader_of_a_pipe_gets_a_valid_stream(daemon):
    os.mkfifo(OUT)
    running = daemon(recorder(1000))
    for readers in 1, 2:
        lost = running.status()["dropped"].get("tx_error", 0)
        assert len(parse(subprocess.check_output(["head", "-c", str(24 + 10 * 80), OUT], timeout=30))) == 10
        until(lambda: running.status()["dropped"].get("tx_error", 0) > lost)
    running.stop(status=1)


def test_a_daemon_writes_on_once_its_disk_has_room_again(daemon):
    running = daemon(recorder(5000), prefix=["prlimit", "--fsize=50000:unlimited"])
    until(lambda: running.status()["dropped"].get("tx_error", 0) > 2000)
    resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    until(lambda: OUT.stat().st_size > 100_000)
    summary = running.stop()
    assert (
        len(read(OUT)) == summary["ports"]["out"]["sent"] and summary["ports"]["other"]["sent"] == summary["received"]
    )
    assert running.log.count("File too large") <= 2


def test_light_traffic_is_flushed_survives_sigkill_and_is_never_overwritten(daemon):
    for _ in range(3):
        running = daemon(recorder(20))
        until(lambda: running.status()["ports"]["out"]["sent"] >= 2)
        running.process.kill()
        running.process.wait()
    files = sorted(pathlib.Path().glob("out*"))
    assert [file.name for file in files] == ["out.000001.pcap", "out.000002.pcap", "out.pcap"]
    assert all([generated(p.data)[1] for p in read(file)[:2]] == [0, 1] for file in files)


def test_healthz_fails_while_an_lcore_stops_polling(daemon):
    seize, interrupt, detach, any_thread = 0x4206, 0x4207, 17, 0x40000000
    running = daemon(recorder(100))
    (lcore,) = (
        int(task.name)
        for task in pathlib.Path(f"/proc/{running.process.pid}/task").iterdir()
        if "worker" in (task / "comm").read_text()
    )
    libc = ctypes.CDLL(None)
    if libc.ptrace(seize, lcore, None, None) != 0:
        pytest.skip("stopping one thread needs ptrace")
    try:
        libc.ptrace(interrupt, lcore, None, None)
        os.waitpid(lcore, any_thread)
        until(lambda: get(running.url + "/healthz") == (503, "lcore 0 has stopped polling\n"))
        ringpipe("health", "--listen", running.url.removeprefix("http://"), status=1)
    finally:
        libc.ptrace(detach, lcore, None, None)
    until(lambda: get(running.url + "/healthz")[0] == 200)
    ringpipe("health", "--listen", running.url.removeprefix("http://"))
    running.stop()


@pytest.mark.parametrize("name", ["out.pcap", "out.pcapng"])
def test_a_restart_loop_leaves_the_archive_alone(tapped, daemon, name):
    host, source = tapped
    config = from_tap({"write": name, "rotate": {"size": "10kB", "keep": 3}})
    pathlib.Path(name.replace(".", ".000001.")).write_bytes(pcap([]))
    for run, count in enumerate([20, 0, 0, 0, 0, 1]):
        with host:
            running = daemon(config)
        source.wire().send([frame(payload=bytes(1000))] * count)
        running.stop()
        held = [len(read(file)) for file in sorted(pathlib.Path().glob("out*"))]
        assert [count for count in held if count] == ([9, 9, 2] if run < 5 else [9, 2, 1]) and len(held) <= 4


@pytest.mark.parametrize("pause", [0, 0.3])
def test_a_reader_that_is_replaced_while_nothing_is_written_gets_a_header(tapped, daemon, pause):
    host, source = tapped
    os.mkfifo(OUT)
    with host:
        running = daemon(from_tap())
    for number in range(1, 4):
        with open(os.open(OUT, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as reader:
            source.wire().send([frame(dport=number)])
            until(lambda: running.status()["sent"] == number)
            assert [p.data for p in parse(reader.read())] == [frame(dport=number)]
        time.sleep(pause)
    assert running.stop()["dropped"] == {}


def test_a_pipe_that_has_a_reader_again_does_not_fail_the_run(daemon):
    os.mkfifo(OUT)
    running = daemon(recorder(1000))
    subprocess.check_output(["head", "-c", "100", OUT], timeout=30)
    until(lambda: running.status()["dropped"].get("tx_error"))
    with subprocess.Popen(["cat", OUT], stdout=subprocess.DEVNULL):
        until(lambda: "working again" in running.log)
        running.stop()


@pytest.mark.parametrize("how", [signal.SIGHUP, signal.SIGINT, signal.SIGTERM])
def test_run_i_and_capture_end_on_a_signal_though_their_output_and_log_are_blocked(tapped, daemon, processes, how):
    host, source = tapped
    running = daemon(recorder(2000, 1000))
    pipes = [os.pipe() for _ in range(2)]
    commands = ["run", "-i", "tap0", "--socket", "run.sock"], ["capture", "--socket", running.socket]
    with host:
        started = [
            processes.start(BINARY, *command, "-w", "-", stdout=pipe[1], stderr=pipe[1])
            for command, pipe in zip(commands, pipes)
        ]
    wire = source.wire()
    writers = [writer for _, writer in pipes]
    until(lambda: wire.send([frame(payload=bytes(1000))] * 50) or not select.select([], writers, [], 0)[1])
    for process in started:
        process.send_signal(how)
    assert [process.wait(20) for process in started] == [0, 0]


def test_under_nohup_a_hangup_ends_nothing(tapped, daemon):
    with tapped[0]:
        running = daemon(None, "run", "-i", "tap0", "-w", OUT, "--socket", "daemon.sock", prefix=["nohup"])
    running.process.send_signal(signal.SIGHUP)
    tapped[1].wire().send([frame()])
    until(lambda: running.status()["sent"] == 1)
    running.stop()


@pytest.mark.parametrize("said", [b"", b"GET /metrics HTTP/1.1\r\nHost: x\r\n"])
def test_idle_clients_cannot_lock_out_the_http_routes(daemon, said):
    running = daemon(recorder(1))
    clients = []
    for _ in range(900):
        clients.append(socket.create_connection(("127.0.0.1", int(running.url.rsplit(":", 1)[1]))))
        clients[-1].sendall(said)
    ringpipe("health", "--listen", running.url.removeprefix("http://"))
    assert running.metrics()


@pytest.mark.parametrize("ipv6", [True, False])
def test_an_address_with_no_host_serves_both_ip_versions(namespace, daemon, ipv6):
    with namespace(ipv6=ipv6):
        daemon(recorder(1) | {"metrics": {"listen": ":9464"}})
        for host in ["127.0.0.1", "", *(["[::1]"] if ipv6 else [])]:
            ringpipe("health", "--listen", f"{host}:9464")
