"""The examples, the schema and what deploy/ holds, each held to the binary."""
import copy
import functools
import json
import os
import pathlib
import re
import shutil

import jsonschema
import pytest
import yaml

from harness import BINARY, ROOT, explain, ringpipe, tool, write_config
from packets import frame, in_vxlan, pcap, read, timed

SCHEMA = json.loads((ROOT / "config/ringpipe.schema.json").read_text())
EXAMPLES = ROOT / "config/examples"
FILES = sorted([*EXAMPLES.glob("*.yaml"), *(ROOT / "deploy").rglob("ringpipe.yaml")])
DOCUMENTS = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHIPPED = {str(path.relative_to(ROOT)): path.read_text() for path in FILES} | {
    f"{page.name} {number}": text
    for page in DOCUMENTS
    if page.exists()
    for number, text in enumerate(re.findall(r"```yaml\n(ports:.*?)```", page.read_text(), re.DOTALL))
}
EVERY_KEY = yaml.safe_load(
    """
ports:
  i: {interface: eth1, queues: 2, buffer: 512, promiscuous: false, incoming: true, outgoing: true}
  pods: {interface: ["veth*", {file: names.txt}]}
  p: {pci: "0000:3b:00.0", queues: 2, descriptors: 512, mtu: 9000}
  v: {vdev: net_null0, queues: 2, descriptors: 512, mtu: 9000}
  r: {read: in.pcap, loop: 2, speed: 1.5}
  w: {write: out.pcap, format: pcapng, rotate: {size: 10MB, seconds: 60, keep: 3, strftime: false}}
  h: {record: history, keep: {size: 1GB, age: 7d, free: 10%}}
  g: {generate: {flows: 10, size: 64, rate: 5, count: 5}}
  d: {discard: true, drain: true}
  u: {udp: ":4789", buffer: 1MiB}
  far: {remote: "192.0.2.8:4789", vni: 7,
        probe: {tcp: "192.0.2.8:1", every: 1s, timeout: 1s, down_after: 3, up_after: 2}}
  s: {pcap_server: ":57012", allow: [192.0.2.0/24], probe: {http: "http://192.0.2.8/health"}}
  c: {pcap_client: "192.0.2.7:57012", probe: {unix: sensor.sock}}
rules:
  - name: all
    from: [i, p, v, r, g]
    match: {src: [{file: list.txt}], dst: 10.0.0.0/8, host: "::1", src_port: 1, dst_port: 1-2, port: [1],
            proto: tcp, ethertype: ipv4, vlan: 1, vni: 1, tunnel: [gre], fragment: false, malformed: false,
            server_name: [a.example, {file: names.txt}], interface: ["veth*"],
            inner: {src: "::1", dst: "::1", host: "::1", src_port: 1, dst_port: 1, port: 1, proto: 6, vlan: 1}}
    filter: tcp
    apply: [decap, strip_vlan, {dedup: {window: 5ms, ignore: [dscp], per_vlan: true}}, {push_vlan: 1}, {slice: 64},
            {sample: 2}, {limit: 5kpps}, {first: 9}, {cutoff: {bytes: 1KB, packets: 9, then: headers}},
            {anonymize: {key_file: anon.key, only: [10.0.0.0/8], payload: keep}}, headers,
            {vxlan: {vni: 1, src: 10.0.0.1, dst: [{address: 10.0.0.2, mac: "02:00:00:00:00:02", weight: 2}],
                     src_mac: "02:00:00:00:00:01", dst_mac: "02:00:00:00:00:02", port: 4789, ttl: 9}}]
    forward: [w]
    continue: true
  - {balance: {ports: [d], by: addresses, weights: {d: 2}}}
  - {drop: true}
lcores: [{stages: [rx, parse, tx], cpu: 0}]
dispatch: local
idle: spin
tunnels: {vxlan: [9], geneve: 2, gre: 3, gtp: 4, mpls: 5, tzsp: 6, hp_erm: 7, capwap: 8, l2tp: []}
reassemble: true
flows: {capacity: 9, timeouts: {opening: 1s, tcp: 1s, other: 1s, active: 1s}, log: log, rotate: {seconds: 60},
        ipfix: {collector: "192.0.2.9:4739", records: per_direction}}
rings: {size: 64, when_full: wait}
metrics: {listen: "127.0.0.1:9464", show_flows: true}
control: {socket: x.sock, group: 0}
firewall_mark: 4096
names: {file: labels.txt}
eal: [--log-level=3]
"""
)
EVERY_KEY["lcores"][0]["cpu"] = min(os.sched_getaffinity(0))
validator = jsonschema.Draft7Validator(SCHEMA)
# Each kind of bound has a step to the last value that it allows, and one to the first that it refuses.
BOUNDS = {"minimum": (0, -1), "maximum": (0, 1), "exclusiveMinimum": (0.001, 0), "exclusiveMaximum": (-0.001, 0)}


