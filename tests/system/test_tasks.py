"""Follows the manual's task pages as they stand, and counts what a real Suricata and the reader get."""
import collections
import json
import pathlib
import re
import socket
import struct

import pytest

from harness import ringpipe, tshark, until
from packets import read
from suricata import events_in
from task_pages import ALERTS, CLOUD_MIRROR, TAP, Reader
from web_traffic import Visit


@pytest.fixture
def outside(namespace):
    return namespace()


@pytest.fixture
def reader(suricata_on_path, namespace, outside, processes):
    host = namespace()
    host.connect("eth1", outside, mtu=9001)
    return Reader(host, processes)


@pytest.fixture
def visits():
    return [Visit(number) for number in range(1, 21)]


def status():
    return json.loads(ringpipe("status", "--json", "--socket", "ringpipe.sock").stdout)


def await_ports():
    until(lambda: {port["state"] for port in status()["ports"].values()} == {"up"})


def alerted(*folders):
    events = (event for folder in folders for event in events_in(folder))
    return collections.Counter(event["src_ip"] for event in events if event["event_type"] == "alert")


def expect_one_alert_each(visits, *folders):
    until(lambda: alerted(*folders).total() >= len(visits))
    assert alerted(*folders) == {visit.client: 1 for visit in visits}


def expect_each_packet_sent_once(visits):
    """Every packet arrives twice."""
    packets = sum(visit.packets for visit in visits)
    until(lambda: status()["dropped"].get("duplicate") == packets and status()["sent"] == packets)


def test_a_tap_feeds_two_suricatas_which_raise_each_alert_once(reader, outside, visits):
    start, check = TAP.steps
    reader.start(TAP.config, start)
    await_ports()
    outside.wire().send(frame for visit in visits for frame in visit.whole())

    expect_one_alert_each(visits, "log1", "log2")
    assert alerted("log1") and alerted("log2")
    expect_each_packet_sent_once(visits)
    shown = reader.run(check)
    assert shown.count("] evil [") == len(visits) and "duplicate" in shown


def vxlan(vni):
    return struct.pack("!II", 8 << 24, vni << 8)


def geneve(vni):
    return struct.pack("!II", 0x6558, vni << 8)


@pytest.mark.parametrize("port, header", [(4789, vxlan), (6081, geneve)], ids=["vxlan", "geneve"])
def test_a_cloud_mirror_of_both_ends_raises_each_alert_once(port, header, reader, outside, visits):
    start, check = CLOUD_MIRROR.steps
    assert f'":{port}"' in CLOUD_MIRROR.text
    reader.host.ip("address add 192.0.2.1/24 dev eth1")
    outside.ip("address add 192.0.2.2/24 dev eth0")
    reader.host.ip("link set eth1 address 02:00:00:00:00:01")
    outside.ip("neighbour add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth0")
    reader.start(CLOUD_MIRROR.config.replace(":4789", f":{port}"), start)
    await_ports()
    with outside, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as mirror:
        for visit in visits:
            # A packet's two copies come from the sessions of its two ends, without a trunk's VLAN tag.
            for number, frame in enumerate(visit.whole()):
                mirror.sendto(header(100 + number % 2) + frame[:12] + frame[16:], ("192.0.2.1", port))

    expect_one_alert_each(visits, "log/suricata")
    expect_each_packet_sent_once(visits)
    shown = reader.run(check)
    assert shown.count("] evil [") == len(visits) and "duplicate" in shown and "192.0.2.2" not in shown
    assert all(shown.count(f"{visit.client}:40000") == 2 for visit in visits)  # as a flow, and as an alert


def packets_recorded():
    listed = ringpipe("recall", "history", "--list", "--json", status=None).stdout
    return sum(json.loads(line)["packets"] for line in listed.splitlines())


def frames_in(path):
    return [packet.data for packet in read(pathlib.Path(path))]


def test_each_alert_gets_a_capture_of_its_whole_connection_and_a_host_its_packets(reader, outside, visits):
    start, save, look = ALERTS.steps
    reader.start(ALERTS.config, start)
    await_ports()
    sent = {visit.client: visit.whole(reply_size=5000) for visit in visits}
    harmless = Visit(99)
    outside.wire().send(frame for frames in (harmless.opening(), *sent.values()) for frame in frames)
    expect_one_alert_each(visits, "log/suricata")
    until(lambda: packets_recorded() == 2 * sum(visit.packets for visit in (harmless, *visits)))

    saved = reader.run(save).split()
    assert sorted(map(frames_in, saved)) == sorted(sent.values())
    assert "evil" in str(tshark(saved[0], "frame.comment"))

    host = re.search(r"--host (\S+)", look)[1]
    assert re.findall(r"10\.1\.0\.\d+", reader.run(look)) == [host]
    assert frames_in("host.pcapng") == sent[host]
