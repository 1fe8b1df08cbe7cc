"""Real captures, with tshark, tcpdump and the Community ID baseline as the judges."""
import concurrent.futures
import ipaddress
import json
import pathlib
import subprocess

import pytest

from harness import CAPTURES, explain, faults, job, ringpipe, tool, tshark
from packets import parse, pcap, read

FILTERS = [
    "tcp",
    "udp port 53",
    "tcp[13] == 2",
    "tcp[tcpflags] & tcp-syn != 0",
    "vlan and ip",
    "ip6 and not icmp6",
    "net 192.168.0.0/16 or net 10.0.0.0/8",
    "greater 200",
    "ip[6:2] & 0x3fff != 0",
    "arp or ether multicast",
    "mpls",
    "portrange 1-1024 and not tcp",
    "vlan and vlan",
    "pppoes",
    "ip broadcast",
    "geneve and ip",
]
ALL = pathlib.Path("all.pcap")


def in_parallel(function, items):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        return list(pool.map(function, items))


@pytest.fixture
def everything(captures):
    """All of them as one Ethernet file."""
    ALL.write_bytes(pcap(sum(in_parallel(lambda c: parse(ringpipe("run", "-r", c, "-w", "-").stdout), captures), [])))
    return ALL


def test_tshark_sees_the_same_packets_out_as_in(captures):
    fields = (
        "frame.encap_type",
        "frame.time_epoch",
        "frame.len",
        "frame.cap_len",
        "frame.md5_hash",
        "ip.src",
        "ipv6.src",
    )
    options = [
        "-o",
        "frame.generate_md5_hash:TRUE",
        "-o",
        "ip.defragment:FALSE",
        "-o",
        "ipv6.defragment:FALSE",
        "-E",
        "occurrence=f",
    ]
    outputs = [f"{number}.pcapng" for number in range(len(captures))]
    in_parallel(lambda pair: ringpipe("run", "-r", pair[0], "-w", pair[1]), zip(captures, outputs))
    pathlib.Path("joined.pcapng").write_bytes(b"".join(pathlib.Path(name).read_bytes() for name in outputs))
    after = iter(tshark("joined.pcapng", *fields, options=options))
    for capture, rows in zip(captures, in_parallel(lambda c: tshark(c, *fields, options=options), captures)):
        for row in filter(lambda row: row[0], rows):  # other rows are blocks that hold no packet
            row[1] = row[1] or "0.000000000"
            out = next(after)
            assert out == row if row[0] == "1" else (out[1], out[5:]) == (row[1], row[5:]), capture
    assert next(after, None) is None


@pytest.mark.parametrize("expression", FILTERS)
def test_a_filter_selects_exactly_what_tcpdump_selects(captures, tmp_path_factory, expression):
    joined = tmp_path_factory.getbasetemp() / "ethernet.pcap"
    if not joined.exists():
        kinds = tool("capinfos", "-T", "-r", "-E", *captures).splitlines()
        tool(
            "mergecap",
            "-a",
            "-F",
            "nsecpcap",
            "-w",
            joined,
            *(c for c, kind in zip(captures, kinds) if kind.endswith("\tether")),
        )
    expected = subprocess.run(
        ["tcpdump", "--nano", "-r", "-", "-w", "-", expression],
        input=joined.read_bytes(),
        capture_output=True,
        check=True,
    ).stdout
    ringpipe("run", "-r", joined, "-w", "out.pcap", *expression.split())
    assert read(pathlib.Path("out.pcap")) == parse(expected)
    assert 0 < len(parse(expected)) < 2000


def tshark_flows(packet):
    """Each IP layer's flow, down to the first thing that is no tunnel."""
    flows = []
    for name, layer in packet:
        fields = dict(layer) if isinstance(layer, list) else {}
        if name in ("ip", "ipv6") and f"{name}.dst" in fields:
            protocol = fields.get("ip.proto") or fields["ipv6.nxt"]
            for key, extension in layer:
                if name == "ipv6" and isinstance(extension, list):
                    protocol = next((v for k, v in extension if k.endswith((".nxt", ".next_header"))), protocol)
            flows.append(
                {
                    "src": fields[f"{name}.src"],
                    "dst": fields[f"{name}.dst"],
                    "proto": int(protocol),
                    "src_port": None,
                    "dst_port": None,
                }
            )
        elif name in ("tcp", "udp", "sctp") and f"{name}.dstport" in fields:
            flows[-1] |= {"src_port": int(fields[f"{name}.srcport"]), "dst_port": int(fields[f"{name}.dstport"])}
        elif name == "ah":
            flows[-1]["proto"] = int(fields["ah.next_header"])
    return flows


