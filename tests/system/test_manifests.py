"""The Kubernetes manifests against the API's schemas, and the Compose file against what it names."""
import json
import shutil

import pytest
import yaml

from harness import ROOT, tool

VALIDATE = """
for (const item of JSON.parse(require("fs").readFileSync(0))) {
  const from = item.kind === "PodMonitor" ? "@kubernetes-models/prometheus-operator" : "kubernetes-models";
  import(`${from}/${item.apiVersion}/${item.kind}`).then((models) => new models[item.kind](item).validate());
}"""


def render(overlay):
    if not shutil.which("kubectl") or "Kustomize" not in tool("kubectl", "version", "--client"):
        pytest.skip("needs kubectl 1.24 or later, which Debian 12 does not have")
    return {
        item["kind"]: item
        for item in yaml.safe_load_all(tool("kubectl", "kustomize", ROOT / "deploy/kubernetes" / overlay))
    }


@pytest.mark.parametrize("overlay", ["base", "sriov"])
def test_the_manifests_fit_the_schemas(overlay):
    items = render(overlay)
    assert set(items) == {"Namespace", "ConfigMap", "DaemonSet", "PodMonitor"}
    assert items["ConfigMap"]["data"] == {
        "ringpipe.yaml": (ROOT / "deploy/kubernetes" / overlay / "ringpipe.yaml").read_text()
    }
    pod = items["DaemonSet"]["spec"]["template"]["spec"]
    assert pod["volumes"][0]["configMap"]["name"] == items["ConfigMap"]["metadata"]["name"]
    assert pod["containers"][0]["securityContext"]["capabilities"]["add"] == [
        "NET_RAW" if pod["hostNetwork"] else "IPC_LOCK"
    ]

    tool(
        "npm",
        "install",
        "--prefix",
        ".",
        "--ignore-scripts",
        "kubernetes-models@4",
        "@kubernetes-models/prometheus-operator@4",
    )
    tool("node", "-e", VALIDATE, input=json.dumps(list(items.values())))
    pod["hostNetwork"] = "yes"
    with pytest.raises(AssertionError, match="hostNetwork"):
        tool("node", "-e", VALIDATE, input=json.dumps(list(items.values())))


def test_compose_publishes_on_loopback_and_mounts_what_exists():
    for service in yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert all((ROOT / "deploy" / volume.split(":")[0]).is_dir() for volume in service.get("volumes", []))
    tool("promtool", "check", "config", ROOT / "deploy/prometheus/prometheus.yml")
