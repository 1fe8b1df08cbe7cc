"""What `dedup` takes for a copy."""
import pathlib

import pytest

from harness import job
from packets import checksum, frame, pcap, timed
from wrappers import OF_FRAMES, erspan, fragments

ARP = bytes.fromhex("ffffffffffff 020000000001 0806 0001080006040001 020000000001 0a000001 000000000000 0a000002")
BPDU = bytes.fromhex("0180c2000000 020000000001 0026 424203") + bytes(range(35))
UNKNOWN = bytes.fromhex("ffffffffffff 020000000001 88b5") + b"hello"


def marked(data, traffic_class):
    if data[12] == 0x86:
        return data[:14] + (6 << 12 | traffic_class << 4).to_bytes(2, "big") + data[16:]
    header = data[14:15] + bytes([traffic_class]) + data[16:24]
    return data[:14] + header + checksum(header + data[26:34]).to_bytes(2, "big") + data[26:]


def duplicates(frames, before=(), layout=None, **settings):
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    ports = {"in": {"read": "in.pcap"}, "out": {"discard": True}}
    rules = {"apply": [*before, {"dedup": settings}], "forward": "out"}
    summary = job({"ports": ports, "rules": rules} | (layout or {}))
    return summary["dropped"].get("duplicate", 0)


@pytest.mark.parametrize("data, padding", [(ARP, b"\0"), (ARP, b"junk"), (BPDU, b"junk"), (UNKNOWN, b"\0")])
def test_without_ip_padding_may_differ_but_not_the_station(data, padding):
    assert duplicates([data, (data + padding * 60)[:60]]) == 1
    assert duplicates([data, data[:11] + b"\x09" + data[12:], b"\x02" + data[1:]]) == 0


@pytest.mark.parametrize("data", [frame(), frame("::1", "::2")], ids=["IPv4", "IPv6"])
@pytest.mark.parametrize("ignore, copies", [([], 0), (["dscp"], 2), (["ecn"], 2), (["dscp", "ecn"], 3)])
def test_ignored_marks_may_differ(data, ignore, copies):
    assert duplicates([marked(data, marks) for marks in (0, 0xB8, 0x03, 0xBB)], ignore=ignore) == copies
    assert duplicates([marked(data, 0), marked(data, 0xFC)], ignore=ignore) == ("dscp" in ignore)


def test_per_vlan_keeps_tenants_apart():
    frames = [frame(tags=[(0x8100, id)]) for id in (10, 20, 10 | 0xE000)]
    assert duplicates(frames) == 2
    assert duplicates(frames, per_vlan=True) == duplicates(frames, ["strip_vlan"], per_vlan=True) == 1
    assert duplicates([erspan(frame(), vlan=id) for id in (10, 20, 10)], ["decap"], per_vlan=True) == 1


def test_a_frame_whose_lengths_contradict_each_other_is_still_compared():
    empty_pppoe = ARP[:12] + bytes.fromhex("8864 1100 0001 0000 21") + bytes([0x11] * 30)
    short_ip = frame()[:16] + b"\0\4" + frame()[18:]
    assert duplicates([empty_pppoe, short_ip] * 2) == 2


@pytest.mark.parametrize("parse_stages", [1, 3])
def test_copies_meet_however_they_came_and_whichever_lcore_has_them(parse_stages):
    originals = [ARP[:11] + bytes([host]) + ARP[12:] for host in range(8)]
    for host in range(8):
        originals += [frame(f"10.0.{host}.1"), frame(f"2001:db8::{host}", "::2", tcp=True)]
        originals += fragments(frame(f"10.1.{host}.1", payload=bytes(range(200))), 80, host)
    copies = [wrap(data) for wrap in OF_FRAMES.values() for data in originals]
    for number, data in enumerate(originals):
        copies += fragments(erspan(data + bytes(40)), 104, number) if data[12:14] != ARP[12:14] else [data]
    lcores = [{"stages": "rx"}, *[{"stages": "parse"}] * parse_stages, {"stages": "tx"}]
    layout = {"lcores": lcores, "dispatch": "hash", "reassemble": True}
    assert duplicates(originals + copies, ["decap"], layout) == (len(OF_FRAMES) + 1) * len(originals)
