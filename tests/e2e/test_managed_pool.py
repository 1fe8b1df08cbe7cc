"""A pool of sensors that a program scales by rewriting the configuration."""
import pathlib

import pytest

from flows import Connection
from harness import ringpipe, until, write_config
from packets import read
from sensors import Mirror, client_of


def pool(mirror, sensors, draining=()):
    ports = {name: {"write": f"{name}.pcap", "drain": name in draining} for name in sensors}
    return {"ports": {"mirror": mirror.settings} | ports, "flows": {}, "rules": {"apply": "decap", "balance": sensors}}


def reload(running, config):
    running.configure(config)
    running.command("reload")


def test_a_port_that_is_set_to_drain_keeps_its_flows_and_gets_no_new_ones(daemon):
    mirror, old, new, newest = Mirror(), *([Connection(n) for n in range(at, at + 40)] for at in (0, 40, 80))
    running = daemon(pool(mirror, ["a", "b"]))
    mirror.send(running, [data for it in old for data in it.handshake()])
    reload(running, pool(mirror, ["a", "b"], draining=["b"]))
    assert running.port("b")["draining"] and running.port("b")["state"] == "draining"
    assert "drain: true" in running.command("drain", "--undo", "b", status=2).stderr
    mirror.send(running, [it.up() for it in old] + [data for it in new for data in it.handshake()])
    reload(running, pool(mirror, ["a", "b"]))
    mirror.send(running, [data for it in newest for data in it.handshake()])
    running.stop()
    at_a, at_b = ({client_of(packet.data) for packet in read(pathlib.Path(f"{name}.pcap"))} for name in "ab")
    assert len(at_a) + len(at_b) == 120
    assert [any(it.ends[0] in at_b for it in some) for some in (old, new, newest)] == [True, False, True]


def test_a_pool_scales_to_zero_and_back(daemon):
    mirror = Mirror()
    running = daemon(pool(mirror, []))
    for sensors in ["a"], [], ["b"]:
        mirror.send(running, Connection().handshake())
        reload(running, pool(mirror, sensors))
    mirror.send(running, [Connection().up()])
    assert running.stop()["dropped"] == {"no_sensor": 6} and "balances over no ports" in running.log
    assert [len(read(pathlib.Path(f"{name}.pcap"))) for name in "ab"] == [3, 1]


@pytest.mark.parametrize("change, cause", [({"rules": {"forward": "a"}}, '"balance"'), ({"flows": None}, "flows")])
def test_a_port_that_cannot_drain_is_refused(change, cause):
    config = {key: value for key, value in (pool(Mirror(), ["a"], ["a"]) | change).items() if value is not None}
    assert cause in ringpipe("check", "-c", write_config(config), status=2).stderr


@pytest.mark.parametrize("setting, wanted", [({}, "0x1000/0xffffff80"), ({"firewall_mark": "0x70000"}, "0x70000")])
def test_what_it_sends_has_the_mark_for_routing_to_go_by(daemon, namespace, setting, wanted):
    host, sensor = namespace(), namespace()
    host.connect("eth0", sensor)
    host.address_towards_nobody()
    for words in "route add default via 192.0.2.2 table 7", f"rule add fwmark {wanted} table 7":
        host.ip(words)
    ports = {"in": {"generate": {"rate": 100}}, "all": {"interface": "any"}, "far": {"remote": "198.51.100.1:4789"}}
    wire = sensor.wire()
    with host:
        daemon({"ports": ports, "rules": [{"from": "in", "forward": "far"}, {"drop": True}]} | setting)
    until(lambda: any(data[30:34] == bytes([198, 51, 100, 1]) for data in wire.frames()))
