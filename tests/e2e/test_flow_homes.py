"""With several queues and lcores, a flow stays on the lcore that sees it first, and is still one flow."""
import pathlib

import pytest

from flows import Connection, records
from harness import job
from packets import frame, in_vxlan, pcap, timed
from wrappers import fragments

FLOWS = 600


def through_two_queues(queues, capacity=1_000_000, flows=FLOWS):
    """Returns how many packets each parse stage got."""
    for number, frames in enumerate(queues):
        pathlib.Path(f"{number}.pcap").write_bytes(pcap(timed(frames)))
    config = {
        "ports": {"in": {"vdev": "net_pcap0,rx_pcap=0.pcap,rx_pcap=1.pcap", "queues": 2}, "out": {"discard": True}},
        "rules": {"from": "in", "forward": "out"},
        "flows": {"log": "flows.jsonl", "capacity": capacity},
        "lcores": [{"stages": ["rx", "parse", "tx"]}] * 2,
        "rings": {"when_full": "wait"},
    }
    summary = job(config, "--duration", 1)
    assert summary["sent"] == sum(map(len, queues)) and summary["flows"]["created"] == len(records()) == flows
    return [ring["enqueued"] for ring in summary["rings"][:2]]


def test_flows_that_the_device_has_spread_stay_on_their_lcores():
    queues = [Connection(n).up() for n in range(100)] * 30, [Connection(n).up() for n in range(100, FLOWS)] * 6
    assert through_two_queues([queues[0] * 2, queues[1]]) == [6000, 3000]


def test_a_flow_whose_directions_come_through_different_queues_is_one_flow():
    through_two_queues([[way(Connection(n)) for n in range(FLOWS)] * 5 for way in (Connection.up, Connection.down)])
    assert all(record["src_packets"] == record["dst_packets"] == 5 for record in records())


@pytest.mark.parametrize("order", [1, -1])
def test_a_datagram_whose_fragments_come_through_different_queues_is_one_flow(order):
    datagrams = (list(fragments(frame(sport=n + 1, payload=bytes(30)), 24, n + 1)) for n in range(200))
    through_two_queues(list(zip(*datagrams))[::order], flows=200)
    assert all(record["src_packets"] == 2 and record["src_port"] for record in records())


@pytest.mark.parametrize("wrap, capacity", [(in_vxlan, 1_000_000), (bytes, 800)])
def test_one_queue_with_a_tunnel_or_nearly_all_flows_does_not_overload_its_lcore(wrap, capacity):
    frames = [wrap(Connection(n).up()) for n in range(FLOWS)]
    assert min(through_two_queues([frames[1:], frames[:1]], capacity)) > FLOWS / 3
