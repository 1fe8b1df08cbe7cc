"""The Helm chart and the kustomize base on a cluster of two nodes, counted at the sensors."""
import collections
import contextlib
import json
import os
import pathlib
import re
import shutil
import socket
import time

import pytest
import yaml

from cluster import API, PLUGINS, Cluster, Network, why_it_cannot_run
from containers import connect, conversations, converse, whole
from harness import ROOT, get, tool, until, write_config
from images import PODMAN, build_image
from packets import read

CHART = ROOT / "deploy/helm/ringpipe"
BUSYBOX, RINGPIPE = "localhost/busybox:test", "localhost/ringpipe:test"
VALUES = {
    "image": {"repository": "localhost/ringpipe", "tag": "test"},
    "mirror": {"namespaces": ["default"], "selectors": [{"mirror": True}]},
    "sensors": {"service": "sensor", "namespace": "default"},
    "rule": {"by": "flow"},
    "flows": {"capacity": 100_000, "log": "/var/lib/ringpipe/flows.json"},
    "recorder": {"enabled": True, "keep": {"free": None}},
}
pytestmark = pytest.mark.skipif(bool(why_it_cannot_run()), reason=str(why_it_cannot_run()))


def pod(name, node, command="exec sleep 9999", mirror=True, **spec):
    container = {"name": "it", "image": BUSYBOX, "command": ["/busybox", "sh", "-c", command]}
    spec |= {"containers": [container], "nodeName": f"node{node}", "restartPolicy": "Never"}
    metadata = {"name": name, "labels": {"mirror": str(mirror).lower(), "name": name}}
    spec["terminationGracePeriodSeconds"] = 0
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}


