"""`pcap_server` and `pcap_client`, in and out."""
import gzip
import os
import pathlib
import socket
import struct
import subprocess

import pytest

from harness import faults, free_port, ringpipe, tool, tshark, until, write_config
from network import offloaded
from packets import frame, generated, numbered, pcap, pcapng, read, timed
from sensors import Mirror, Sensor, local, state_becomes

OUT = pathlib.Path("out.pcap")


def serving(port, source, **settings):
    ports = {"mirror": source, "out": {"pcap_server": local(port)}}
    return {"ports": ports, "rules": {"apply": "decap", "forward": "out"}} | settings


def receiving(settings):
    return {"ports": {"in": settings, "out": {"write": str(OUT)}}, "rules": {"from": "in", "forward": "out"}}


def test_dumpcap_and_socat_into_tcpdump_each_get_everything(daemon, processes):
    port, mirror = free_port(), Mirror()
    running = daemon(serving(port, mirror.settings))
    assert running.port("out")["cause"] == "no client is connected" and not running.port("out")["up"]
    mirror.send(running, [frame()])
    dumpcap = processes.start("dumpcap", "-q", "-i", f"TCP@{local(port)}", "-w", "dumpcap.pcapng")
    socat = processes.start("socat", "-u", f"TCP:{local(port)}", "-", stdout=subprocess.PIPE)
    with open("tcpdump.pcap", "wb") as file:
        tcpdump = processes.start("tcpdump", "-r", "-", "-w", "-", stdin=socat.stdout, stdout=file)
    until(lambda: running.port("out")["peers"] == 2)
    frames = [frame(payload=bytes([i % 256]) * (i * 37 % 9000)) for i in range(500)]
    mirror.send(running, frames)
    summary = running.stop()
    assert dumpcap.wait(30) == 0 and tcpdump.wait(30) == 0
    for name in "dumpcap.pcapng", "tcpdump.pcap":
        tool("editcap", "-F", "nsecpcap", name, OUT)
        assert [packet.data for packet in read(OUT)] == frames
    assert (summary["sent"], summary["copied"], summary["dropped"]) == (1000, 500, {"link_down": 1})


@pytest.mark.parametrize("when_full", ["drop", "wait"])
def test_a_stalled_client_loses_only_its_own_packets_and_gets_whole_records(daemon, when_full):
    port = free_port()
    running = daemon(serving(port, {"generate": {"size": 1400, "rate": 8000}}, rings={"when_full": when_full}))
    stalled, healthy = Sensor(port, paused=True), Sensor(port)
    until(lambda: running.status()["dropped"].get("ring_full", 0) > 2000)
    summary = running.stop()
    got, kept = [generated(packet.data)[1] for packet in healthy.packets()], stalled.packets()
    assert got == list(range(got[0], summary["received"]))
    assert len(got) + len(kept) == summary["sent"] and summary["dropped"]["shutdown"] > 0


