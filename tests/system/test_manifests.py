"""The Kubernetes manifests against the API's schemas, and the Compose file against what it names."""
import json
import re

import pytest
import yaml

from harness import ROOT, ringpipe, tool, write_config

VALIDATE = """
for (const item of JSON.parse(require("fs").readFileSync(0))) {
  const from = item.apiVersion.startsWith("monitoring")
    ? "@kubernetes-models/prometheus-operator" : "kubernetes-models";
  import(`${from}/${item.apiVersion}/${item.kind}`).then((models) => new models[item.kind](item).validate());
}"""
CHART = ROOT / "deploy/helm/ringpipe"
LEAST = "--set", "mirror.selectors[0]=app=web,sensors.service=suricata"
pytestmark = pytest.mark.usefixtures("kubernetes_on_path")


def validate(items):
    packages = "kubernetes-models@4", "@kubernetes-models/prometheus-operator@4"
    tool("npm", "install", "--prefix", ".", "--ignore-scripts", *packages)
    tool("node", "-e", VALIDATE, input=json.dumps(list(items)))


@pytest.mark.parametrize("overlay", ["base", "monitored", "sriov"])
def test_the_manifests_fit_the_schemas(overlay):
    folder = ROOT / "deploy/kubernetes"
    items = {item["kind"]: item for item in yaml.safe_load_all(tool("kubectl", "kustomize", folder / overlay))}
    assert set(items) == {"Namespace", "ConfigMap", "DaemonSet"} | ({"PodMonitor"} if overlay == "monitored" else set())
    source = folder / overlay.replace("monitored", "base") / "ringpipe.yaml"
    assert items["ConfigMap"]["data"] == {"ringpipe.yaml": source.read_text()}
    pod = items["DaemonSet"]["spec"]["template"]["spec"]
    assert pod["volumes"][0]["configMap"]["name"] == items["ConfigMap"]["metadata"]["name"]
    assert pod["containers"][0]["securityContext"]["capabilities"]["add"] == [
        "NET_RAW" if pod["hostNetwork"] else "IPC_LOCK"
    ]
    assert any("sriov" in label for label in pod["nodeSelector"]) == (overlay == "sriov")
    validate(items.values())
    pod["hostNetwork"] = "yes"
    with pytest.raises(AssertionError, match="hostNetwork"):
        validate(items.values())


def test_the_chart_with_everything_on_fits_the_schemas_and_its_memory_limit(monkeypatch):
    switches = ",".join(f"{name}.enabled=true" for name in ("recorder", "podMonitor", "prometheusRule"))
    rule = 'rule.apply=["dedup", {"cutoff": {"only": "encrypted", "bytes": "16KB", "then": "close"}}]'
    text = tool("helm", "template", "mirror", CHART, *LEAST, "--set", switches, "--set-json", rule)
    items = list(yaml.safe_load_all(text))
    validate(items)
    kinds = {item["kind"]: item for item in items}
    assert kinds["PrometheusRule"]["spec"] == yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())
    monkeypatch.setenv("METRICS_ADDRESS", "192.0.2.1")
    template = write_config(kinds["ConfigMap"]["data"]["ringpipe.yaml"])
    ringpipe("kubernetes", "-c", template, "--folder", ".", "--prepare")
    needed = int(re.search(r"memory: (\d+) MiB", ringpipe("check", "-c", "ringpipe.yaml").stdout.decode())[1])
    limit = kinds["DaemonSet"]["spec"]["template"]["spec"]["containers"][0]["resources"]["limits"]["memory"]
    assert needed * 1.5 < int(limit.removesuffix("Mi"))


@pytest.mark.parametrize(
    "values, cause",
    [
        (("--set", "sensors.service=suricata"), "which pods"),
        (("--set", "mirror.namespaces={shop}"), "where the traffic goes"),
        ((*LEAST, "--set", "mirror.selector=app"), "selector"),
        ((*LEAST, "--set", "sensors.vni=16777216"), "vni"),
    ],
)
def test_the_chart_refuses_wrong_values(values, cause):
    with pytest.raises(AssertionError, match=f"Error(?s:.)*{cause}"):
        tool("helm", "template", "mirror", CHART, *values)


def test_compose_publishes_on_loopback_and_mounts_what_exists():
    for service in yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert all((ROOT / "deploy" / volume.split(":")[0]).is_dir() for volume in service.get("volumes", []))
    tool("promtool", "check", "config", ROOT / "deploy/prometheus/prometheus.yml")
