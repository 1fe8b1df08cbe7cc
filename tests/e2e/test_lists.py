"""A list is read rightly, or refused with its cause."""
import gzip
import io
import json
import pathlib
import random
import re
import zipfile

import pytest

from flows import Connection, client_hello, tls_records
from harness import explain, ringpipe, write_config
from packets import frame, pcap, timed

A, B, C = "ads.example.net", "track.example.org", "cdn.example.com"
X, Y, Z = "192.0.2.7", "10.1.2.3", "2001:db8::5"
PORTS = {"in": {"read": "in.pcap"}, "out": {"discard": True}}


def config_with(key, content):
    pathlib.Path("list").write_bytes(content if isinstance(content, bytes) else content.encode())
    return write_config({"ports": PORTS, "rules": {"match": {key: {"file": "list"}}, "forward": "out"}})


def hellos(names):
    return [Connection(n).up(payload=tls_records(client_hello(name.encode(), 9))) for n, name in enumerate(names)]


def matched(key, content):
    probes = [A, B, C] if key == "server_name" else [X, Y, Z]
    frames = [frame(address, "fd00::1" if ":" in address else "198.18.0.1") for address in (X, Y, Z)]
    pathlib.Path("in.pcap").write_bytes(pcap(timed(hellos(probes) if key == "server_name" else frames)))
    return [probe for probe, it in zip(probes, explain("in.pcap", "-c", config_with(key, content))) if it["outputs"]]


@pytest.mark.parametrize(
    "text",
    [
        f"0.0.0.0 {A} {B}\n",
        f"127.0.0.1\t{A}\tlocalhost {B} # {C}\n".replace("\t", " "),
        f"127.0.0.1 localhost\n255.255.255.255 broadcasthost\nfe80::1%lo0 localhost\n0.0.0.0 {A}\n::\t{B}\n",
        f"{A}, {B}\n",
        f"{A} {B}\n",
        json.dumps([A, B]),
        f"{A}\n;{C}\n; {C}\n{B} ; was {C}\n",
        f"// {C}\n{A}\n//{C}\n{B} // was {C}\n",
        f"source,domain\n{C},{A}\n{C},{B}\n{C},\n",
        f"Host Name\tmeta.source\n{A}\t{C}\n192.0.2.1\t{C}\n{B}\t{C}\n",
        f"rank,domain\r\n1,{A}\r\n,\r\n2,{B}\r\n,\r\n",
        f"sep=;\r\nnote;domain\r\n;{A}\r\n\"see {C}; twice\";{B}\r\n",
        f"Top sites,\nrank,domain\n1,{A}\n2,{B}\n",
        f"Top sites of 2026\n{A}\n{B}\n",
        f"domain\n{A}\n{B}\n",
        f"2026-01-05T10:00:00.123Z,{A},https://{C}/,1.5\n2026-01-05T10:00:07.500Z,{B},,\n",
        f"#fields\tindicator\tindicator_type\tmeta.source\n{A}\tIntel::DOMAIN\t{C}\n{X}\tIntel::ADDR\t{C}\n"
        f"{C}\tIntel::FILE_NAME\t-\n{B}\tIntel::DOMAIN\t-\n",
    ],
)
def test_lists_of_names_are_read_as_people_save_them(text):
    assert matched("server_name", text) == [A, B]


@pytest.mark.parametrize(
    "text",
    [
        "[192.0.2.0/24,172.16.0.0/12,2001:db8::/32]\n",
        'HOME_NET: "[192.0.2.0/24, [172.16.0.0/12, 2001:db8::/32]]"\n',
        json.dumps(["192.0.2.0/24", "172.16.0.0/12", "2001:db8::/32"]),
        "192.0.2.0/24     Lab [east]\n[2001:db8::]/48  Campus\n",
        f"// {Y}\n{X} // not {Y}\n; {Y}\n{Z}\n",
        f"#fields\tindicator\tindicator_type\n{X}\tIntel::ADDR\t{Y}\n{A}\tIntel::DOMAIN\t{Y}\n{Z}/128\tIntel::SUBNET\n",
        f"sep=;\nOur networks;\nname;ip\nlab;{X}\n;\ncampus;{Z}\n",
    ],
)
def test_lists_of_addresses_are_read_as_people_save_them(text):
    assert matched("src", text) == [X, Z]


