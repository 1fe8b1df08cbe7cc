"""Traffic to and from sensors is never mirrored to them, unless an input is meant to receive it."""
import pathlib
import socket

import pytest

from harness import explain, job, until, write_config
from network import inline_hosts
from packets import frame, in_vxlan, pcap, timed
from sensors import Sensor, state_becomes
from wrappers import fragments

FAR = {"remote": "192.0.2.8:4789", "vni": 7}
TAP, HOST = {"interface": "eth0"}, {"interface": "eth0", "outgoing": True}
TO_SENSOR = in_vxlan(frame(), src="192.0.2.1", dst="192.0.2.8")
TO_OTHER = in_vxlan(frame(), src="192.0.2.1", dst="192.0.2.9")


def say_hello(host, address, count=1, size=5):
    with host, socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for number in range(count):
            sender.sendto(b"hello".ljust(size), (address, 2000 + number))


def own_mirrors(running):
    return running.status()["dropped"].get("own_mirror", 0)


@pytest.mark.parametrize(
    "output",
    [
        {"pcap_server": "127.0.0.1:57012"},
        {"pcap_server": ":57012", "allow": "127.0.0.0/8"},
        {"pcap_client": "127.0.0.1:57012"},
    ],
    ids=["server", "wildcard", "client"],
)
def test_the_acks_of_a_stream_and_its_probe_are_not_mirrored_but_other_clients_are(daemon, namespace, output):
    with namespace(), socket.create_server(("127.0.0.1", 9000), backlog=4096):
        ports = {"in": {"interface": "any"}, "out": output | {"probe": {"tcp": "127.0.0.1:9000", "every": "50ms"}}}
        ports["refused"] = {"discard": True, "probe": {"tcp": "[::1]:9001", "every": "50ms"}}
        server = socket.create_server(("127.0.0.1", 57012)) if "pcap_client" in output else None
        running = daemon({"ports": ports, "rules": {"forward": "out"}})
        sensor = Sensor(server.accept()[0] if server else 57012)
        state_becomes(running, "out", "up")
        with socket.create_connection(("127.0.0.1", 9000), source_address=("127.0.0.1", 2000)):
            before = own_mirrors(running)
            until(lambda: own_mirrors(running) > before + 20)
            running.stop()
    # A server on every address learns which it has only when it accepts, after the handshake.
    mirrored = [packet.data[34:38].hex() for packet in sensor.packets()]
    assert mirrored[-3:] == ["07d02328", "232807d0", "07d02328"] and len(mirrored) <= (6 if "allow" in output else 3)


@pytest.mark.parametrize("far", ["127.0.0.1:4789", "[::1]:4789", "127.0.0.1:19555"])
def test_icmp_errors_for_a_remote_that_a_reload_adds_are_not_mirrored_and_make_no_flow(daemon, namespace, far):
    host, ports = namespace(), {"in": {"interface": "any"}}
    with host:
        running = daemon({"ports": ports, "rules": {"from": "in", "drop": True}, "flows": None})
    running.configure({"ports": ports | {"out": {"remote": far}}, "rules": {"forward": "out"}, "flows": None})
    running.command("reload")
    say_hello(host, "127.0.0.1")
    until(lambda: own_mirrors(running) == 2)
    summary = running.stop()
    assert (summary["received"], summary["sent"], summary["flows"]["created"]) == (4, 2, 1)


@pytest.mark.parametrize("prefix, port", [("192.0.2.", 4789), ("2001:db8::", 4789), ("192.0.2.", 19555)])
def test_two_nodes_with_different_sensors_do_not_mirror_each_others_fragments(daemon, namespace, prefix, port):
    hosts = [namespace(ipv6=":" in prefix) for _ in range(2)]
    hosts[0].connect("eth0", hosts[1])
    nodes = []
    for number, host in enumerate(hosts, 1):
        host.ip(f"address add {prefix}{number}/{64 if ':' in prefix else 24} dev eth0")
    hosts[0].run("ping", "-c", 1, "-w", 10, f"{prefix}2")
    for number, host in enumerate(hosts, 1):
        other = f"[{prefix}{3 - number}]" if ":" in prefix else f"{prefix}{3 - number}"
        ports = {"in": HOST, "far": {"remote": f"{other}:{port}", "vni": 7}}
        rules = {"from": "in", "match": {"proto": "udp"}, "apply": "decap", "forward": "far"}
        with host:
            nodes.append(daemon({"ports": ports, "rules": rules}, name=f"node{number}"))
    say_hello(hosts[0], f"{prefix}2", count=20, size=1440)
    until(lambda: all(own_mirrors(node) >= 40 for node in nodes))
    assert [node.stop()["sent"] for node in nodes] == [20, 20]


