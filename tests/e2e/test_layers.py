"""Includes point one way, and what is derived from a table is not forgotten elsewhere."""
import re

from harness import ROOT

# A folder may include only those before it. Files that lie loose in a top folder come last in it.
LAYERS = """
    lfq config
    stages/base stages/packet stages/anonymize stages/pcap stages/rings stages/flows stages/recording
    stages/ports stages/actions stages/rules stages
    pipeline/plan pipeline/status pipeline/runtime pipeline/metrics pipeline/control pipeline/recall
    pipeline/kubernetes pipeline/cli pipeline
""".split()
LOOSE = {"stages": {"rx_stage", "parse_stage", "tx_stage", "registry"}, "pipeline": {"main"}}
SOURCES = [path for top in ("lfq", "config", "stages", "pipeline") for path in (ROOT / top).rglob("*.[ch]pp")]


def layer(path):
    folders = path.split("/")[:-1]
    return LAYERS.index("/".join(folders[: 2 if folders[0] in LOOSE else 1]))


def test_every_include_points_down():
    wrong = []
    for source in SOURCES:
        name = str(source.relative_to(ROOT))
        for included in re.findall(r'^#include "(.*)"', source.read_text(), re.MULTILINE):
            if ".." in included or (included.split("/")[0] in LAYERS and layer(included) > layer(name)):
                wrong.append(f"{name} includes {included}")
    assert not wrong and len(SOURCES) > 100


def test_only_the_stages_the_registry_and_main_lie_loose():
    assert {top: {path.stem for path in (ROOT / top).glob("*.[ch]pp")} for top in LOOSE} == LOOSE


def test_the_manual_the_alert_and_the_dashboard_know_every_drop_reason():
    table = re.findall(r'^    \{"(\w+)"(,?)', (ROOT / "stages/base/drop_reason.hpp").read_text(), re.MULTILINE)
    explained = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE)
    assert {name for name, _ in table} == set(explained)
    for path in "deploy/prometheus/alerts.yml", "deploy/grafana/dashboards/ringpipe.json":
        no_loss = re.search(r'reason!~\\?"([\w|]+)', (ROOT / path).read_text())[1]
        assert {name for name, is_loss in table if not is_loss} == set(no_loss.split("|")), path
