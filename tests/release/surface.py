"""Everything that a build offers its users, as facts that a later build must still give.

A later build may give more facts, so a fact states one thing. To record a release, name its commit in e2e/release.py,
add parts for what is new to ADDED_PARTS, write its folder's lfq_api.cpp and any lists/, and run:

    /usr/bin/python3 tests/release/surface.py VERSION [BINARY]

Without BINARY, the release is built from its commit.
"""
import functools
import hashlib
import json
import os
import pathlib
import re
import shutil
import socket
import struct
import sys
import tempfile


HERE = pathlib.Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "e2e"))
from flow_formats import conversations, flow_log, ipfix  # noqa: E402
from flows import Connection, client_hello, tls_records  # noqa: E402
from harness import Daemon, Processes, direct, free_port, ringpipe, tool, until, write_config  # noqa: E402
from packets import frame, in_vxlan, pcap, read, timed  # noqa: E402
from release import COMMITS, release_binary, unpack  # noqa: E402
from wrappers import WRAPPERS, fragments, on_link, vxlan  # noqa: E402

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
RULES_SINCE_0_2 = {
    "balance": RULES["balance"],
    "balance by addresses": RULES["balance by addresses"],
    "sample": RULES["sample"],
    "first": {"apply": {"first": 30}},
    "cutoff by bytes": {"apply": {"cutoff": 50}},
    "cutoff to headers": {"apply": {"cutoff": {"packets": 1, "then": "headers"}}},
    "dedup per vlan": {"apply": {"dedup": {"ignore": ["dscp", "ecn"], "per_vlan": True}}},
    "inner vlan": {"match": {"inner": {"vlan": 7}}},
    "reassemble": {"apply": "decap"},
}
LISTED_ADDRESSES = "192.0.1.255 192.0.2.0 192.0.2.7 192.0.2.255 192.0.3.0 255.255.255.0 2001:db8::7 2001:db9::".split()
LISTED_NAMES = "a.example x.a.example b.example x.b.example y.x.b.example c.example localhost domain".split()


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


def explained(binary, *arguments, **options):
    lines = ringpipe("explain", "--json", *arguments, binary=binary, **options).stdout.splitlines()
    return [json.loads(line) for line in lines]


def configurations(binary, folder):
    environment = os.environ | {"PCIDEVICE_INTEL_COM_SRIOV_DPDK": "0000:3b:02.0", "NODE_ADDRESS": "192.0.2.1"}
    environment["FIRST_CPU"] = str(min(os.sched_getaffinity(0)))
    shutil.copytree(folder / "examples", "examples")
    for path in sorted(pathlib.Path("examples").glob("*.yaml")):
        options = {"binary": binary, "env": environment}
        plan = ringpipe("check", "-c", path, prefix=["taskset", "-c", environment["FIRST_CPU"]], **options).stdout
        for line in re.findall(r"^(?:rules|dispatch|when_full|idle): .*", plan.decode(), re.MULTILINE):
            yield f"{path.name}: {line}"
        packets = explained(binary, "-c", path, "in.pcap", env=environment)
        yield f"{path.name}: {digest([(p['rules'], p['outputs'], p['dropped']) for p in packets])}"


