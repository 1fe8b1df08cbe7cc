"""Outputs that stall or fail, and a daemon that dies."""
import ctypes
import os
import pathlib
import resource
import subprocess

import pytest

from harness import get, ringpipe, until
from packets import generated, parse, read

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
    summary = running.stop(status=1)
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
