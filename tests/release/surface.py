"""Everything that a build offers its users, as facts that a later build must still give.

Run as a script, it records them from a build of the release: /usr/bin/python3 tests/release/surface.py
"""
import hashlib
import json
import os
import pathlib
import re
import shutil
import struct
import sys
import tempfile


HERE = pathlib.Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "e2e"))
from harness import ROOT, Daemon, Processes, direct, ringpipe, tool, write_config  # noqa: E402
from packets import frame, in_vxlan, pcap, read, timed  # noqa: E402
from release import COMMIT, release_binary  # noqa: E402

STORED = HERE / "0.1.0"
SENSORS = ["s0", "s1", "suricata", "zeek"]
VXLAN = {"vni": 5, "src": "192.0.2.1", "dst": ["192.0.2.2", "192.0.2.3", {"address": "192.0.2.4", "weight": 3}]}
RULES = {
    "balance": {"balance": SENSORS},
    "balance by addresses": {"balance": {"ports": SENSORS, "by": "addresses"}},
    "balance with weights": {"balance": {"ports": SENSORS, "weights": {"zeek": 5}}},
    "sample": {"apply": {"sample": 3}},
    "vxlan": {"apply": {"vxlan": VXLAN}},
    "decap and dedup": {"apply": ["decap", "dedup"]},
    "tags": {"apply": ["strip_vlan", {"push_vlan": 9}]},
    "slice": {"apply": {"slice": 40}},
    "limit": {"apply": {"limit": "1kpps"}},
    "filter": {"filter": "tcp or vlan"},
    "addresses": {"match": {"src": "10.0.0.0/12", "dst": "10.9.0.0-10.9.0.200", "host": ["10.9.0.0/24", "::/0"]}},
    "ports": {"match": {"proto": "tcp", "src_port": "20000-20099", "dst_port": 443, "port": 443}},
    "vlan": {"match": {"vlan": 7, "ethertype": "ipv6"}},
    "tunnel": {"match": {"tunnel": ["vxlan", "gre"], "inner": {"port": 443}}},
    "vni": {"match": {"vni": 7, "fragment": False, "malformed": False}},
    "no tunnel": {"match": {"tunnel": "none"}},
}


def traffic():
    """Both directions of 120 flows, in twelve shapes."""

    def over_ip(protocol, payload, placement=0):
        header = struct.pack("!HHHHBBH", 0x4500, 20 + len(payload), 1, placement, 64, protocol, 0)
        return frame()[:14] + header + bytes([203, 0, 113, 1, 203, 0, 113, 2]) + payload

    shapes = [
        lambda data: data,
        lambda data: data[:12] + b"\x81\0\0\7" + data[12:],
        lambda data: data[:12] + b"\x88\xa8\0\5\x81\0\0\6" + data[12:],
        lambda data: data[:12] + b"\x88\x47\0\1\1\x40" + data[14:],
        in_vxlan,
        lambda data: frame(dport=6081, payload=b"\0\0\x65\x58\0\0\7\0" + data),
        lambda data: frame(dport=2152, payload=struct.pack("!HHI", 0x30FF, len(data) - 14, 1) + data[14:]),
        lambda data: over_ip(47, b"\0\0" + data[12:]),
        lambda data: over_ip(47, bytes.fromhex("100088be" "00000001" "1000000100000000") + data),
        lambda data: over_ip(4 if data[12] == 8 else 41, data[14:]),
        lambda data: over_ip(1, b"\3\3\0\0\0\0\0\0" + data[14:]) if data[12] == 8 else over_ip(17, data[-24:], 0x2000),
        lambda data: data[-6:] + data[6:12] + b"\x88\xb5" + data[-46:],
    ]
    for flow in range(120):
        hosts = (f"10.{flow % 7}.0.{flow}", f"10.9.0.{flow}") if flow % 5 else (f"2001:db8::{flow}", "2001:db8:9::1")
        for way in 1, -1:
            payload = struct.pack("!HHH", 24, way + 1, flow) * 4
            data = frame(*hosts[::way], *(20000 + flow, 443)[::way], payload, tcp=flow % 7 < 4)
            yield from [shapes[flow % 12](data)] * (2 if flow % 11 == 0 else 1)