def digest(value):
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def fates(binary, rules, **settings):
    """For each rule, which outputs get each packet of in.pcap, and exactly what they get."""
    ports = {"in": {"read": "in.pcap"}} | {name: {"write": f"{name}.pcap"} for name in SENSORS}
    start = timed([b""])[0].time
    for name, rule in rules.items():
        rule = rule if "balance" in rule else rule | {"forward": "s0"}
        ringpipe("run", "-c", write_config({"ports": ports, "rules": rule} | settings), binary=binary)
        outputs = [read(pathlib.Path(f"{sensor}.pcap")) for sensor in SENSORS]
        assert any(outputs), name
        choices = ["-"] * len(read(pathlib.Path("in.pcap")))
        for number, packets in enumerate(outputs):
            for packet in packets:
                choices[(packet.time - start) // 1001] = str(number)
        yield f"{name}: {''.join(choices)}"
        yield f"{name}: {digest(outputs)}"


def meanings(binary):
    return fates(binary, RULES)


def meanings_with_flows(binary):
    """Observes the later actions and keys, and the choice of sensor, with a flow table and reassembly."""
    plain = frame("10.8.0.1", "10.8.0.2")
    marked = [plain[:15] + bytes([marks]) + plain[16:] for marks in (0, 0x01, 0xB8)]
    tagged = [frame("10.8.0.1", "10.8.0.2", tags=[(0x8100, vlan)]) for vlan in (7, 7, 8)]
    pieces = fragments(vxlan(frame("10.8.0.3", "10.8.0.4", payload=bytes(200))), 128, 1)
    frames = [*traffic(), *marked, *tagged, *map(in_vxlan, tagged), *pieces]
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    return fates(binary, RULES_SINCE_0_2, flows={"capacity": 1000}, reassemble=True)


def wrapped_traffic():
    """Returns both directions of six flows in each wrapper, as (the wrapper's name, frame)."""
    hosts = [(f"10.0.0.{flow}", "10.9.0.1") if flow % 3 else (f"2001:db8::{flow}", "2001:db8:9::") for flow in range(6)]
    inner = [frame(*pair[::way], *(20000, 443)[::way], tcp=True) for pair in hosts for way in (1, -1)]
    return [(name, wrap(data)) for name, wrap in WRAPPERS.items() for data in inner]


def wrappers(binary):
    """For each wrapper, its layers, the `tunnel` names that match it, and the sensors that its flows reach."""
    names, frames = zip(*wrapped_traffic())
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    tunnels = """vxlan geneve gre erspan gtp ipip mpls tzsp hp_erm capwap l2tp wccp wlan nsh pbb fabricpath vntag etag
        trustsec ttag arista macsec any none""".split()
    rules = [{"name": name, "match": {"tunnel": name}, "continue": True} for name in tunnels]
    ports = {"in": {"read": "in.pcap"}} | {name: {"discard": True} for name in SENSORS}
    config = write_config({"ports": ports, "rules": [*rules, {"name": "sensors", "balance": SENSORS}]})
    packets = explained(binary, "-c", config, "in.pcap")
    for wrapper in WRAPPERS:
        own = [packet for name, packet in zip(names, packets, strict=True) if name == wrapper]
        yield f"{wrapper}: layers {' '.join(own[0]['layers'])}"
        yield f"{wrapper}: matches {' '.join(own[0]['rules'])}"
        yield f"{wrapper}: reaches {' '.join(output for packet in own for output in packet['outputs'])}"


def stored_lists(binary, folder):
    """For each list file, which of some addresses or names it holds."""
    frames = [frame(address, "::1" if ":" in address else "10.0.0.1") for address in LISTED_ADDRESSES]
    for number, name in enumerate(LISTED_NAMES):
        frames.append(Connection(number).up(payload=tls_records(client_hello(name.encode(), 9))))
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    rules = [
        {"name": path.name, "match": {key: {"file": str(path)}}, "continue": True}
        for key, pattern in (("src", "addresses-*"), ("server_name", "names-*"))
        for path in sorted(folder.glob(f"lists/{pattern}"))
    ]
    packets = explained(binary, "-c", write_config({"ports": {"in": {"read": "in.pcap"}}, "rules": rules}), "in.pcap")
    for rule in rules:
        held = [item for item, p in zip(LISTED_ADDRESSES + LISTED_NAMES, packets) if rule["name"] in p["rules"]]
        assert held, rule
        yield f"{rule['name']}: {' '.join(held)}"


def stored_captures(binary, folder):
    for path in folder.glob("written.*"):
        ringpipe("run", "-r", path, "-w", "copy.pcap", binary=binary)
        yield f"{path.name}: {digest(read(pathlib.Path('copy.pcap')))}"


def explanations(binary):
    packets = explained(binary, "in.pcap")
    yield from flat(packets)
    for field in "number", "length", "layers", "outer", "community_id", "error":
        yield f"{field}: {digest([packet[field] for packet in packets])}"


def explanations_of_flows(binary):
    pathlib.Path("in.pcap").write_bytes(pcap(conversations()))
    packets = explained(binary, "in.pcap")
    yield from flat(packets)
    for field in "server_name", "community_id":
        yield f"{field}: {digest([packet[field] for packet in packets])}"
    for field in "src", "dst", "proto", "src_port", "dst_port":
        yield f"inner.{field}: {digest([packet['inner'][field] for packet in packets])}"


def metric_series(running):
    return (re.sub(r'(cpu|version|dpdk)="[^"]*"', r"\1", series) for series in running.metrics())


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
        yield from metric_series(running)
        yield from flat(json.loads(running.command("status", "--json", binary=binary).stdout), "status")
        yield from flat(running.stop(), "summary")


def daemon_with_flows(binary):
    """Observes a daemon that has flows, wrappers, a shunt, and outputs in several states."""
    frames = [data for _, data in wrapped_traffic()] + [packet.data for packet in conversations()]
    frames += [on_link(0x88B5, bytes(46)), *fragments(vxlan(frame(payload=bytes(200))), 128, 1)]
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    with Processes() as processes, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 0))
        ports = {
            "in": {"read": "in.pcap"},
            "mirror": {"udp": f"127.0.0.1:{free_port()}", "buffer": "64KiB"},  # This input keeps the run going.
            "out": {"discard": True},
            "drained": {"discard": True},
            "probed": {"discard": True, "probe": {"unix": "absent.sock"}},
            "unconnected": {"pcap_server": f"127.0.0.1:{free_port()}"},
        }
        rule = {"name": "sensors", "apply": {"cutoff": {"packets": 3}}, "balance": list(ports)[2:]}
        flows = {"capacity": 1000, "log": "flows.jsonl", "ipfix": f"127.0.0.1:{collector.getsockname()[1]}"}
        config = {"ports": ports, "rules": rule, "flows": flows, "reassemble": True, "rings": {"when_full": "shed"}}
        running = Daemon(processes, config | {"lcores": {"stages": ["rx", "parse", "tx"]}}, binary=binary)

        def lines_of(*command):
            return running.command(*command, binary=binary).stdout.decode().splitlines()

        until(lambda: running.status()["reassembly"] and running.port("probed")["state"] != "up")
        lines_of("drain", "drained")
        lines_of("shunt", "tcp", "192.0.2.1:40000", "198.51.100.1:443", "--for", "10m")
        (shunt,) = map(json.loads, lines_of("shunt", "--list", "--json"))
        yield from flat(shunt, "shunt")
        yield f"shunt.community_id = {shunt['community_id']}"
        yield from flat([json.loads(line) for line in lines_of("flows", "--json", "--top", 100)], "flows")
        yield from re.findall(r"^interface \{value=[^}]*\}", "\n".join(lines_of("extcap", "--extcap-interfaces")), re.M)
        status = json.loads("".join(lines_of("status", "--json")))
        for name, port in status["ports"].items():
            yield from (f"status.ports.{name}.{key} = {port[key]}" for key in ("kind", "input", "state", "draining"))
        yield from (f"on purpose: {reason}" for reason in status["reasons_on_purpose"])
        # A cause is a message for people, and may be reworded.
        yield from (re.sub(r'cause="(\\.|[^"])*"', "cause", series) for series in metric_series(running))
        # Whether a packet meets an output before it is known to be down depends on timing, so that drop is no fact.
        for name, counters in ("status", status), ("summary", running.stop()):
            yield from (fact for fact in flat(counters, name) if "link_down" not in fact)


