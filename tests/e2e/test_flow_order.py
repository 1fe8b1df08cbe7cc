"""No reply overtakes its request, however a flow's packets come in."""
import pathlib
import signal
import time

import pytest

from flows import Connection, records
from harness import ringpipe, until, write_config
from network import INLINE
from packets import in_vxlan, read

HANDSHAKES = 100_000
ALL = {"stages": ["rx", "parse", "tx"]}
SPLIT = [{"stages": "rx"}, {"stages": "rx"}, {"stages": ["parse", "tx"]}, {"stages": ["parse", "tx"]}]
LAYOUTS = {
    "one port": (1, 1, False, {}),
    "two legs on one lcore": (2, 1, False, {"lcores": [ALL]}),
    "two legs on two lcores": (2, 1, False, {"lcores": [ALL, ALL], "flows": {"log": "flows.jsonl"}}),
    "queues and a tunnel": (1, 4, True, {"lcores": SPLIT}),
}


def with_client(template, number, at):
    """Its checksums are then wrong, which nothing here looks at."""
    return template[:at] + number.to_bytes(3, "big") + template[at + 3 :]


@pytest.mark.parametrize("legs, queues, tunnelled, settings", LAYOUTS.values(), ids=LAYOUTS)
def test_handshakes_reach_their_sensor_in_order(namespace, daemon, legs, queues, tunnelled, settings):
    host, source = namespace(), namespace()
    taps = [f"tap{leg}" for leg in range(legs)]
    for tap in taps:
        host.connect(tap, source, tap)
    ports = {tap: {"interface": tap, "queues": queues, "buffer": "64MiB"} for tap in taps}
    ports |= {name: {"write": f"{name}.pcap"} for name in "ab"}
    rules = {"from": taps, "apply": "decap", "balance": ["a", "b"]}
    with host:
        running = daemon({"ports": ports, "rules": rules, "rings": {"when_full": "wait"}} | settings)
    wires, steps = [source.wire(tap) for tap in taps], Connection().handshake()
    outer = [in_vxlan(steps[0], sport=port)[:50] for port in range(50000, 50007)]
    for number in range(HANDSHAKES):
        if number % 5000 in (1000, 3000):
            running.process.send_signal(signal.SIGSTOP if number % 5000 == 1000 else signal.SIGCONT)
        if number % 5000 > 4950:
            time.sleep(0.0005)  # so that the lcores are also woken for single packets
        for step, template in enumerate(steps):
            data = with_client(template, number, 31 if step == 1 else 27)
            wires[(number + step) % legs].socket.send(outer[(number + step) % 7] + data if tunnelled else data)
    until(lambda: running.status()["sent"] == 3 * HANDSHAKES)
    running.stop()
    for name in "ab":
        seen = {}
        for packet in read(pathlib.Path(f"{name}.pcap")):
            flags = packet.data[47]
            seen.setdefault(packet.data[31:34] if flags == 0x12 else packet.data[27:30], []).append(flags)
        assert len(seen) > HANDSHAKES / 3 and sum(flags != [0x02, 0x12, 0x10] for flags in seen.values()) == 0
    if "flows" in settings:
        found = records()
        assert len(found) == HANDSHAKES and {(r["src_packets"], r["dst_packets"]) for r in found} == {(2, 1)}


def test_inline_ports_are_not_merged_and_stay_on_their_lcores():
    plan = ringpipe("check", "-c", write_config(INLINE | {"lcores": [ALL, ALL]})).stdout
    assert b"dispatch: local" in plan
    plan = ringpipe("check", "-c", write_config(INLINE | {"lcores": [ALL, ALL], "flows": {}})).stdout
    assert b"dispatch: hash" in plan and b"parse0:" not in plan