@pytest.fixture(autouse=True)
def surroundings(own_directory, monkeypatch):
    for name in "list.txt", "blocklist.txt":
        pathlib.Path(name).write_text("203.0.113.0/24\n")
    pathlib.Path("names.txt").write_text("b.example\n")
    pathlib.Path("labels.txt").write_text("10.0.0.1 web\n")
    pathlib.Path("pods.txt").write_text("veth*\n")
    pathlib.Path("anon.key").write_text("5a" * 32)
    monkeypatch.setenv("PCIDEVICE_INTEL_COM_SRIOV_DPDK", "0000:3b:02.0")
    monkeypatch.setenv("NODE_ADDRESS", "192.0.2.1")


@pytest.mark.parametrize("text", SHIPPED.values(), ids=SHIPPED)
def test_every_shipped_configuration_passes_check_and_the_schema(text):
    warnings = ringpipe("check", "-c", write_config(text)).stderr
    assert "unused" not in warnings and "never reached" not in warnings
    validator.validate(yaml.safe_load(text))


def places(value, path=()):
    yield path, value
    for key, child in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield from places(child, (*path, key))


def changed(path, value):
    config = parent = copy.deepcopy(EVERY_KEY)
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    return config


def test_the_schema_and_the_reference_have_exactly_the_loaders_keys():
    validator.validate(EVERY_KEY)
    ringpipe("check", "-c", write_config(EVERY_KEY))
    known = set()
    for path, value in places(EVERY_KEY):
        if isinstance(value, dict):
            config = changed((*path, "qqqqqq"), 1) if path[-2:-1] != ("apply",) else changed(path, "qqqqqq")
            report = ringpipe("check", "-c", write_config(config), status=2).stderr
            choices = re.search(r'unknown (?:key|action) "qqqqqq".*the choices are (.*)', report)
            known |= set(choices[1].split(", ") if choices else ())
            assert not validator.is_valid(config) or path[-1] == "weights", path
    assert known == {key for path, value in places(SCHEMA) if path[-1:] == ("properties",) for key in value}
    quoted = re.findall(r"`[^`\n]+`", (ROOT / "docs/configuration.md").read_text())
    assert known - set(re.findall(r"\w+", " ".join(quoted))) == set()


def test_the_schema_and_the_loader_agree_on_every_numbers_range_and_on_types():
    for path, value in places(EVERY_KEY):
        if isinstance(value, (dict, list)) or "cpu" in path:
            continue
        for other in [0, 4096, 70_000, 2**31, [[]]] if type(value) is int else [{"qqqqqq": 1}]:
            config = changed(path, other)
            ringpipe("check", "-c", write_config(config), status=0 if validator.is_valid(config) else 2)


def alternatives(schema):
    """Yields the schema and every schema that it refers to or offers as a choice."""
    yield schema
    if "$ref" in schema:
        yield from alternatives(functools.reduce(dict.get, schema["$ref"].split("/")[1:], SCHEMA))
    for choice in schema.get("anyOf", []) + schema.get("oneOf", []):
        yield from alternatives(choice)


def ranges(schema, value, path=()):
    """Yields (path, range, is_list) for each numeric range that the schema allows at a place in the value."""
    for choice in alternatives(schema):
        if BOUNDS.keys() & choice.keys():
            yield path, choice, False
        if "items" in choice:
            yield from ((path, item, True) for item in alternatives(choice["items"]) if BOUNDS.keys() & item.keys())
            for index, item in enumerate(value if isinstance(value, list) else ()):
                if isinstance(item, dict):
                    yield from ranges(choice["items"], item, (*path, index))
        if isinstance(value, dict) and value.keys() >= set(choice.get("required", ())):
            for key, child in value.items():
                described = choice.get("properties", {}).get(key) or choice.get("additionalProperties") or {}
                yield from ranges(described, child, (*path, key))


RANGES = list(ranges(SCHEMA, EVERY_KEY))


