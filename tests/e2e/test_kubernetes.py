"""`ringpipe kubernetes` beside a daemon, with real veths and an API that misbehaves."""
import json
import pathlib
import time

import pytest

from api_server import BROKERS, PODS, SLICES, ApiServer, endpoint_slice, pod
from containers import Host, conversations_in, converse, whole
from harness import BINARY, get, ringpipe, until, write_config

TEMPLATE = {
    "ports": {"pods": {"interface": {"file": "interfaces.txt"}}, "out": {"write": "out.pcap"}, "sensors": {"vni": 7}},
    "names": {"file": "names.txt"},
    "flows": {"capacity": 1000, "log": "flows.json"},
    "rules": [{"forward": "out", "continue": True}, {"name": "sensors", "balance": {"ports": ["sensors"]}}],
    "metrics": {"listen": "127.0.0.1:0"},
    "control": {"socket": "daemon.sock"},
}


class Node:
    def __init__(self, namespace, daemon, processes):
        self.host, self.processes = Host(namespace), processes
        self.outside = self.host.add("outside", 200)
        write_config(TEMPLATE, "template.yaml")
        pathlib.Path("token").write_text("first\n")
        ringpipe("kubernetes", "-c", "template.yaml", "--folder", ".", "--prepare")
        with self.host.space:
            self.api = ApiServer()
            self.daemon = daemon(None, "run", "-c", "ringpipe.yaml")

    def start_sidecar(self, more="", api_up=1):
        flags = f"""-c template.yaml --folder . --socket daemon.sock --node node1 --namespace shop
            --selector mirror=true
            --sensors ids/suricata --brokers ringpipe/app=ringpipe --api http://127.0.0.1:{self.api.port} --account .
            --listen 127.0.0.1:9465 {more}"""
        with self.host.space, open("sidecar.log", "a") as log:
            self.sidecar = self.processes.start(BINARY, "kubernetes", *flags.split(), stderr=log)
        self.expect(f"api_up {api_up}", "applied 1")

    def expect(self, *samples):
        with self.host.space:
            lines = [f"\nringpipe_kubernetes_{sample}\n" for sample in samples]
            until(lambda: all(line in get("http://127.0.0.1:9465/metrics")[1] for line in lines))

    def expect_states(self, **wanted):
        def states():
            listed = self.daemon.ask({"command": "interfaces", "port": "pods"})["interfaces"]
            return {it["name"]: it["state"] for it in listed if it["name"] in wanted}

        until(lambda: states() == wanted)

    def run_pod(self, name, number, **settings):
        container = self.host.add(name, number)
        self.api.put(PODS, pod(name, container.address, **settings))
        return container


@pytest.fixture
def node(namespace, daemon, processes):
    made = Node(namespace, daemon, processes)
    yield made
    made.api.stop()


def test_new_pods_and_short_jobs_are_mirrored_from_their_first_syn_and_no_other_pod_is(node):
    idle = node.run_pod("idle", 1)
    node.start_sidecar()
    node.expect_states(idle="read", outside="refused")
    for name in "web", "job":
        node.api.put(PODS, pod(name))
    node.expect('pods{state="starting"} 2')
    web, job, other = map(node.host.add, ["web", "job", "other"], [2, 3, 4])
    ports = [converse(client, server, b"first") for client, server in [(web, node.outside), (job, idle), (job, web)]]
    converse(other, node.outside, b"secret")
    node.host.space.ip("link delete job")
    successor = node.host.add("successor", 3)
    converse(successor, other, b"secret")
    node.api.put(PODS, pod("web", web.address, age=1))
    node.api.put(PODS, pod("job", job.address, phase="Succeeded", age=1), "DELETED")
    node.expect_states(web="read", job="read", other="refused", successor="refused", outside="refused")
    node.daemon.stop()
    assert conversations_in("out.pcap") == dict.fromkeys(ports, whole(b"first"))
    flows = {it["src_port"]: it for it in map(json.loads, pathlib.Path("flows.json").read_text().splitlines())}
    assert [(flows[port]["src_name"], flows[port]["dst_name"]) for port in ports] == [
        ("shop/web", None),
        ("shop/job", "shop/idle"),
        ("shop/job", "shop/web"),
    ]
    assert (PODS, {"limit": "200", "labelSelector": "mirror=true"}) in node.api.requests