def service(name, selector, **port):
    spec = {"selector": selector, "ports": [port]}
    return {"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec}


def sensors():
    """Each writes what it gets to its node's disk, and goes on for a while after it is told to end."""
    ports = {"in": {"udp": ":4789"}, "out": {"write": "/out/${HOSTNAME}.pcap"}}
    config = {"ports": ports, "rules": {"apply": "decap", "forward": "out"}, "metrics": {"listen": ":9464"}}
    container = {
        "name": "sensor",
        "image": RINGPIPE,
        "args": ["run", "-c", "/config/sensor.yaml"],
        "securityContext": {"runAsUser": 0},
        "readinessProbe": {"httpGet": {"path": "/readyz", "port": 9464}, "periodSeconds": 1, "timeoutSeconds": 9},
        "lifecycle": {"preStop": {"exec": {"command": ["sleep", "20"]}}},
        "volumeMounts": [{"name": name, "mountPath": f"/{name}"} for name in ("config", "out")],
    }
    out = {"name": "out", "hostPath": {"path": "/var/lib/sensors", "type": "DirectoryOrCreate"}}
    labels, named = {"app": "sensor"}, {"metadata": {"name": "sensor"}}
    spec = {"containers": [container], "volumes": [out, {"name": "config", "configMap": {"name": "sensor"}}]}
    deployment = {"replicas": 2, "selector": {"matchLabels": labels}, "template": {"metadata": {"labels": labels}}}
    deployment["template"]["spec"] = spec
    return (
        {"apiVersion": "v1", "kind": "ConfigMap", "data": {"sensor.yaml": json.dumps(config)}} | named,
        {"apiVersion": "apps/v1", "kind": "Deployment", "spec": deployment} | named,
        service("sensor", labels, port=4789, protocol="UDP"),
    )


def save_images(debian, package):
    """The project's image has the package that the tests have built, in the place of its own build stage."""
    for folder, source in ("busybox", "/bin/busybox"), ("built/package", package):
        pathlib.Path(folder).mkdir(parents=True)
        shutil.copy(source, folder)
    entry = 'ENTRYPOINT ["/busybox", "sleep", "99999"]'
    tool("sh", "-c", f"tar -C busybox -c . | podman import --change '{entry}' - {BUSYBOX}")
    build_image(debian, RINGPIPE, f"--build-context=build={os.getcwd()}/built")
    for name, image in ("busybox.tar", BUSYBOX), ("ringpipe.tar", RINGPIPE):
        tool(*PODMAN, "save", "--output", name, image)


class Mirror(Cluster):
    def install(self, values):
        release = "ringpipe", CHART, "--namespace=ringpipe", "--create-namespace"
        self.client("helm", "upgrade", "--install", *release, "--values", write_config(values, "values.json"))
        self.kubectl("rollout", "status", "daemonset/ringpipe", "--namespace=ringpipe")

    def uninstall(self):
        self.client("helm", "uninstall", "ringpipe", "--namespace=ringpipe")
        until(lambda: not self.brokers(), 60)

    def node(self, node):
        return contextlib.closing(Network(self.first_pids[node], f"{API}{node}"))

    def fetch(self, node, url):
        with self.node(node) as network, network:
            return get(url)[1]

    def status(self, node):
        return json.loads(self.fetch(node, "http://127.0.0.1:9464/status"))

    def expect(self, sample, nodes=PLUGINS, patience=60):
        line = f"\nringpipe_kubernetes_{sample}\n"
        until(lambda: all(line in self.fetch(node, "http://127.0.0.1:9465/metrics") for node in nodes), patience)

    def brokers(self):
        return self.get("pods", "--namespace=ringpipe")["items"]

    def at_sensors(self):
        """For each connection's client port, what each sensor has got of it."""
        time.sleep(1)
        found = collections.defaultdict(dict)
        for capture in (path for node in PLUGINS for path in self.file_on(node, "sensors").glob("*.pcap")):
            for port, sides in conversations(packet.data for packet in read(capture)).items():
                found[port][capture.stem] = sides
        return found

    def labels(self, port):
        logs = (self.file_on(node, "ringpipe/flows.json").read_text() for node in PLUGINS)
        flows = (json.loads(line) for log in logs for line in log.splitlines())
        return {(flow["src_name"], flow["dst_name"]) for flow in flows if flow["src_port"] == port}


@pytest.fixture(scope="module")
def cluster(kubernetes_on_path, debian, package, tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("cluster")):
        save_images(debian, package)
        with Mirror("busybox.tar") as made:
            made.load("ringpipe.tar")
            names = {f"{kind}{node}": node for node in PLUGINS for kind in ("a", "b", "plain")}
            pods = (pod(name, node, mirror="plain" not in name) for name, node in names.items())
            made.apply(*sensors(), *pods, *(service(name, {"name": name}, port=7000) for name in names))
            made.pods = {name: made.enter_pod(name) for name in names}
            made.install(VALUES)
            made.expect('pods{state="mirrored"} 2')
            made.expect('sensors{state="ready"} 2')
            yield made


def test_every_conversation_of_a_watched_pod_reaches_one_sensor_whole_once_and_labelled(cluster):
    ends, text = cluster.pods | {"outside": cluster.lan}, os.urandom(60_000)
    paths = [(client, server) for client in ends for server in ends if client != server]
    ports = {path: converse(ends[path[0]], ends[path[1]], text) for path in paths}
    arrived = cluster.at_sensors()
    for path, port in ports.items():
        labels = tuple(f"default/{name}" if name[0] in "ab" else None for name in path)
        assert list(arrived[port].values()) == [whole(text)] * any(labels), path
        until(lambda: cluster.labels(port) == ({labels} if any(labels) else set()))
    assert len({name for found in arrived.values() for name in found}) == 2


def test_a_call_through_a_service_is_whole_as_each_watched_end_sees_it(cluster):
    for client, server in [("a1", "plain2"), ("plain1", "b2"), ("a1", "b2"), ("b2", "a1"), ("plain2", "plain1")]:
        address = cluster.get("service", server)["spec"]["clusterIP"]
        port = converse(cluster.pods[client], cluster.pods[server], b"through", address=address)
        cluster.at_sensors()
        views = collections.defaultdict(list)
        for capture in (path for node in PLUGINS for path in cluster.file_on(node, "sensors").glob("*.pcap")):
            for data in (packet.data for packet in read(capture)):
                views[socket.inet_aton(address) in (data[26:30], data[30:34]), capture].append(data)
        found = [(key[0], it[port]) for key, frames in views.items() if port in (it := conversations(frames))]
        assert all(sides == whole(b"through") for _, sides in found), (client, server)
        watched = ["plain" not in name for name in (client, server)]
        names_service = sorted(it for it, _ in found)
        # Between two watched pods, the server's view is left out if the client's node is to read the pair.
        allowed = [[False] * watched[1] + [True] * watched[0], *([[True]] if all(watched) else [])]
        assert names_service in allowed, (client, server)


def test_new_pods_and_short_jobs_are_mirrored_from_their_first_syn_and_their_neighbours_are_not(cluster):
    servers, jobs = {"outside": cluster.lan} | {name: cluster.pods[name] for name in ("a1", "a2")}, {}
    with contextlib.ExitStack() as stack:
        for name, server in servers.items():
            with server:
                listener = stack.enter_context(socket.create_server(("", 7001)))
            listener.settimeout(120)
            kinds = [(node, kind) for node in PLUGINS for kind in ("job", "lasting", "unwatched")]
            for node, kind in kinds:
                call = f"echo {kind}-{node}-{name} | nc {server.address} 7001"
                command = call + "; exec sleep 9999" * (kind == "lasting")
                cluster.apply(pod(f"{kind}-{node}-{name}", node, command, mirror=kind != "unwatched"))
            for _ in kinds:
                connection, (_, port) = listener.accept()
                with connection:
                    jobs[connection.recv(100)] = port
    until(lambda: all(cluster.labels(port) for said, port in jobs.items() if not said.startswith(b"unwatched")), 60)
    arrived = cluster.at_sensors()
    for said, port in jobs.items():
        is_watched, server = not said.startswith(b"unwatched"), said.decode().split("-")[2].strip()
        client = f"default/{said.decode().strip()}" if is_watched else None
        labels = client, f"default/{server}" if server[0] == "a" else None
        assert list(arrived[port].values()) == [[[1, said], [1, b""]]] * any(labels), said
        assert cluster.labels(port) == ({labels} if any(labels) else set()), said
    cluster.kubectl("delete", "pods", *(said.decode().strip() for said in jobs))


def test_the_pool_grows_and_shrinks_under_live_connections_and_splits_none(cluster):
    server, live = cluster.pods["plain2"], {}
    with contextlib.ExitStack() as stack:
        with server:
            listener = stack.enter_context(socket.create_server(("", 7002)))

        def connect_and_talk():
            for client in [cluster.pods["a1"], cluster.pods["b2"]] * 15:
                with client:
                    connection = stack.enter_context(connect(server.address, 7002))
                live[connection.getsockname()[1]] = [connection, stack.enter_context(listener.accept()[0]), b""]
            for entry in live.values():
                for sender, receiver in entry[:2], entry[1::-1]:
                    sender.sendall(b"more")
                    receiver.recv(4)
                entry[2] += b"more"

        connect_and_talk()
        for replicas in 4, 2:
            cluster.kubectl("scale", "deployment/sensor", f"--replicas={replicas}")
            cluster.expect(f'sensors{{state="ready"}} {replicas}')
            cluster.expect(f'sensors{{state="draining"}} {4 - replicas}')
            until(lambda: all(len(cluster.status(node)["ports"]) == 6 for node in PLUGINS))
            time.sleep(1)
            connect_and_talk()
        ports = cluster.status(1)["ports"]
    cluster.expect('sensors{state="draining"} 0')
    arrived = cluster.at_sensors()
    assert all(list(arrived[port].values()) == [whole(said)] for port, (_, _, said) in live.items())
    used = [{name for port in list(live)[first : first + 30] for name in arrived[port]} for first in (0, 30, 60)]
    assert list(map(len, used)) == [2, 4, 2] and not any(ports[name]["draining"] for name in used[2])


def test_nodes_that_disagree_about_the_pool_cause_no_loop(cluster):
    """The sensors get the label to be mirrored, and one node stops hearing of the API, so it misses a new sensor."""
    cluster.shell(2, "nft 'add table ip deaf; add chain ip deaf in {type filter hook input priority 0;}'")
    with cluster.node(2) as network:
        own = network.run("ss", "-Htnp", "dst", "10.96.0.1")
    for line in own.splitlines():
        cluster.shell(2, f"nft add rule ip deaf in tcp dport {line.split()[3].split(':')[1]} drop")
    cluster.kubectl("label", "pods", "--selector=app=sensor", "mirror=true")
    # To the first node, the second's own pod is then a sensor; to the second it is still a watched pod.
    cluster.kubectl("label", "pod", "b2", "app=sensor")
    cluster.expect('sensors{state="ready"} 3', [1])
    ports = [converse(cluster.pods["a1"], cluster.lan, b"x" * 1000) for _ in range(30)]
    time.sleep(2)
    sent = [cluster.status(node)["sent"] for node in PLUGINS]
    time.sleep(3)
    assert all(cluster.status(node)["sent"] - before < 20 for node, before in zip(PLUGINS, sent))
    assert cluster.status(2)["dropped"]["own_mirror"] > 0
    assert all(len(cluster.at_sensors()[port]) <= 1 for port in ports[:3])
    cluster.kubectl("label", "pods", "--selector=app=sensor", "mirror-")
    cluster.kubectl("label", "pod", "b2", "app-", "mirror=true")
    cluster.shell(2, "nft delete table ip deaf")
    cluster.expect('sensors{state="ready"} 2')
    cluster.expect('pods{state="mirrored"} 2')


def test_mirroring_goes_on_while_the_api_is_away_and_an_unmirrorable_pod_is_reported(cluster):
    cluster.kill_api()
    cluster.expect("api_up 0")
    port = converse(cluster.pods["a1"], cluster.pods["a2"], b"meanwhile")
    assert list(cluster.at_sensors()[port].values()) == [whole(b"meanwhile")]
    cluster.start_api()
    cluster.expect("api_up 1")
    cluster.apply(pod("agent", 1, hostNetwork=True))
    cluster.expect('unmirrored_pod{workload="default/agent",reason="host_network"} 1', [1])
    cluster.kubectl("delete", "pod", "agent")


def test_only_the_sidecar_has_a_token_and_it_may_only_list_and_watch(cluster):
    def inside(container, *command):
        place = "-n", "ringpipe", "daemonset/ringpipe", "-c", container
        return cluster.kubectl("exec", *place, "--", *command, check=False)

    assert [bool(inside(name, "ls", "/var/run/secrets")) for name in ("ringpipe", "kubernetes")] == [False, True]
    assert "CapPrm:\t0000000000000000" in inside("kubernetes", "cat", "/proc/1/status")
    assert "(default/" in inside("ringpipe", "ringpipe", "recall", "/var/lib/ringpipe/history", "--list")
    asking = "auth", "can-i", "--as=system:serviceaccount:ringpipe:ringpipe"
    questions = "list pods", "watch endpointslices", "get pods", "delete pods", "list secrets", "list pods -A"
    answers = [cluster.kubectl(*asking, *words.split(), check=False).strip() for words in questions]
    assert answers == ["yes"] * 2 + ["no"] * 4
    with cluster.lan:
        assert get(f"http://{API}1:9464/status")[0] is None


def test_a_node_with_a_hundred_watched_pods_stays_within_its_memory_limit(cluster):
    cluster.apply(*(pod(f"many{number}", 1) for number in range(98)))
    cluster.expect('pods{state="mirrored"} 100', [1], patience=900)
    for name in "many0", "many50", "many97":
        port = converse(cluster.enter_pod(name), cluster.lan, bytes(200_000))
        assert list(cluster.at_sensors()[port].values()) == [whole(bytes(200_000))]
    assert cluster.status(1)["ports"]["pods"]["watching"]["interfaces"] >= 100
    broker = next(it for it in cluster.brokers() if it["spec"]["nodeName"] == "node1")
    for container in broker["status"]["containerStatuses"]:
        cgroup = next(cluster.cgroups["memory"].rglob(container["containerID"].split("//")[1]))
        peak, limit = (int((cgroup / f"memory.{it}_in_bytes").read_text()) >> 20 for it in ("max_usage", "limit"))
        print(f"{container['name']}: at most {peak} of {limit} MiB")
        assert container["restartCount"] == 0 and peak < limit * 0.8
    cluster.kubectl("delete", "pods", "--wait=false", *(f"many{number}" for number in range(98)))
    cluster.expect('pods{state="mirrored"} 2', patience=600)


def test_a_new_rule_reaches_the_running_pods_and_a_new_flow_table_rolls_them(cluster):
    def pods():
        return {it["metadata"]["uid"] for it in cluster.brokers()}

    before, values = pods(), VALUES | {"rule": {"apply": [{"cutoff": "1KB"}]}}
    cluster.install(values)
    client = cluster.pods["a1"]
    until(lambda: converse(client, cluster.lan, bytes(9000)) and "cutoff" in cluster.status(1)["dropped"], 120)
    assert pods() == before
    cluster.install(values | {"flows": {"capacity": 5000}})
    until(lambda: not pods() & before)
    assert cluster.status(2)["flows"]["capacity"] == 5000


def test_the_manuals_commands_mirror_the_pods_that_it_says(cluster):
    cluster.uninstall()
    version = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
    for node in PLUGINS:
        cluster.shell(node, f"ctr --namespace k8s.io images tag {RINGPIPE} localhost/ringpipe:{version}")
    web, objects = pod("web", 1), [*sensors()[:2], service("suricata", {"app": "sensor"}, port=4789, protocol="UDP")]
    web["metadata"]["labels"] = {"app": "web"}
    for namespace, contents in ("shop", [web]), ("ids", objects):
        cluster.kubectl("create", "namespace", namespace)
        until(lambda: "default" in cluster.kubectl("get", "serviceaccounts", "-n", namespace))
        cluster.apply(*(it | {"metadata": it["metadata"] | {"namespace": namespace}} for it in contents))
    client = cluster.enter_pod("web", "shop")
    (commands,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/kubernetes.md").read_text(), re.DOTALL)
    assert "successfully rolled out" in cluster.client("sh", "-ec", f"IMAGE=localhost/ringpipe\n{commands}", cwd=ROOT)
    cluster.expect('sensors{state="ready"} 2')
    cluster.expect('pods{state="mirrored"} 1', [1])
    port = converse(client, cluster.lan, b"from the shop")
    assert list(cluster.at_sensors()[port].values()) == [whole(b"from the shop")]


def test_the_kustomize_base_applies_without_the_operator_and_sees_pods_on_one_node(cluster):
    cluster.uninstall()
    shutil.copytree(ROOT / "deploy/kubernetes/base", "base")
    images = [{"name": "ringpipe", "newName": "localhost/ringpipe", "newTag": "test"}]
    write_config({"resources": ["base"], "images": images}, "kustomization.yaml")
    cluster.kubectl("apply", "--kustomize", ".")
    cluster.kubectl("rollout", "status", "daemonset/ringpipe", "--namespace=ringpipe")
    converse(cluster.pods["plain1"], cluster.pods["a1"], bytes(1_000_000), port=6443)

    def received():
        return json.loads(cluster.fetch(1, f"http://{API}1:9464/status"))["ports"]["out"]["sent_bytes"]

    assert 2e6 < until(lambda: received() > 2e6 and received()) < 2.5e6
    assert cluster.fetch(1, "http://10.244.1.1:9464/status") == ""