def flat(value, path=""):
    """Each field's path and type, with a list's items taken together."""
    if isinstance(value, dict):
        return [fact for key, child in value.items() for fact in flat(child, f"{path}.{key}")]
    if isinstance(value, list):
        return [fact for child in value for fact in flat(child, f"{path}[]")]
    return [f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"]


def commands(binary):
    for command in re.findall(r"^  ([a-z]+)  ", tool(binary, "--help"), re.MULTILINE):
        for flag in re.findall(r"^  ((?:-\w,)?--[a-z-]+)", tool(binary, command, "--help"), re.MULTILINE):
            yield f"{command} {flag}"


def configurations(binary):
    environment = os.environ | {"PCIDEVICE_INTEL_COM_SRIOV_DPDK": "0000:3b:02.0", "NODE_ADDRESS": "192.0.2.1"}
    environment["FIRST_CPU"] = str(min(os.sched_getaffinity(0)))
    shutil.copytree(STORED / "examples", "examples")
    for path in sorted(pathlib.Path("examples").glob("*.yaml")):
        options = {"binary": binary, "env": environment}
        plan = ringpipe("check", "-c", path, prefix=["taskset", "-c", environment["FIRST_CPU"]], **options).stdout
        for line in re.findall(r"^(?:rules|dispatch|when_full|idle): .*", plan.decode(), re.MULTILINE):
            yield f"{path.name}: {line}"
        packets = map(json.loads, ringpipe("explain", "--json", "-c", path, "in.pcap", **options).stdout.splitlines())
        yield f"{path.name}: {digest([(p['rules'], p['outputs'], p['dropped']) for p in packets])}"


def digest(value):
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def meanings(binary):
    """For each rule, which outputs get each packet, and exactly what they get."""
    ports = {"in": {"read": "in.pcap"}} | {name: {"write": f"{name}.pcap"} for name in SENSORS}
    start = timed([b""])[0].time
    for name, rule in RULES.items():
        config = write_config({"ports": ports, "rules": rule if "balance" in rule else rule | {"forward": "s0"}})
        ringpipe("run", "-c", config, binary=binary)
        outputs = [read(pathlib.Path(f"{sensor}.pcap")) for sensor in SENSORS]
        assert any(outputs), name
        choices = ["-"] * len(read(pathlib.Path("in.pcap")))
        for number, packets in enumerate(outputs):
            for packet in packets:
                choices[(packet.time - start) // 1001] = str(number)
        yield f"{name}: {''.join(choices)}"
        yield f"{name}: {digest(outputs)}"


def stored_captures(binary):
    for name in "written.pcap", "written.pcapng":
        ringpipe("run", "-r", STORED / name, "-w", "copy.pcap", binary=binary)
        yield f"{name}: {digest(read(pathlib.Path('copy.pcap')))}"


def explanations(binary):
    packets = [json.loads(line) for line in ringpipe("explain", "--json", "in.pcap", binary=binary).stdout.splitlines()]
    yield from flat(packets)
    for field in "number", "length", "layers", "outer", "community_id", "error":
        yield f"{field}: {digest([packet[field] for packet in packets])}"


def daemon(binary):
    config = {
        "ports": {"in": {"generate": {"rate": 1000}}, "out": {"discard": True}},
        "rules": [{"name": "udp", "match": {"proto": "udp"}, "drop": True}, {"name": "rest", "forward": "out"}],
    }
    with Processes() as processes:
        running = Daemon(processes, config, binary=binary)
        while not running.status()["dropped"]:
            pass
        for route in "/", "/metrics", "/status", "/healthz", "/readyz":
            with direct.open(running.url + route) as response:
                yield f"{route}: {response.status} {response.headers['Content-Type']}"
                body = response.read().decode()
            yield from re.findall(r"^# TYPE .*", body, re.MULTILINE)
        yield from (re.sub(r'(cpu|version|dpdk)="[^"]*"', r"\1", series) for series in running.metrics())
        yield from flat(json.loads(running.command("status", "--json", binary=binary).stdout), "status")
        yield from flat(running.stop(), "summary")


PARTS = commands, configurations, meanings, stored_captures, explanations, daemon


def facts(part, binary):
    """Observes it in the current directory."""
    pathlib.Path("in.pcap").write_bytes(pcap(timed(traffic())))
    return sorted(set(part(binary)))


def build_api_user(include):
    tool("g++", "-std=c++20", "-pthread", "-I", include, STORED / "lfq_api.cpp", "-o", "lfq_api")
    return pathlib.Path("lfq_api").absolute()


def record():
    binary = release_binary()
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        tool("sh", "-c", f"git -C {ROOT} archive {COMMIT} | tar -x")
        shutil.copytree("config/examples", STORED / "examples", dirs_exist_ok=True)
        for name in "systemd", "kubernetes/base", "kubernetes/sriov":
            shutil.copy(f"deploy/{name}/ringpipe.yaml", STORED / "examples" / f"{name.replace('/', '-')}.yaml")
        # The release's own list of every key, which its tests held to its loader and its schema.
        source = pathlib.Path("tests/e2e/test_shipped_files.py").read_text()
        every_key = re.search(r'EVERY_KEY = yaml.safe_load\(\n    """\n(.*?)"""', source, re.DOTALL)[1]
        every_key = every_key.replace("list.txt", "blocklist.txt").replace("cpu: 0", 'cpu: "${FIRST_CPU}"')
        (STORED / "examples/every-key.yaml").write_text(every_key)
        pathlib.Path("few.pcap").write_bytes(pcap([p._replace(wire=p.wire + 9) for p in timed(traffic())[:12]]))
        for name in "written.pcap", "written.pcapng":
            ringpipe("run", "-r", "few.pcap", "-w", STORED / name, binary=binary)
        tool(build_api_user("lfq/include"))
        recorded = {part.__name__: facts(part, binary) for part in PARTS}
    (STORED / "facts.json").write_text(json.dumps(recorded, indent=1) + "\n")


if __name__ == "__main__":
    record()