def test_it_outlives_expired_pages_and_watches_a_restarted_api_and_a_rotated_token(node):
    kept = [node.run_pod(name, number) for number, name in enumerate(["one", "two"], 1)]
    node.api.expires_a_page = True
    node.start_sidecar()
    node.expect_states(one="read", two="read")
    node.api.put_and_compact(PODS, pod("two", kept[1].address), "DELETED")
    node.expect_states(one="read", two="refused")

    node.api.stop()
    node.expect("api_up 0")
    newcomer = node.run_pod("three", 3)
    ports = [converse(client, node.outside, b"meanwhile") for client in (kept[0], newcomer)]
    time.sleep(3.5)
    node.expect_states(one="read", two="refused", three="held")
    node.api.token = "second"
    with node.host.space:
        node.api.start()
    until(lambda: "401: not now" in pathlib.Path("sidecar.log").read_text())
    pathlib.Path("token").write_text("second")
    node.expect("api_up 1")
    node.expect_states(one="read", three="read")

    node.sidecar.terminate()
    assert node.sidecar.wait(10) == 0
    node.start_sidecar()
    node.expect('pods{state="mirrored"} 2')
    node.daemon.stop()
    assert conversations_in("out.pcap") == dict.fromkeys(ports, whole(b"meanwhile"))


def test_a_namespace_that_has_been_deleted_stops_no_other_and_an_empty_pool_is_named(node):
    node.run_pod("web", 1)
    node.start_sidecar("--namespace deleted", api_up=0)
    node.expect_states(web="read", outside="refused")
    log = pathlib.Path("sidecar.log").read_text()
    assert '"deleted" with "mirror=true" in the API, so none is known yet' in log
    assert "the Service ids/suricata has no ready pod, or does not exist" in log


def test_sensors_join_drain_and_leave_and_a_refused_rule_does_not_stop_that(node):
    def sensors():
        ports = node.daemon.status()["ports"]
        return {name: port["draining"] for name, port in ports.items() if port["kind"] == "remote"}

    ready, starting = {"ready": True}, {"ready": False, "serving": False}
    terminating = {"ready": False, "serving": True, "terminating": True}
    node.api.put(SLICES, endpoint_slice({1: ready, 2: {}, 3: starting}))
    node.start_sidecar()
    assert sensors() == {"sensor1": False, "sensor2": False}
    write_config(TEMPLATE | {"idle": "spin"}, "template.yaml")
    node.expect("applied 0")
    node.api.put(SLICES, endpoint_slice({1: terminating, 3: ready}))
    until(lambda: sensors() == {"sensor1": True, "sensor3": False})
    assert "needs a restart" in pathlib.Path("sidecar.log").read_text()
    write_config(TEMPLATE | {"rules": {"name": "new", "balance": "sensors"}}, "template.yaml")
    node.api.put(SLICES, endpoint_slice({}))
    node.expect("applied 1", 'sensors{state="ready"} 0')
    until(lambda: sensors() == {} and list(node.daemon.status()["rules"]) == ["new"])


def test_what_cannot_be_mirrored_is_reported_and_an_older_pods_node_reads_a_shared_conversation(node):
    node.api.put(PODS, pod("agent", "192.0.2.1", hostNetwork=True))
    node.api.put(PODS, pod("macvlan", "10.9.0.77"))
    node.api.put(SLICES, endpoint_slice({1: {}}))
    sensor, local = node.run_pod("sensor1", 1), node.run_pod("local", 2, age=50)
    older, younger = node.run_pod("older", 3, node="node2", age=99), node.run_pod("younger", 4, node="node2")
    unserved = node.run_pod("unserved", 5, node="node3", age=99)
    node.api.put(BROKERS, pod("ringpipe", "192.0.2.2", node="node2"))
    node.start_sidecar()
    node.expect_states(local="read")
    ports = [converse(local, server, b"x") for server in (younger, unserved, older)]
    converse(sensor, node.outside, b"x")
    node.expect(
        'unmirrored_pod{workload="shop/agent",reason="host_network"} 1',
        'unmirrored_pod{workload="shop/macvlan",reason="no_veth"} 1',
        'pods{state="sensor"} 1',
    )
    log = pathlib.Path("sidecar.log").read_text()
    assert '"shop/agent" cannot be mirrored' in log and '"shop/macvlan" cannot be mirrored' in log
    node.daemon.stop()
    assert conversations_in("out.pcap") == dict.fromkeys(ports[:2], whole(b"x"))


@pytest.mark.parametrize(
    "template, flags, cause",
    [
        (TEMPLATE, [], "--node"),
        (TEMPLATE, ["--node", "n"], "--api"),
        (TEMPLATE, ["--node", "n", "--api", "http://127.0.0.1:1", "--sensors", "suricata"], "NAMESPACE/SERVICE"),
        ({"ports": {}, "rules": []}, ["--prepare"], "the port pods"),
        (TEMPLATE | {"rules": {"apply": "cutof", "balance": "sensors"}}, ["--prepare"], 'did you mean "cutoff"'),
    ],
)
def test_wrong_usage_is_refused_with_its_cause(template, flags, cause):
    done = ringpipe("kubernetes", "-c", write_config(template), "--folder", ".", *flags, status=2, env={})
    assert cause in done.stderr