# A release is observed by its own parts and by those of the releases before it.
ADDED_PARTS = {
    "0.1.0": [commands, configurations, meanings, stored_captures, explanations, daemon],
    "0.2.0": [meanings_with_flows, wrappers, stored_lists, explanations_of_flows, daemon_with_flows, flow_log, ipfix],
}
ADDED_CAPTURES = {
    "0.1.0": ["written.pcap", "written.pcapng"],
    "0.2.0": [f"written.pcap.{compression}" for compression in ("gz", "zst", "lz4", "xz", "bz2")],
}
PARTS_THAT_READ_A_FOLDER = configurations, stored_captures, stored_lists


def up_to(version, additions):
    versions = list(COMMITS)
    return [item for earlier in versions[: versions.index(version) + 1] for item in additions.get(earlier, [])]


def parts_of(version):
    return up_to(version, ADDED_PARTS)


@functools.cache
def observe(part, *arguments):
    pathlib.Path("in.pcap").write_bytes(pcap(timed(traffic())))
    return sorted(set(part(*arguments)))


def facts(part, binary, version):
    """Observes the part in the current directory. One that reads no release's folder runs once for all releases."""
    return observe(part, binary, HERE / version) if part in PARTS_THAT_READ_A_FOLDER else observe(part, binary)


def build_api_user(version, include):
    tool("g++", "-std=c++20", "-pthread", "-I", include, HERE / version / "lfq_api.cpp", "-o", "lfq_api")
    return pathlib.Path("lfq_api").absolute()


def store_examples(examples):
    """Copies the configurations of the release that is unpacked in the current directory."""
    shutil.copytree("config/examples", examples, dirs_exist_ok=True)
    for name in "systemd", "kubernetes/base", "kubernetes/sriov":
        shutil.copy(f"deploy/{name}/ringpipe.yaml", examples / f"{name.replace('/', '-')}.yaml")
    # The release's own list of every key, which its tests held to its loader and its schema.
    source = pathlib.Path("tests/e2e/test_shipped_files.py").read_text()
    every_key = re.search(r'EVERY_KEY = yaml.safe_load\(\n    """\n(.*?)"""', source, re.DOTALL)[1]
    every_key = every_key.replace("list.txt", "blocklist.txt").replace("cpu: 0", 'cpu: "${FIRST_CPU}"')
    (examples / "every-key.yaml").write_text(every_key)
    if "names.txt" in every_key:
        (examples / "names.txt").write_text("b.example\n")


def record(version, binary=None):
    binary = pathlib.Path(binary).resolve() if binary else release_binary(version)
    assert tool(binary, "--version").split() == ["ringpipe", version]
    folder, recorded = HERE / version, {}
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        unpack(version, directory)
        store_examples(folder / "examples")
        pathlib.Path("few.pcap").write_bytes(pcap([p._replace(wire=p.wire + 9) for p in timed(traffic())[:12]]))
        for name in up_to(version, ADDED_CAPTURES):
            ringpipe("run", "-r", "few.pcap", "-w", name, binary=binary)
            shutil.copy(name, folder)
        tool(build_api_user(version, "lfq/include"))
        for part in parts_of(version):
            os.chdir(tempfile.mkdtemp(dir=directory))
            recorded[part.__name__] = facts(part, binary, version)
    (folder / "facts.json").write_text(json.dumps(recorded, indent=1) + "\n")


if __name__ == "__main__":
    record(*sys.argv[1:])
