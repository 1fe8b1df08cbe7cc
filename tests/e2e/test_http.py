"""Metrics, the dashboard and alerts with a real Prometheus, and the HTTP server."""
import http.server
import json
import os
import pathlib
import re
import socket
import subprocess
import threading
import urllib.parse

import pytest
import yaml

from containers import Host, converse
from harness import ROOT, free_port, get, ringpipe, tool, until, write_config

HOSTILE = '<img src=x onerror="document.title=1">\\'
QUIET = {"ports": {"in": {"generate": {"rate": 1000}}, "out": {"discard": True}}, "rules": {"forward": "out"}}
# Only a port that watches interfaces has samples of these, and making interfaces needs root.
WATCHING = ["port_interfaces", "port_held_interfaces", "port_twin_packets_total"]


@pytest.fixture
def losing(daemon):
    """A daemon with a stalled output, and names that would break careless code."""
    os.mkfifo("stalled")
    running = daemon(
        {
            "ports": {
                "in": {"generate": {"rate": 30_000, "size": 1500}},
                HOSTILE: {"write": "stalled"},
                "a": {"discard": True},
                "b": {"record": "history", "keep": {"size": "8MB"}},
            },
            "rules": [
                {"name": HOSTILE + "\n", "forward": HOSTILE, "continue": True},
                {"name": "__proto__", "balance": ["a", "b"]},
            ],
        }
    )
    until(lambda: running.status()["dropped"])
    return running


@pytest.fixture
def watching(namespace, daemon):
    """The samples that a port gives of its interfaces, after a conversation between two. It holds a third."""
    host = Host(namespace)
    client, server, _ = map(host.add, ["veth1", "veth2", "new3"], [1, 2, 3])
    pathlib.Path("pods.txt").write_text("veth*\nhold new*\n")
    ports = {"pods": {"interface": {"file": "pods.txt"}}, "out": {"discard": True}}
    with host.space:
        running = daemon(QUIET | {"ports": ports}, name="node")
        converse(client, server, b"hello")
        until(lambda: running.port("pods")["watching"]["twins"])
        return {name: value for name, value in running.metrics().items() if any(it in name for it in WATCHING)}


@pytest.fixture
def node(watching):
    """An address that relays those samples out of their namespace, and stands in for a Kubernetes sidecar."""
    sidecar = "api_up", "applied", 'pods{state="a"}', "unmirrored_pod"
    series = watching | {f"ringpipe_kubernetes_{name}": 1 for name in sidecar}

    class Metrics(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/plain; version=0.0.4")
            self.end_headers()
            self.wfile.write("".join(f"{name} {value}\n" for name, value in series.items()).encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Metrics) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_promtool_accepts_the_metrics_and_the_reference_lists_exactly_them(losing):
    text = get(losing.url + "/metrics")[1]
    tool("promtool", "check", "metrics", input=text)
    live = {name: set() for name in re.findall(r"^# TYPE ringpipe_(\S+)", text, re.MULTILINE)}
    for name, labels in re.findall(r"^ringpipe_(\w+)\{(.*)\}", text, re.MULTILINE):
        live.get(name, set()).update(re.findall(r'(\w+)="(?:[^"\\]|\\.)*"', labels))
    for name in WATCHING:
        live[name] = live[name] or {"port"}
    reference = (ROOT / "docs/metrics.md").read_text()
    assert live == {
        name: set(re.findall(r"\w+", labels))
        for name, labels in re.findall(r"^\| `ringpipe_(\w+)` \|([^|]*)\|", reference, re.MULTILINE)
    }
    reasons = set(re.findall(r'\breason="(\w+)"', text))
    assert reasons == set(re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE))


def test_only_a_port_that_watches_interfaces_counts_them(watching):
    assert watching.pop('ringpipe_port_twin_packets_total{port="pods"}') > 0
    assert watching == {'ringpipe_port_interfaces{port="pods"}': 2, 'ringpipe_port_held_interfaces{port="pods"}': 1}


def test_prometheus_scrapes_rings_and_drops_and_every_panel_has_data(losing, node, processes):
    scrape = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    scrape["global"] = {"scrape_interval": "500ms"}
    scrape["rule_files"] = [str(ROOT / "deploy/prometheus/alerts.yml")]
    scrape["scrape_configs"][0]["static_configs"] = [{"targets": [losing.url.removeprefix("http://"), node]}]
    address = f"127.0.0.1:{free_port()}"
    processes.start(
        "prometheus",
        f"--config.file={write_config(scrape)}",
        "--storage.tsdb.path=data",
        f"--web.listen-address={address}",
        stderr=subprocess.DEVNULL,
    )

    def query(expression):
        status, body = get(f"http://{address}/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
        assert status != 400, body
        return [r for r in json.loads(body)["data"]["result"] if r["value"][1] != "NaN"] if status == 200 else []

    for full in "ringpipe_ring_occupancy == ringpipe_ring_capacity", "rate(ringpipe_ring_dropped_total[1m]) > 0":
        assert [r["metric"]["ring"] for r in until(lambda: query(full), 60)] == ["tx:" + HOSTILE]

    dashboard = json.loads((ROOT / "deploy/grafana/dashboards/ringpipe.json").read_text())
    expressions = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    alerts = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())
    assert len(expressions) >= 12
    for expression in expressions:
        until(
            lambda: query(
                expression.replace("$__rate_interval", "1m").replace("$instance", ".*").replace("$sensors", "a|b")
            )
        )
    for name in set(re.findall(r"ringpipe_\w+", json.dumps([alerts, dashboard["templating"]]))):
        assert query(name), name


def test_the_alerts_fire_when_they_should():
    assert "SUCCESS" in tool("promtool", "test", "rules", ROOT / "tests/e2e/alerts_test.yml")


def test_a_taken_port_is_a_clear_error(daemon):
    address = daemon(QUIET).url.removeprefix("http://")
    log = ringpipe("run", "-c", write_config(QUIET | {"metrics": {"listen": address}}), status=1).stderr
    assert f"cannot listen on {address}: Address already in use" in log


def test_idle_slow_and_oversized_requests_do_not_block_a_scrape(daemon):
    running = daemon(QUIET)

    def send(request):
        client = socket.create_connection(("127.0.0.1", urllib.parse.urlparse(running.url).port), timeout=10)
        client.sendall(request)
        return client

    stuck = [
        send(request)
        for request in (b"", b"GET /met", b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n" * 200)
        for _ in range(50)
    ]
    assert get(running.url + "/metrics")[0] == 200 and get(running.url + "/nothing")[0] == 404
    for request, status in [
        (b"GET / HTTP/1.1\r\nX: " + b"x" * 20_000 + b"\r\n\r\n", b"431"),
        (b"POST /status HTTP/1.1\r\nHost: ringpipe\r\n\r\n", b"405"),
        (b"GET / HTTP/1.1\r\nHost: ringpipe\r\nContent-Length: 999999999\r\n\r\n", b"413"),
    ]:
        assert send(request).recv(12).endswith(status)
    assert running.stop() and stuck