def test_a_file_is_replayed_whole_to_a_slow_client(daemon):
    port, packets = free_port(), numbered(12_000, size=1000)
    pathlib.Path("in.pcap").write_bytes(pcap(packets))
    running = daemon(serving(port, {"read": "in.pcap"}))
    sensor = Sensor(port, rate=20e6)
    assert running.stop(how=None)["dropped"] == {}
    assert sensor.packets() == [packet._replace(time=packet.time // 1000 * 1000) for packet in packets]


def test_a_client_reconnects_and_each_connection_starts_with_a_header(daemon):
    port, mirror = free_port(), Mirror()
    config = serving(port, mirror.settings)
    config["ports"]["out"] = {"pcap_client": local(port)}
    running = daemon(config)
    until(lambda: running.port("out")["cause"] == "Connection refused")
    for data in frame(sport=1), frame(sport=2):
        with socket.create_server(("127.0.0.1", port)) as server:
            sensor = Sensor(server.accept()[0])
        state_becomes(running, "out", "up")
        mirror.send(running, [data])
        until(lambda: len(sensor.data) > 24)
        sensor.leave()
        assert [packet.data for packet in sensor.packets()] == [data]
        state_becomes(running, "out", "link_down")
    assert running.stop()["sent"] == 2 and "it closed the connection" in running.log


def test_a_server_reads_pcap_and_pcapng_from_several_senders_in_any_pieces(daemon):
    port, packets = free_port(), timed([frame(payload=bytes([i]) * i * 100) for i in range(200)], gap=1000)
    running = daemon(receiving({"pcap_server": local(port)}) | {"flows": {"log": "flows.jsonl"}})
    streams = pcap(packets[:100], ">", nano=False), pcapng(packets[100:])
    senders = [socket.create_connection(("127.0.0.1", port)) for _ in streams]
    for at in [*range(60), *range(60, len(streams[1]), 9973)]:
        for sender, stream in zip(senders, streams):
            sender.sendall(stream[at : at + (1 if at < 60 else 9973)])
    until(lambda: running.status()["sent"] == 200)
    assert running.status()["flows"]["active"] == 1, "the packets' old times end no flow"
    running.stop()
    assert sorted(read(OUT)) == packets


def test_a_client_reads_what_tcpdump_writes_into_socat(daemon, processes):
    port, packets = free_port(), timed([frame(sport=i) for i in range(3000)], gap=1000)
    pathlib.Path("in.pcap").write_bytes(pcap(packets))
    running = daemon(receiving({"pcap_client": local(port)}))
    tcpdump = processes.start("tcpdump", "-r", "in.pcap", "-w", "-", stdout=subprocess.PIPE)
    processes.start("socat", "-u", "-", f"TCP-LISTEN:{port},bind=127.0.0.1,reuseaddr", stdin=tcpdump.stdout)
    until(lambda: running.status()["received"] == 3000)
    running.stop()
    assert read(OUT) == packets


ONE = pcap(numbered(1))


@pytest.mark.parametrize(
    "sent, reason, whole",
    [
        (b"GET / HTTP/1.0\r\n\r\n", "not an uncompressed pcap or pcapng stream", 0),
        (gzip.compress(ONE), "not an uncompressed pcap or pcapng stream", 0),
        (b"\xd4rubbish and more rubbish", "not a pcap or pcapng capture", 0),
        (ONE + struct.pack("<4I", 0, 0, 2**31, 2**31), "past the limit of 262144", 1),
        (pcapng(numbered(1)) + struct.pack("<3I", 6, 2**31, 0), "damaged after 1 whole packets", 1),
        (pcap(numbered(1), link=147), "link type", 0),
    ],
    ids=["http", "gzip", "magic", "length", "block", "link"],
)
def test_a_sender_of_rubbish_is_disconnected_with_a_reason_and_others_go_on(daemon, sent, reason, whole):
    port = free_port()
    running = daemon(receiving({"pcap_server": local(port)}))
    with socket.create_connection(("127.0.0.1", port)) as good, socket.create_connection(good.getpeername(), 30) as bad:
        bad.sendall(sent)
        assert bad.recv(1) == b"" and reason in running.log
        good.sendall(ONE)
        until(lambda: running.status()["received"] == whole + 1)
    assert running.stop()["sent"] == whole + 1 == len(tshark(OUT, "frame.number"))


def test_a_client_that_talks_to_an_output_is_disconnected(daemon):
    port = free_port()
    running = daemon(serving(port, Mirror().settings))
    sensor = Sensor(port)
    sensor.socket.sendall(b"?")
    assert sensor.packets() == [] and "it sent something, but this port is an output" in running.log


@pytest.mark.parametrize("listen", [":57012", "0.0.0.0:57012"])
def test_only_allowed_addresses_may_connect(daemon, namespace, listen):
    config = serving(0, {"udp": ":4789"})
    config["ports"]["out"] = {"pcap_server": listen}
    assert 'needs "allow"' in ringpipe("check", "-c", write_config(config), status=2).stderr
    config["ports"]["out"]["allow"] = ["127.0.0.8/30", "2001:db8::/32"]
    with namespace():
        running = daemon(config)
        for source, header in ("127.0.0.12", 0), ("127.0.0.9", 24):
            with socket.create_connection(("127.0.0.1", 57012), 30, (source, 0)) as client:
                assert len(client.recv(24)) == header
    assert 'refused 127.0.0.12: it is not in "allow"' in running.log


@pytest.mark.parametrize(
    "port, rules, message",
    [
        ({"pcap_client": "zeek:57012"}, {"forward": "x"}, "names are not looked up"),
        ({"pcap_client": ":57012"}, {"forward": "x"}, "an address and a port"),
        ({"pcap_server": "127.0.0.1:1"}, {"from": "x", "forward": "x"}, "goes one way"),
        ({"pcap_server": "127.0.0.1:1", "probe": {"unix": "s"}}, {"from": "x", "drop": True}, "only an output"),
        ({"discard": True, "probe": {"every": "1s"}}, {"forward": "x"}, "exactly one of tcp, http and unix"),
        ({"discard": True, "probe": {"http": "https://192.0.2.1/"}}, {"forward": "x"}, "there is no TLS"),
        ({"udp": ":4789"}, {"forward": "x"}, "cannot send"),
    ],
)
def test_a_socket_port_that_cannot_work_is_refused(port, rules, message):
    config = {"ports": {"in": {"generate": None}, "x": port}, "rules": rules}
    assert message in ringpipe("check", "-c", write_config(config), status=2).stderr


def test_no_record_is_longer_than_arkime_and_zeek_take(daemon, namespace):
    host, data = namespace(), os.urandom(65_495)
    sliced = {"from": "mirror", "match": {"src_port": 2}, "apply": {"slice": 65540}, "forward": "out"}
    config = serving(57012, {"interface": "lo"})
    config["rules"] = [sliced, {"match": {"dst_port": 31000}, "forward": "out"}]
    with host:
        running, sensor = daemon(config), Sensor(57012)
    state_becomes(running, "out", "up")
    longest, datagram = frame(payload=data[:-2]), frame(sport=2, payload=data + bytes(12))
    host.offloading_wire("lo").send(offloaded(frame(payload=data, tcp=True)))
    host.wire("lo").send([frame(payload=data), longest, datagram])
    until(lambda: running.port("out")["sent"] == 4)
    assert running.stop()["dropped"]["too_big"] == 1
    *segments, whole, truncated = packets = sensor.packets()
    assert max(len(packet.data) for packet in packets) == struct.unpack_from("<I", sensor.data, 16)[0] == 65535
    assert b"".join(packet.data[54:] for packet in segments) == data and whole.data == longest
    assert truncated[1:] == (datagram[:65535], len(datagram))
    OUT.write_bytes(pcap(segments))
    assert faults(OUT) == set()