def zipped():
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr("top-1m.csv", f"1,{A}\n")
    return data.getvalue()


@pytest.mark.parametrize(
    "key, content, line, cause",
    [
        ("server_name", zipped(), 1, "unzip"),
        ("src", gzip.compress(X.encode()), 1, "gunzip"),
        ("server_name", f"! Title: a list\n||{A}^\n", 2, "adblock"),
        ("src", json.dumps({"prefixes": [{"ip_prefix": X}]}, indent=2), 1, "JSON"),
        ("server_name", json.dumps([A, B], indent=2), 1, "JSON"),
        ("src", "!10.1.0.0/16\n10.0.0.0/8\n", 1, "exception"),
        ("src", "[10.0.0.0/8,!10.1.0.0/16]\n", 1, "exception"),
        ("src", "![10.0.0.0/8]\n", 1, "exception"),
        ("server_name", f"!{C}\n{A}\n", 1, "not a server name"),
        ("server_name", f"1,{C},{A}\n", 1, "two names"),
        ("server_name", "Service not available\n", 1, "no server name"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_what_cannot_be_read_rightly_is_refused_with_its_cause(key, content, line, cause):
    said = ringpipe("check", "-c", config_with(key, content), status=2).stderr
    assert f"list:{line}:" in said and cause in said


def test_a_wildcard_without_quotes_is_told_to_have_them():
    config = write_config("ports: {in: {read: x}}\nrules:\n  - match: {server_name: *.example.com}\n    drop: true\n")
    assert 'quote a name like "*.example.com"' in ringpipe("check", "-c", config, status=2).stderr


def test_check_counts_each_lists_entries():
    assert b"list: 3 entries\n" in ringpipe("check", "-c", config_with("server_name", f"{A} {B}\n{C}\n")).stdout


def test_many_rules_with_names_match_as_if_tried_in_turn():
    draw = random.Random(1)

    def name():
        return ".".join(draw.choices("abcd", k=draw.randint(1, 4)))

    def covers(entry, host):
        return entry == host or entry.startswith("*") and host.endswith(entry[1:])

    rules = []
    for number in range(300):
        entries = [draw.choice(["", "", "*."]) + name() + ".x" for _ in range(300 if number == 200 else 2)]
        match = {"server_name": entries, "dst_port": draw.choice([443, 443, 80])}
        rules.append({"name": f"r{number}", "match": match, "forward": "out", "continue": draw.random() < 0.7})
    rules.insert(100, {"name": "all", "match": {"dst_port": 443}, "forward": "out", "continue": True})
    names = [name() + ".x" for _ in range(200)]
    pathlib.Path("in.pcap").write_bytes(pcap(timed(hellos(names))))
    for host, got in zip(names, explain("in.pcap", "-c", write_config({"ports": PORTS, "rules": rules})), strict=True):
        wanted = []
        for rule in rules:
            match = rule["match"]
            if match["dst_port"] == 443 and any(covers(entry, host) for entry in match.get("server_name", "*")):
                wanted.append(rule["name"])
                if not rule["continue"]:
                    break
        assert got["rules"] == wanted, host


@pytest.mark.parametrize(
    "key, text, entries",
    [
        ("host", "note,ip\nticket #12,1.2.3.4\nok,5.6.7.8\n", None),
        ("host", "1.2.3.4;5.6.7.8;9.9.9.9\n", None),
        ("host", "l.2.3.4\n5.6.7.8\n", None),
        ("server_name", "ticket #12,a.example\nok,b.example\n", None),
        ("server_name", "# domain,source\nevil.example,good.example\n", 1),
    ],
)
def test_no_row_of_a_list_passes_for_a_header_or_a_comment(key, text, entries):
    pathlib.Path("list.csv").write_text(text)
    rules = {"match": {key: {"file": "list.csv"}}, "drop": True}
    config = write_config({"ports": {"in": {"read": "in.pcap"}}, "rules": rules})
    done = ringpipe("check", "-c", config, status=0 if entries else 2)
    assert re.search(rb"\b1 entr", done.stdout) if entries else "list.csv:" in done.stderr
