"""`sent` means that it left: the count is taken at the far end."""
import contextlib
import os
import pathlib
import signal
import subprocess
import time

import pytest

from harness import BINARY, job, until
from network import DISCARD, from_tap
from packets import frame, numbered, pcap, read, timed

IN, OUT = pathlib.Path("in.pcap"), pathlib.Path("out.pcap")
TO_SENSOR = from_tap({"interface": "out0"})


@pytest.fixture
def sensor(tapped, namespace):
    far_end = namespace()
    tapped[0].connect("out0", far_end)
    return far_end


def test_a_capture_at_tx_shows_what_the_far_end_got_and_refusals_are_explained(tapped, sensor, daemon, processes):
    host, source = tapped
    sensor.ip("link set eth0 mtu 600")
    wire = sensor.wire()
    with host:
        running = daemon(TO_SENSOR)
    command = BINARY, "capture", "--socket", running.socket, "--at=tx", "-w", OUT
    capture = processes.start(*command, stderr=subprocess.PIPE)
    capture.stderr.readline()
    source.wire().send([frame(payload=bytes(size)) for size in (100, 3000, 200, 1400, 300)] * 20)
    summary = running.stop()
    assert capture.wait(30) == 0 and summary["dropped"] == {"too_big": 20, "tx_error": 20}
    assert [p.data for p in read(OUT)] == wire.frames() and len(wire.kept) == summary["sent"] == 60
    assert 'port "out": packets dropped as tx_error: No buffer space' in running.log
    assert "losing packets as too_big" in running.log


@pytest.mark.parametrize("mishap", ["peer down", "down", "deleted"])
def test_packets_for_a_link_that_has_just_gone_down_are_link_down(tapped, sensor, daemon, mishap):
    host, source = tapped
    wire = sensor.wire()
    with host:
        running = daemon(TO_SENSOR)
    source.wire().send([frame()] * 10)
    until(lambda: len(wire.frames()) == 10)
    running.process.send_signal(signal.SIGSTOP)  # so that the packets come before the news
    os.waitpid(running.process.pid, os.WUNTRACED)
    if mishap == "peer down":
        sensor.ip("link set eth0 down")
    else:
        host.ip("link set out0 down" if mishap == "down" else "link delete out0")
    source.wire().send([frame()] * 500)
    running.process.send_signal(signal.SIGCONT)
    summary = running.stop()
    assert (summary["sent"], summary["dropped"]) == (10, {"link_down": 500})


def test_a_ring_of_jumbo_frames_that_drops_says_that_it_is_full(daemon):
    os.mkfifo(OUT)
    ports = {"in": {"generate": {"rate": 20_000, "size": 9000}}, "out": {"write": OUT.name}}
    running = daemon({"ports": ports, "rules": {"forward": "out"}, "rings": {"size": 4096}})
    until(lambda: running.status()["dropped"].get("ring_full"))
    ring = running.status()["rings"][-1]
    assert 1024 <= ring["occupancy"] == ring["capacity"] == ring["enqueued"] - ring["dequeued"]


@pytest.mark.parametrize("source", ["tun", "raw IP", "loopback", "cooked"])
def test_frames_made_from_raw_ip_are_accepted_by_a_kernel_vxlan_device(tapped, daemon, source):
    host, far_end = tapped
    far_end.ip("address add 203.0.113.9/24 dev eth0")
    far_end.ip("link add sensor type vxlan id 9 dstport 4789")
    far_end.ip("link set sensor up")
    link, header = {"loopback": (0, b"\2\0\0\0"), "cooked": (113, bytes(14) + b"\x08\0")}.get(source, (101, b""))
    IN.write_bytes(pcap(timed([header + frame()[14:]] * 5), link=link))
    wrap = {"vxlan": {"vni": 9, "src": "203.0.113.8", "dst": "203.0.113.9"}}
    config = {
        "ports": {"in": {"interface": "tun0"} if source == "tun" else {"read": IN.name}, "out": {"interface": "tap0"}},
        "rules": {"from": "in", "apply": wrap, "forward": "out"},
    }
    with host.tun("tun0") as tun, host:
        running = daemon(config) if source == "tun" else job(config)
        for _ in range(5):
            tun.write(frame()[14:])
        until(lambda: running and far_end.counters("sensor")["rx"]["packets"] == 5)


def memif(role):
    return {"vdev": f"net_memif0,role={role},socket={os.getcwd()}/memif.sock"}


@pytest.mark.parametrize("role, other", [("server", "client"), ("client", "server")])
@pytest.mark.parametrize("peer_reads_on", [True, False])
def test_a_dpdk_device_is_drained_and_what_cannot_leave_is_shutdown(daemon, role, other, peer_reads_on):
    os.mkfifo(IN)
    configs = {
        role: {"ports": {"in": {"read": IN.name}, "out": memif(role)}, "rules": {"forward": "out"}},
        other: {"ports": {"in": memif(other), "out": DISCARD}, "rules": {"from": "in", "forward": "out"}},
    }
    daemons = {name: daemon(configs[name], name=name) for name in ("server", "client")}
    sender, peer = daemons[role], daemons[other]
    until(lambda: sender.port("out")["up"] and peer.port("in")["up"])
    packets = numbered(800, size=1000)
    with open(IN, "wb", buffering=0) as pipe:
        pipe.write(pcap(packets[:300]))
        until(lambda: peer.status()["received"] == 300 == sender.status()["sent"])
        peer.process.send_signal(signal.SIGSTOP)
        os.waitpid(peer.process.pid, os.WUNTRACED)
        pipe.write(pcap(packets[300:])[24:])
    time.sleep(0.5)
    assert sender.status()["sent"] == 300
    if peer_reads_on:
        peer.process.send_signal(signal.SIGCONT)
    summary = sender.stop(status=0 if peer_reads_on else 1, how=None)
    assert summary["dropped"] == ({} if peer_reads_on else {"shutdown": 500})
    assert summary["ports"]["out"]["sent_bytes"] == 1042 * summary["sent"]
    assert not peer_reads_on or peer.stop()["received"] == 800


def test_a_driver_gets_short_frames_padded_and_other_outputs_do_not():
    runt = frame()[:14]
    IN.write_bytes(pcap(timed([frame()] * 3)))
    ports = {"in": {"read": IN.name}, "nic": {"vdev": "net_pcap0,tx_pcap=nic.pcap"}, "file": {"write": OUT.name}}
    summary = job({"ports": ports, "rules": {"apply": [{"slice": 14}], "forward": ["nic", "file"]}})
    assert [p.data for p in read(pathlib.Path("nic.pcap"))] == [runt + bytes(46)] * 3
    assert [p.data for p in read(OUT)] == [runt] * 3 and summary["ports"]["nic"]["sent_bytes"] == 180


def test_what_overflows_a_kernel_backed_dpdk_device_is_missed(kernel_backed):
    running, wire, driver = kernel_backed("nowhere")
    running.process.send_signal(signal.SIGSTOP)
    os.waitpid(running.process.pid, os.WUNTRACED)
    for _ in range(5000):
        with contextlib.suppress(OSError):  # a tap device tells its sender
            wire.send([frame()])
    running.process.terminate()
    port = running.stop(how=signal.SIGCONT, kept_by_driver=range(2049) if "xdp" in driver else [0])["ports"]["dev"]
    assert port["received"] + port["missed"] == 5000 and port["missed"] > 0 == port["receive_errors"]