def test_every_range_of_the_schema_has_a_place_to_be_tried():
    tried = {id(limits) for _, limits, _ in RANGES}
    bounded = {path: part for path, part in places(SCHEMA) if isinstance(part, dict) and BOUNDS.keys() & part.keys()}
    assert bounded and [path for path, part in bounded.items() if id(part) not in tried] == []


def bounds():
    for path, limits, is_list in RANGES:
        for kind in sorted(BOUNDS.keys() & limits.keys()):
            numbers = [limits[kind] + step for step in BOUNDS[kind]]
            name = f"{'.'.join(map(str, path))}{'[]' * is_list} {kind}"
            yield pytest.param(path, *([number] if is_list else number for number in numbers), id=name)


@pytest.mark.parametrize("path, inside, outside", bounds())
def test_the_schema_and_the_loader_agree_at_a_bound_and_just_past_it(path, inside, outside):
    for value, is_allowed in (inside, True), (outside, False):
        config = changed(path, value)
        assert validator.is_valid(config) == is_allowed
        done = ringpipe("check", "-c", write_config(config), status=None)
        # A CPU number can be in range and still not be one of this machine's.
        lacks_cpu = path[-1] == "cpu" and f"CPU {value} is outside" in done.stderr
        assert done.returncode == (0 if is_allowed and not lacks_cpu else 2), (value, done.stderr)
        assert is_allowed or not lacks_cpu, done.stderr


def example_fates(name, frames):
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    return [(p["rules"], p["outputs"], p["dropped"]) for p in explain("in.pcap", "-c", EXAMPLES / name)]


def test_the_cloud_mirror_example_unwraps_its_session_once():
    mirrored = [in_vxlan(frame(), vni=100, src=f"10.0.0.{interface}") for interface in (5, 6)]
    assert example_fates("cloud-mirror.yaml", [*mirrored, frame(tcp=True, dport=22)]) == [
        (["mirrored"], ["sensor"], []),
        (["mirrored"], [], ["duplicate"]),
        (["own-traffic"], [], ["rule"]),
    ]


def test_the_multi_queue_example_blocks_its_list_and_balances_the_rest():
    blocked, passed = example_fates("multi-queue-nic.yaml", [frame(dst="203.0.113.9"), frame()])
    assert blocked == (["blocked"], [], ["rule"]) and passed[1] in (["sensor1"], ["sensor2"])


def test_the_split_example_splits_and_removes_duplicates():
    dns, web, other = frame(dport=53), frame(tcp=True, dport=443), frame()
    pathlib.Path("in.pcap").write_bytes(pcap(timed([dns, web, frame(dport=53, ttl=9), other, web])))
    ringpipe("run", "-c", shutil.copy(EXAMPLES / "split-capture.yaml", "."))
    assert [[p.data for p in read(pathlib.Path(f"{name}.pcap"))] for name in ("dns", "web", "rest")] == [
        [dns],
        [web],
        [other],
    ]


def test_the_unit_passes_systemd_analyze_and_is_hardened():
    unit = pathlib.Path("ringpipe.service")
    unit.write_text((ROOT / "deploy/systemd/ringpipe.service").read_text().replace("/usr/bin/ringpipe", str(BINARY)))
    assert tool("sh", "-c", "systemd-analyze verify --man=no ./ringpipe.service 2>&1") == ""
    tool("systemd-analyze", "security", "--offline=true", "--threshold=25", "./ringpipe.service")


def test_the_manual_and_the_completion_have_every_command_and_flag():
    def complete(*words):
        typed = 'COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))'
        script = f'. {ROOT}/deploy/ringpipe.bash; {typed}; _ringpipe; echo "${{COMPREPLY[@]}}"'
        return set(tool("bash", "-c", script, "bash", "ringpipe", *words).split())

    manual = tool("sh", "-c", f"MANWIDTH=200 LC_ALL=C man --warnings -l {ROOT}/deploy/ringpipe.1 2>&1")
    assert "warning:" not in manual
    commands = set(re.findall(r"^  ([a-z]+)  ", tool(BINARY, "--help"), re.MULTILINE))
    assert complete("") == commands | {"--help", "--version"}
    for command in commands:
        flags = set(re.findall(r"^  (?:-\w,)?(--[a-z-]+)", tool(BINARY, command, "--help"), re.MULTILINE))
        assert complete(command, "--") == flags
        assert all(word in manual for word in (f"ringpipe {command}", *flags))


def test_links_in_the_documents_lead_somewhere():
    for page in DOCUMENTS:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
