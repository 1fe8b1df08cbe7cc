"""The Kubernetes manifests against the API's schemas, and the Compose file against what it names."""
import json
import pathlib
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
    """Debian's kubectl has Kustomize 2, which knows two of the keys by their former names."""
    shutil.copytree(ROOT / "deploy/kubernetes", "kubernetes")
    path = pathlib.Path("kubernetes/sriov/kustomization.yaml")
    settings = yaml.safe_load(path.read_text())
    settings |= {"bases": settings.pop("resources"), "patchesStrategicMerge": [patch["path"] for patch in settings.pop("patches")]}
    path.write_text(yaml.dump({key: value for key, value in settings.items() if key not in ("resources", "patches")}))
    return {item["kind"]: item for item in yaml.safe_load_all(tool("kubectl", "kustomize", f"kubernetes/{overlay}"))}


@pytest.mark.parametrize("overlay", ["base", "sriov"])
def test_the_manifests_fit_the_schemas(overlay):
    items = render(overlay)
    assert set(items) == {"Namespace", "ConfigMap", "DaemonSet", "PodMonitor"}
    assert items["ConfigMap"]["data"] == {"ringpipe.yaml": (ROOT / "deploy/kubernetes" / overlay / "ringpipe.yaml").read_text()}
    pod = items["DaemonSet"]["spec"]["template"]["spec"]
    assert pod["volumes"][0]["configMap"]["name"] == items["ConfigMap"]["metadata"]["name"]
    assert pod["containers"][0]["securityContext"]["capabilities"]["add"] == ["NET_RAW" if pod["hostNetwork"] else "IPC_LOCK"]

    tool("npm", "install", "--prefix", ".", "--ignore-scripts", "kubernetes-models@4", "@kubernetes-models/prometheus-operator@4")
    tool("node", "-e", VALIDATE, input=json.dumps(list(items.values())))
    pod["hostNetwork"] = "yes"
    with pytest.raises(AssertionError, match="hostNetwork"):
        tool("node", "-e", VALIDATE, input=json.dumps(list(items.values())))


def test_compose_publishes_on_loopback_and_mounts_what_exists():
    for service in yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert all((ROOT / "deploy" / volume.split(":")[0]).is_dir() for volume in service.get("volumes", []))
    tool("promtool", "check", "config", ROOT / "deploy/prometheus/prometheus.yml")