def test_an_inline_link_carries_the_sensors_traffic_and_does_not_copy_it(daemon, namespace):
    middle, left, right = inline_hosts(namespace, ipv6=False)
    ports = {name: {"interface": name} for name in ("left", "right")} | {"far": {"remote": "127.0.0.1:4789", "vni": 7}}
    rules = [{"from": "left", "forward": ["right", "far"]}, {"from": "right", "forward": "left"}]
    with middle:
        running = daemon({"ports": ports, "rules": rules})
    frames, wire = [frame(), in_vxlan(frame(), dst="127.0.0.1"), frame(sport=1)], right.wire()
    left.wire().send(frames)
    until(lambda: wire.frames() == frames)
    summary = running.stop()
    assert summary["ports"]["far"]["sent"] == 2 and summary["dropped"] == {"own_mirror": 1}


def fates(source, frames, rules=None, **ports):
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    ports = {"in": source} | (ports or {"far": FAR})
    config = write_config({"ports": ports, "rules": rules or {"from": "in", "forward": "far"}})
    return [" ".join(packet["outputs"] + packet["dropped"]) for packet in explain("in.pcap", "-c", config)]


def test_a_tap_drops_only_what_is_addressed_to_or_from_its_own_pool():
    from_sensor = in_vxlan(frame(), src="192.0.2.8", dst="192.0.2.9")
    overlay = in_vxlan(frame(), vni=8, dst="192.0.2.8")
    assert fates(TAP, [TO_SENSOR, from_sensor, TO_OTHER, overlay]) == ["own_mirror", "own_mirror", "far", "far"]


def test_a_host_drops_the_pools_vni_also_inside_an_overlay_and_in_reordered_fragments():
    frames = [TO_OTHER, in_vxlan(TO_OTHER, vni=1), *list(fragments(in_vxlan(frame(payload=bytes(300))), 200, 1))[::-1]]
    assert fates(HOST, [*frames, in_vxlan(frame(), vni=1)]) == ["own_mirror"] * 4 + ["far"]


def test_the_vxlan_actions_pool_is_known_too():
    wrap = {"vxlan": {"vni": 7, "src": "192.0.2.1", "dst": ["192.0.2.7", "192.0.2.8"]}}
    rules = {"from": "in", "apply": wrap, "forward": "in"}
    assert fates(TAP, [TO_SENSOR, TO_OTHER], rules, unused={"discard": True}) == ["own_mirror", "in"]


def test_one_direction_of_an_inline_link_loses_only_its_mirrored_copies():
    wrap = {"vxlan": {"vni": 7, "src": "192.0.2.1", "dst": "192.0.2.8"}}
    rules = [{"from": "in", "apply": wrap, "forward": "uplink", "continue": True}, {"forward": ["right", "far"]}]
    ports = {"right": {"interface": "eth1"}, "uplink": {"interface": "eth2"}, "far": FAR}
    assert fates(TAP, [TO_SENSOR, frame()], rules, **ports) == ["right own_mirror own_mirror", "right uplink far"]


def test_an_input_that_is_meant_to_receive_the_pools_traffic_gets_it():
    both = [TO_SENSOR, TO_OTHER]
    assert fates({"udp": ":4789"}, both) == ["far", "far"]
    assert fates(HOST, both, {"from": "in", "match": {"vni": 7}, "forward": "far"}) == ["own_mirror", "far"]
    rules = [{"from": "in", "match": {"vni": 7}, "forward": "local"}, {"forward": "far"}]
    assert fates(HOST, both, rules, far=FAR, local={"discard": True}) == ["local", "local"]
    wrap = {"vxlan": {"vni": 7, "src": "192.0.2.1", "dst": "192.0.2.8"}}
    ports = {"in": {"read": "in.pcap"}, "out": {"write": "out.pcap"}}
    assert job({"ports": ports, "rules": {"apply": wrap, "forward": "out"}})["sent"] == 2