def test_flows_agree_with_tshark(everything):
    text = tool(
        "tshark",
        "-n",
        "-r",
        everything,
        "-T",
        "json",
        "-o",
        "ip.defragment:FALSE",
        "-o",
        "ipv6.defragment:FALSE",
        "-o",
        "ip.tso_support:TRUE",
        "--disable-protocol",
        "teredo",
    )
    dissected = [dict(dict(packet)["_source"])["layers"] for packet in json.loads(text, object_pairs_hook=list)]
    explained = explain(everything)
    assert len(explained) == len(dissected) > 1000
    wrong, first_fragments = [], []
    for ours, theirs in zip(explained, dissected):
        flows = tshark_flows(theirs) or [None]
        expected = flows[0], flows[-1]
        if ours["fragment"] and expected[1]["src_port"] is not None:
            first_fragments.append(expected)
        if (ours["outer"], ours["inner"]) != expected:
            wrong.append((ours, expected))
    # Unlike tshark's, a later fragment has the flows of its first.
    wrong = [
        (ours, expected)
        for ours, expected in wrong
        if not (
            ours["fragment"]
            and (ours["outer"], ours["inner"]) in first_fragments
            and ours["outer"]["src"] == expected[0]["src"]
        )
    ]
    assert not wrong, "\n".join(map(str, wrong[:9])) + f"\n{len(wrong)} in all"
    assert sum(packet["outer"] != packet["inner"] for packet in explained) > 100


def test_nothing_that_tshark_finds_sound_is_malformed(captures):
    patterns = "captures/*/*/*.pcap", "traffic/*.pcap*", "alerts/*/*.pcap*"
    more = [path for pattern in patterns for path in CAPTURES.parent.glob(pattern)]
    ports = {"in": {"read": [*map(str, captures + more)]}, "out": {"write": "malformed.pcap"}}
    job({"ports": ports, "rules": {"match": {"malformed": True}, "forward": "out"}})
    is_sound = "!_ws.malformed && !(_ws.expert.severity >= warning)"
    assert tshark("malformed.pcap", "frame.protocols", options=["-Y", is_sound]) == []


def test_community_ids_agree_with_the_published_baseline(captures):
    baseline = json.loads((CAPTURES / "community-id-spec/baseline_deflt.json").read_text())
    found = {
        (ipaddress.ip_address(p["inner"]["src"]), p["inner"]["proto"], p["community_id"])
        for capture in CAPTURES.glob("community-id-spec/*.pcap")
        for p in explain(capture)
        if p["inner"]
    }
    assert found == {(ipaddress.ip_address(flow["saddr"]), flow["proto"], flow["communityid"]) for flow in baseline}


@pytest.mark.parametrize(
    "action",
    [
        "decap",
        "strip_vlan",
        {"push_vlan": 100},
        {"vxlan": {"vni": 5, "src": "192.0.2.1", "dst": "192.0.2.2"}},
        {"vxlan": {"vni": 5, "src": "2001:db8::1", "dst": "2001:db8::2"}},
    ],
    ids=str,
)
def test_an_edit_adds_no_malformation_or_bad_checksum(everything, action):
    everything.write_bytes(pcap([p for p in read(everything) if p.wire < 65000]))
    summary = job(
        {
            "ports": {"in": {"read": str(everything)}, "out": {"write": "out.pcap"}},
            "rules": {"apply": [action], "forward": "out"},
        }
    )
    assert summary["dropped"] == {} and read(pathlib.Path("out.pcap")) != read(everything)
    before, after = in_parallel(faults, [everything, "out.pcap"])
    assert after <= before


def test_explain_predicts_what_a_run_does(everything):
    outputs = "a", "b", "c"
    config = {
        "ports": {"in": {"read": str(everything)}} | {name: {"write": f"{name}.pcap"} for name in outputs},
        "rules": [
            {"name": "web", "match": {"inner": {"port": 80}}, "drop": True},
            {"name": "dns", "filter": "udp port 53", "forward": "c", "continue": True},
            {"name": "rest", "apply": ["decap", "dedup"], "balance": ["a", "b"]},
        ],
    }
    summary = job(config)
    for name in outputs:
        pathlib.Path(f"{name}.pcap").unlink()
    explained = explain(everything, "-c", "config.yaml")
    assert [p["number"] for p in explained] == list(range(1, summary["received"] + 1))
    for key, counts in (
        ("rules", summary["rules"]),
        ("dropped", summary["dropped"]),
        ("outputs", {name: summary["ports"][name]["sent"] for name in outputs}),
    ):
        assert {name: sum(p[key].count(name) for p in explained) for name in counts} == counts
    assert not list(pathlib.Path().glob("?.pcap"))
    assert b"  rules         dns, rest\n" in ringpipe("explain", "-c", "config.yaml", everything).stdout
