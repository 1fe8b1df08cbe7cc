"""`reassemble: true` joins tunnels' fragments, leaves others alone, and loses none."""
import pathlib
import random

import pytest

from harness import faults, job
from packets import Packet, frame, pcap, read, timed
from wrappers import erspan, fragments, vxlan

OUT = pathlib.Path("out.pcap")
FULL = [frame(sport=40000 + number, payload=bytes([number]) * 1460, tcp=True) for number in range(50)]


def run(packets, apply=("decap",), **settings):
    pathlib.Path("in.pcap").write_bytes(pcap(packets))
    ports = {"in": {"read": "in.pcap"}, "out": {"write": str(OUT)}}
    summary = job({"ports": ports, "reassemble": True, "rules": {"apply": list(apply), "forward": "out"}} | settings)
    return [p.data for p in read(OUT)], summary


@pytest.mark.parametrize("size", [1480, 256])
@pytest.mark.parametrize(
    "wrap",
    [vxlan, erspan, lambda data: vxlan(data, src="2001:db8::1", dst="2001:db8::2")],
    ids=["vxlan", "erspan", "IPv6"],
)
def test_a_tunnels_fragments_are_joined_in_any_order(wrap, size):
    pieces = [piece for id, data in enumerate(FULL) for piece in fragments(wrap(data), size, id)]
    random.Random(1).shuffle(pieces)
    frames, summary = run(timed(pieces))
    assert sorted(frames) == sorted(FULL)
    assert summary["dropped"] == {"reassembled": len(pieces) - len(FULL)}
    assert summary["reassembly"] == {"joined": len(pieces)}
    run(timed(pieces), apply=())
    assert len(read(OUT)) == len(FULL) and not faults(OUT)


def test_fragments_are_joined_across_lcores():
    pieces = [piece for id, data in enumerate(FULL) for piece in fragments(vxlan(data, sport=50000 + id), 512, id)]
    lcores = [{"stages": ["rx", "tx"]}, {"stages": "parse"}, {"stages": "parse"}]
    assert sorted(run(timed(pieces), lcores=lcores)[0]) == sorted(FULL)


def test_fragments_of_ordinary_traffic_pass_as_they_are():
    pieces = [piece for id, data in enumerate(FULL) for piece in fragments(data, 512, id)]
    assert run(timed(pieces))[0] == pieces
    frames, summary = run(timed(pieces[::-1]))
    assert sorted(frames) == sorted(pieces) and summary["reassembly"] == {}


def test_pieces_that_time_out_go_on_unchanged():
    first, last = fragments(vxlan(FULL[0]), 1480, 1)
    frames, summary = run(timed([first, frame(), last], gap=200_000_000))
    assert frames == [first, frame(), last] and summary["reassembly"] == {"timeout": 2}


def test_pieces_that_overlap_go_on_unchanged():
    whole = vxlan(FULL[0])
    pieces = [next(fragments(whole, 1024, 1)), *list(fragments(whole, 512, 1))[1:]]
    frames, summary = run(timed(pieces))
    assert sorted(frames) == sorted(pieces) and summary["reassembly"] == {"overlap": len(pieces)}


def test_a_full_table_lets_pieces_go_and_later_ones_are_still_joined():
    orphans = [next(fragments(vxlan(FULL[0]), 1480, id)) for id in range(5000)]
    frames, summary = run(timed([*orphans, *fragments(vxlan(FULL[1]), 1480, 6000)], gap=1))
    assert sorted(frames) == sorted([*orphans, FULL[1]])
    counts = summary["reassembly"]
    assert counts["joined"] == 2 and counts["table_full"] > 3000 and counts["table_full"] + counts["timeout"] == 5000


def test_damaged_and_cut_fragments_never_unbalance_the_books():
    noise, packets = random.Random(3), []
    for number in range(3000):
        wrapped = noise.choice([vxlan(FULL[0]), vxlan(FULL[0], src="::1", dst="::2"), FULL[0]])
        for piece in map(bytearray, fragments(wrapped, noise.choice([8, 256, 1480]), number % 50)):
            if noise.random() < 0.1:
                piece[noise.randrange(14, min(len(piece), 62))] = noise.randrange(256)
            kept = noise.choice([len(piece)] * 30 + [40])
            packets.append(Packet(number * 10**6, bytes(piece[:kept]), len(piece)))
            if len(packets) % 7 == 0:
                break
    _, summary = run(packets)
    assert summary["received"] == len(packets) and set(summary["dropped"]) == {"reassembled"}
