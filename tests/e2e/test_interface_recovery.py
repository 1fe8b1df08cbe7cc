"""An `interface` port is never deaf, and never hears itself."""
import ctypes
import mmap
import os
import pathlib
import re
import signal
import struct
import time

import pytest

from harness import get, ringpipe, tshark, until, write_config
from network import DESCRIBES_UDP_GSO, DISCARD, UFO, from_tap, offloaded
from packets import frame, numbered, read

OUT = pathlib.Path("out.pcap")
libc = ctypes.CDLL(None, use_errno=True)


@pytest.mark.parametrize("queues", [1, 2])
def test_super_frames_that_the_kernel_cannot_describe_are_missed_and_stop_nothing(namespace, daemon, queues):
    host = namespace()
    guest = host.tun("tap0", ethernet=True)
    with host:
        running = daemon(from_tap(queues=queues, buffer="2MiB"))
    odd = [offloaded(frame(payload=bytes(size)), 100, UFO) for size in (300, 4000, 60_000)]
    plain = [p.data for p in numbered(300, flows=1)]
    for number, data in enumerate(plain, 1):
        guest.write(odd[number % 3])
        guest.write(bytes(10) + data)
        if number % 30 == 0:
            until(lambda: running.port("in")["received"] == number)
    port = running.stop()["ports"]["in"]
    assert (port["missed"], port["reopens"]) == (300, 0) and [p.data for p in read(OUT)] == plain
    assert "tx-udp-segmentation off" in running.log


def test_quic_style_super_frames_are_read_or_else_counted_as_missed(tapped, daemon):
    host, source = tapped
    source.address_towards_nobody()
    with host:
        running = daemon(from_tap())
    for _ in range(10):
        source.send_udp(bytes(12_000), 443, segment=1200)
        source.send_udp(b"after", 443)
    until(lambda: running.port("in")["received"] + running.port("in")["missed"] == 20)
    summary = running.stop()
    assert (summary["sent"], summary["ports"]["in"]["missed"]) == ((110, 0) if DESCRIBES_UDP_GSO else (10, 10))


@pytest.mark.parametrize("queues", [1, 2])
@pytest.mark.parametrize("noticed", [True, False])
def test_an_interface_is_read_again_whatever_happened_to_it(tapped, namespace, daemon, queues, noticed):
    (host, source), elsewhere = tapped, namespace()
    with host:
        running = daemon(from_tap(queues=queues, buffer="2MiB"))

    def make_again(index=""):
        host.ip(f"link add tap0 {index} type veth peer name eth0 netns {source.path}")
        source.ip("link set eth0 up")

    def replace():
        source.ip("link set eth0 down")
        source.ip("link set eth0 name old")
        make_again()

    index = host.ip("link show tap0").split(":")[0]
    mishaps = [
        (["link set tap0 down"], lambda: None),
        ([f"link set tap0 netns {elsewhere.path}"], lambda: elsewhere.ip(f"link set tap0 netns {host.path}")),
        (["link delete tap0"], lambda: make_again(f"index {index}")),
        (["link set tap0 down", "link set tap0 name away"], lambda: host.ip("link set away name tap0")),
        (["link set tap0 down", "link set tap0 name away"], replace),
    ]
    for turn, (commands, mend) in enumerate(mishaps, 1):
        if not noticed:
            running.process.send_signal(signal.SIGSTOP)
        for command in commands:
            host.ip(command)
        until(lambda: not noticed or not running.port("in")["up"])
        mend()
        host.ip("link set tap0 up")
        until(lambda: "state UP" in source.ip("link show eth0") and "state UP" in host.ip("link show tap0"))
        running.process.send_signal(signal.SIGCONT)
        until(lambda: running.port("in")["up"] and "promiscuity 0" not in host.ip("-d link show tap0"))
        time.sleep(0.2)  # the last of its queues is being opened
        source.wire().send([p.data for p in numbered(200, flows=50)])
        until(lambda: running.status()["sent"] == 200 * turn)
    summary = running.stop()
    parsing = {ring["readers"][0] for ring in summary["rings"] if ring["name"].startswith("parse") and ring["enqueued"]}
    assert len(parsing) == min(queues, len(os.sched_getaffinity(0))) and summary["ports"]["in"]["reopens"] == 0


def jam_the_ring(pid, size):
    """Gives the first block a status that is neither the kernel's nor the reader's."""
    pidfd_getfd, block_status = 438, 8
    maps = re.findall(r"(\w+)-(\w+) .*(socket:\S+)", pathlib.Path(f"/proc/{pid}/maps").read_text())
    (name,) = (name for start, end, name in maps if int(end, 16) - int(start, 16) == size)
    (number,) = (int(link.name) for link in pathlib.Path(f"/proc/{pid}/fd").iterdir() if os.readlink(link) == name)
    with open(os.pidfd_open(pid), "rb") as process:
        with open(libc.syscall(pidfd_getfd, process.fileno(), number, 0), "rb") as ring:
            with mmap.mmap(ring.fileno(), size) as blocks:
                struct.pack_into("I", blocks, block_status, 2)


def test_a_deaf_queue_is_reopened_and_unhealthy_until_packets_flow(tapped, daemon):
    host, source = tapped
    with host:
        running = daemon(from_tap(DISCARD, buffer="2MiB"))
        jam_the_ring(running.process.pid, 2 << 20)
        source.wire().send([frame()] * 7)
        until(lambda: get(running.url + "/healthz") == (503, 'port "in" does not read what arrives\n'))
        until(lambda: running.metrics()['ringpipe_port_reopens_total{port="in"}'] == 1)
        time.sleep(1)
        assert running.metrics()['ringpipe_port_deaf{port="in"}'] == 1 and "reopening it" in running.log
        source.wire().send([frame()] * 3)
        until(lambda: get(running.url + "/healthz")[0] == 200)
    port = running.stop()["ports"]["in"]
    assert (port["received"], port["missed"], port["reopens"]) == (3, 7, 1)


def test_a_queue_that_waits_for_its_output_is_not_deaf(tapped, daemon):
    host, source = tapped
    os.mkfifo(OUT)
    with host:
        running = daemon(from_tap(buffer="2MiB") | {"rings": {"when_full": "wait"}})
    while not running.port("in")["missed"]:
        source.wire().send([frame(payload=bytes(8000))] * 200)
    time.sleep(2)
    assert running.port("in")["reopens"] == 0


def test_an_absent_output_is_passed_over_until_it_appears(tapped, namespace, daemon):
    host, source = tapped
    sensors = namespace(), namespace()
    host.connect("one", sensors[0])
    ports = {"in": {"interface": "tap0"}, "one": {"interface": "one"}, "two": {"interface": "two"}}
    with host:
        running = daemon({"ports": ports, "rules": {"from": "in", "balance": ["one", "two"]}})
    assert 'there is no interface "two"' in running.log
    frames = [p.data for p in numbered(100, flows=100)]
    source.wire().send(frames)
    until(lambda: sensors[0].counters()["rx"]["packets"] == 100)
    host.connect("two", sensors[1])
    until(lambda: running.port("two")["up"])
    source.wire().send(frames)
    summary = running.stop()
    assert summary["sent"] == 200 and 20 < summary["ports"]["two"]["sent"] == sensors[1].counters()["rx"]["packets"]


def test_an_absent_input_is_an_error_that_lists_the_interfaces(tapped):
    with tapped[0]:
        message = ringpipe("run", "-i", "eth9", "-w", OUT, status=1).stderr
    assert 'there is no interface "eth9"; there are lo, tap0' in message and not OUT.exists()


def test_any_sees_what_tcpdump_does(tapped, namespace, daemon, processes):
    host, source = tapped
    tun = host.tun("tun0")
    with host, open("tcpdump.log", "w") as log:
        peer = processes.start(*"tcpdump -Z root -i any --immediate-mode -c 5 -w peer.pcap".split(), stderr=log)
        running = daemon(None, "run", "-i", "any", "-w", OUT, "--socket", "daemon.sock")
    until(lambda: "listening" in pathlib.Path("tcpdump.log").read_text())
    source.wire().send([frame(dport=1)])
    host.wire("tap0").send([frame(dport=2)])
    host.wire("lo").send([frame(dport=3)])
    tun.write(frame(dport=4)[14:])
    late = namespace()
    host.connect("late", late)
    late.wire().send([frame(dport=5)])
    assert peer.wait(60) == 0 and running.stop()["sent"] == 5
    assert tshark(OUT, "udp.dstport") == tshark("peer.pcap", "udp.dstport")
    assert "promiscuity 0" in host.ip("-d link show tap0")
    config = write_config({"ports": {"all": {"interface": "any"}}, "rules": {"forward": "all"}})
    assert "cannot send" in ringpipe("check", "-c", config, status=2).stderr


def refuse_marks():
    """Makes setsockopt(SO_MARK) fail in this process, as it does without CAP_NET_ADMIN before Linux 5.17."""
    load, if_equal, give, allow, not_permitted = 0x20, 0x15, 0x06, 0x7FFF0000, 0x50001
    setsockopt = {"x86_64": 54, "aarch64": 208}[os.uname().machine]
    steps = [(load, 0, 0, 0), (if_equal, 0, 3, setsockopt), (load, 0, 0, 32), (if_equal, 0, 1, 36)]
    steps += [(give, 0, 0, not_permitted), (give, 0, 0, allow)]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    assert libc.prctl(22, 2, struct.pack("HP", len(steps), ctypes.addressof(program))) == 0


@pytest.mark.parametrize("marks", [True, False])
@pytest.mark.parametrize("interface", ["lo", "tap0"])
def test_what_is_sent_to_a_tapped_interface_is_not_read_back(tapped, daemon, interface, marks):
    host, source = tapped
    wire = host.wire("lo") if interface == "lo" else source.wire()
    config = {"ports": {"it": {"interface": interface, "outgoing": True}}, "rules": {"from": "it", "forward": "it"}}
    with host:
        running = daemon(config, preexec_fn=None if marks else refuse_marks)
    wire.send([frame()] * 5)
    until(lambda: len(wire.frames()) >= (10 if interface == "lo" else 5))
    until(lambda: marks or "CAP_NET_ADMIN" in running.log)
    assert running.stop()["received"] == 5


@pytest.mark.parametrize("tap", ["eth0", "any"])
def test_what_is_sent_through_a_device_on_top_of_the_tapped_one_is_not_read_back(tapped, daemon, tap):
    far_end, host = tapped
    host.address_towards_nobody()
    host.ip("link add sensor type vxlan id 9 remote 192.0.2.2 dstport 4789")
    host.ip("link set sensor up")
    wire = far_end.wire("tap0")
    with host:
        running = daemon(from_tap({"interface": "sensor"}, interface=tap, outgoing=True))
    wire.send([frame()])
    until(wire.frames)
    assert running.stop()["received"] == 1 and wire.frames()[0].endswith(frame())
