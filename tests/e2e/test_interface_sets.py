"""One port on many interfaces that come and go, and the names in its records."""
import datetime
import json
import os
import pathlib
import signal
import socket
import time

import pytest

from containers import Host, conversations_in, converse, whole
from harness import explain, job, ringpipe, tshark, until, write_config
from packets import frame, pcap, read, timed


def watching(interface, output="out.pcap", **more):
    ports = {"pods": {"interface": interface}, "out": {"write": output}}
    return {"ports": ports, "rules": {"forward": "out"}} | more


def interfaces(running):
    return {it["name"]: it for it in running.ask({"command": "interfaces", "port": "pods"})["interfaces"]}


def relist(running, text):
    pathlib.Path("pods.txt").write_text(text)
    running.command("reload")


def records():
    return [json.loads(line) for line in pathlib.Path("flows.json").read_text().splitlines()]


@pytest.mark.parametrize("bridged", [True, False])
@pytest.mark.parametrize("queues", [1, 2])
def test_each_conversation_of_a_watched_interface_is_read_whole_and_once(namespace, daemon, bridged, queues):
    host = Host(namespace, bridged)
    a, b, plain, other, another = map(host.add, ["pod1", "pod2", "pod3", "other1", "other2"], range(1, 6))
    # So the kernel cuts super-frames, and finishes checksums, between the two sightings.
    host.space.run("ethtool", "-K", "pod3", "tx", "off", "tso", "off", "gso", "off")
    config = watching("pod*")
    config["ports"]["pods"]["queues"] = queues
    with host.space:
        running = daemon(config)
    text = os.urandom(300_000)
    wanted = {converse(*pair, text): whole(text) for pair in [(a, b), (b, plain), (a, other), (other, b)]}
    converse(other, another, text)
    assert running.stop()["dropped"] == {}
    assert conversations_in("out.pcap") == wanted


def test_a_bridge_that_is_read_with_its_ports_adds_no_copy(namespace, daemon):
    host = Host(namespace)
    a, b = host.add("pod1", 1), host.add("pod2", 2)
    host.space.address, text = "10.9.0.254", os.urandom(100_000)
    with host.space:
        running = daemon(watching("*"))
    wanted = {converse(*pair, text): whole(text) for pair in [(a, b), (a, host.space), (host.space, b)]}
    running.stop()
    assert conversations_in("out.pcap") == wanted


def test_repeated_datagrams_are_all_read_and_a_fragmented_one_once(namespace, daemon):
    host = Host(namespace, bridged=False)
    a, b = host.add("pod1", 1), host.add("pod2", 2)
    host.space.ip("link set pod2 mtu 600")
    with host.space:
        running = daemon(watching(["pod1", "pod2"]))
    with a, socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_IP, 10, 0)  # IP_MTU_DISCOVER: routers may fragment
        for size in [10] * 50 + [1200, 4000]:
            sender.sendto(bytes(size), (b.address, 9))
    until(lambda: b.counters()["rx"]["packets"] > 60)
    running.stop()
    udp = [p.data for p in read(pathlib.Path("out.pcap")) if p.data[12:14] == b"\x08\x00" and p.data[23] == 17]
    assert sum(len(data) - 34 for data in udp) == 50 * 18 + 1208 + 4008


def test_unwatched_traffic_stays_out_of_the_kernels_ring(namespace, daemon):
    host = Host(namespace)
    watched, other, another = map(host.add, ["pod1", "other1", "other2"], [1, 2, 3])
    config = watching("pod*", flows={"log": "flows.json"})
    config["ports"]["pods"]["buffer"] = "2MiB"
    with host.space:
        running = daemon(config)
    # While nothing is read, these bytes would overflow the ring many times.
    running.process.send_signal(signal.SIGSTOP)
    converse(other, another, bytes(10_000_000))
    port = converse(watched, other, b"after")
    running.process.send_signal(signal.SIGCONT)
    assert running.stop()["ports"]["pods"]["missed"] == 0
    assert [(it["src_port"], it["interface"]) for it in records() if it["proto"] == 6] == [(port, "pod1")]


def test_hundreds_of_interfaces_are_read_from_their_first_packet_even_by_a_paused_daemon(namespace, daemon):
    host, far = namespace(), namespace()
    with host:
        running = daemon(watching(["pod*"], "out.pcapng"))
    for batch in range(3):
        numbers = range(100 * batch, 100 * batch + 100)
        if batch == 2:
            numbers = numbers[:10]
            running.process.send_signal(signal.SIGSTOP)
        names = {n: f"pod{n}" if n % 5 else f"other{n}" for n in numbers}
        # Every other one is renamed, as some plug-ins do.
        first_names = {n: names[n] if n % 2 else f"new{n}" for n in names}
        making = (f"link add {first_names[n]} type veth peer name v{n} netns {far.path}" for n in names)
        renaming = (f"link set new{n} name {names[n]}" for n in names if n % 2 == 0)
        Host.batch(host, *making, *renaming, *(f"link set {name} up" for name in names.values()))
        Host.batch(far, *(f"link set v{n} up" for n in names))
        with far, socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sender:
            sender.setsockopt(263, 20, 1)  # PACKET_QDISC_BYPASS, so that none is lost while a link comes up
            for n in names:
                sender.sendto(frame(sport=1000 + n), (f"v{n}", 0))
        Host.batch(host, *(f"link set {name} group 7" for name in names.values()), "link delete group 7")
    running.process.send_signal(signal.SIGCONT)
    until(lambda: running.status()["received"] == 168)
    assert running.stop()["reloads"]["success"] == 0
    assert sorted(tshark("out.pcapng", "frame.interface_name", "udp.srcport")) == sorted(
        [f"pod{n}", str(1000 + n)] for n in range(210) if n % 5
    )


def test_rules_match_the_interface_and_each_rotated_file_names_only_its_own(namespace, daemon):
    host, far = namespace(), namespace()
    for name in "pod1", "pod2", "cali1":
        host.connect(name, far, name)
    config = watching(["pod*", "cali*"], rules=[{"match": {"interface": "cali*"}, "drop": True}, {"forward": "out"}])
    config["ports"]["out"] = {"write": "out.pcapng", "rotate": {"size": "10KB"}}
    with host:
        running = daemon(config)
    for name in "pod1", "cali1", "pod2":
        far.wire(name).send([frame(payload=name.encode().ljust(1000))] * 30)
    assert running.stop()["dropped"] == {"rule": 30}
    files = sorted(pathlib.Path().glob("out*.pcapng"))
    assert len(files) > 4 and b"pod1" not in files[-1].read_bytes()
    rows = [row for file in files for row in tshark(file, "frame.interface_name", "udp.payload")]
    assert len(rows) == 60 and all(bytes.fromhex(data).strip().decode() == name for name, data in rows)


def test_a_captures_interfaces_are_matched_and_recorded_too(namespace, daemon):
    host, far = namespace(), namespace()
    for name in "pod1", "pod2":
        host.connect(name, far, name)
    with host:
        running = daemon(watching("pod?", "out.pcapng"))
    far.wire("pod1").send([frame(sport=1)])
    far.wire("pod2").send([frame(sport=2)])
    running.stop()
    ports = {"in": {"read": "out.pcapng"}, "out": {"discard": True}}
    job({"ports": ports, "flows": {"log": "flows.json"}, "rules": {"match": {"interface": "pod2"}, "forward": "out"}})
    assert sorted((it["interface"], it["outputs"]) for it in records()) == [("pod1", []), ("pod2", ["out"])]


@pytest.mark.parametrize("order", [["pod1 pod2"], ["pod1", "pod1 pod2"], ["pod2", "pod1 pod2"]])
def test_held_frames_go_on_once_when_their_interfaces_are_listed(namespace, daemon, order):
    host = Host(namespace)
    old = host.add("old", 9)
    pathlib.Path("pods.txt").write_text("old\nhold *\n")
    with host.space:
        running = daemon(watching({"file": "pods.txt"}))
    a, b, other, another = map(host.add, ["pod1", "pod2", "other1", "other2"], range(1, 5))
    wanted = {converse(*pair, b"early"): whole(b"early") for pair in [(a, old), (old, b), (a, b), (other, a)]}
    converse(other, another, b"secret")
    until(lambda: interfaces(running)["pod2"]["senders"] == [b.address])
    for names in order:
        relist(running, "\n".join(["old", *names.split(), "skip other*", "hold *"]))
        time.sleep(0.1)
    wanted[converse(a, b, b"late")] = whole(b"late")
    running.stop()
    assert conversations_in("out.pcap") == wanted


def test_a_busy_held_interface_leaves_room_for_others_and_its_own_loss_is_counted(namespace, daemon):
    host = Host(namespace)
    pathlib.Path("pods.txt").write_text("skip server\nhold *\n")
    server, busy, quiet = map(host.add, ["server", "busy", "quiet"], [1, 2, 3])
    config = watching({"file": "pods.txt"}, rules={"forward": ["out", "history"]})
    config["ports"]["history"] = {"record": "history", "keep": {"size": "100MB"}}
    with host.space:
        running = daemon(config)
    converse(busy, server, bytes(10_000_000))
    lost_by = datetime.datetime.now(datetime.UTC).isoformat()
    time.sleep(1)
    port = converse(quiet, server, b"still here")
    until(lambda: interfaces(running)["quiet"]["senders"])
    relist(running, "busy\nquiet\n")
    until(lambda: running.port("pods")["missed"] > 0)
    assert "list it sooner" in str(running.stop()["verdict"])
    assert conversations_in("out.pcap")[port] == whole(b"still here") and "more than could be held" in running.log
    assert "lost" in ringpipe("recall", "history", "--port", 9, "--until", lost_by, "--list", status=None).stderr


@pytest.mark.parametrize("last_line", ["younger", "*r"])
def test_a_peers_conversations_are_left_to_it_by_the_interfaces_below_its_line(namespace, daemon, last_line):
    host = Host(namespace)
    older, peer, younger = map(host.add, ["older", "far", "younger"], [1, 2, 3])
    pathlib.Path("pods.txt").write_text(f"older\npeer {peer.address}\n{last_line}\n")
    with host.space:
        running = daemon(watching({"file": "pods.txt"}))
    wanted = {converse(*pair, b"x"): whole(b"x") for pair in [(older, peer), (younger, older)]}
    converse(younger, peer, b"x"), converse(peer, younger, b"x")
    running.stop()
    assert conversations_in("out.pcap") == wanted


@pytest.mark.parametrize("line, cause", [("!veth1", "skip NAME"), ("hold", "after it"), ("veth[", "open bracket")])
def test_a_slip_in_a_list_of_interfaces_is_refused(line, cause):
    pathlib.Path("pods.txt").write_text(f"veth0\n{line}\n")
    error = ringpipe("check", "-c", write_config(watching({"file": "pods.txt"})), status=2).stderr
    assert "pods.txt:2" in error and cause in error


def test_explain_matches_interfaces_and_an_anonymized_capture_names_none(namespace, daemon):
    host = Host(namespace)
    a, b = host.add("cali1", 1), host.add("pod2", 2)
    config = watching(["cali*", "pod*"], "out.pcapng")
    config["ports"]["shared"] = {"write": "shared.pcapng"}
    hiding = {"apply": {"anonymize": {"key_file": "key"}}, "forward": "shared", "continue": True}
    ringpipe("anonymize", "--key-file", "key", "--new-key")
    with host.space:
        running = daemon(config | {"rules": [hiding, config["rules"]]})
    converse(a, b, b"x")
    running.stop()
    assert {name for name, in tshark("shared.pcapng", "frame.interface_name")} == {"anonymized"}
    rules = [{"name": "cali", "match": {"interface": "cali*"}, "drop": True}, {"name": "rest", "forward": "out"}]
    explained = explain("out.pcapng", "-c", write_config(config | {"rules": rules}))
    wanted = [["cali" if name == "cali1" else "rest"] for name, in tshark("out.pcapng", "frame.interface_name")]
    assert [it["rules"] for it in explained] == wanted and ["cali"] in wanted and ["rest"] in wanted


def test_listed_interfaces_are_promiscuous_only_while_they_are_listed(namespace, daemon):
    host = Host(namespace, bridged=False)
    containers = host.add("pod1", 1), host.add("pod2", 2)
    pathlib.Path("pods.txt").write_bytes("\ufeff# Saved on Windows\r\npod1@if2:\r\n\r\n".encode("utf-16-le"))
    with host.space:
        running = daemon(watching({"file": "pods.txt"}))

    def promiscuous():
        links = (host.space.ip(f"-d -j link show pod{it.address[-1]}") for it in containers)
        return [json.loads(link)[0]["promiscuity"] for link in links]

    assert promiscuous() == [1, 0]
    relist(running, "pod2\n")
    assert promiscuous() == [0, 1] and "opened" not in running.log


@pytest.mark.parametrize(
    "line, cause", [("eth0 eth1", "one name"), ("x" * 16, "15 bytes"), ("peer nowhere", "address"), ("any", '"*"')]
)
def test_a_wrong_line_in_a_list_of_interfaces_is_named(line, cause):
    pathlib.Path("pods.txt").write_text(f"eth9\n{line}\n")
    report = ringpipe("check", "-c", write_config(watching({"file": "pods.txt"})), status=2).stderr
    assert "pods.txt:2:" in report and cause in report


def labelled(names):
    pathlib.Path("names.txt").write_bytes(names)
    sources = "10.1.2.3", "10.1.9.9", "192.0.2.1"
    pathlib.Path("in.pcap").write_bytes(pcap(timed([*(frame(src) for src in sources), frame("2001:db8::1", "::2")])))
    ports = {"in": {"read": "in.pcap"}, "history": {"record": "history"}}
    settings = {"names": {"file": "names.txt"}, "flows": {"log": "flows.json"}}
    job({"ports": ports, "rules": {"forward": "history"}} | settings)
    return [it["src_name"] for it in sorted(records(), key=lambda it: it["start"])]


@pytest.mark.parametrize(
    "names",
    [
        '10.1.0.0/16 Büro, "Süd"\n10.1.2.3\tweb  # the shop\n2001:db8::/32 six'.encode(),
        'address;name\r\n10.1.0.0/16;Büro, "Süd"\r\n10.1.2.3;web;x\r\n;;\r\n2001:db8::/32;six\r\n'.encode("cp1252"),
        '10.1.0.0 255.255.0.0 Büro, "Süd"\n"10.1.2.3","web"\n2001:db8::1 six\n'.encode("utf-16"),
    ],
)
def test_the_longest_prefix_labels_an_address_in_records_and_in_recall(names):
    wanted = ["web", 'Büro, "Süd"', None, "six"]
    assert labelled(names) == wanted
    for _ in "with its index", "without":
        listed = ringpipe("recall", "history", "--list", "--json").stdout.splitlines()
        assert [json.loads(line)["src_name"] for line in listed] == wanted
        assert b"10.1.2.3:40000 (web)" in ringpipe("recall", "history", "--list").stdout
        for index in set(pathlib.Path("history").iterdir()) - set(pathlib.Path("history").glob("*.pcapng")):
            index.unlink()


def test_a_flow_keeps_the_labels_that_held_when_it_began(tapped, daemon):
    host, source = tapped
    names = pathlib.Path("names.txt")
    names.write_text("10.0.0.1 first\n")
    ports = {"in": {"interface": "tap0"}, "history": {"record": "history", "keep": {"size": "10MB"}}}
    with host:
        running = daemon(
            {
                "ports": ports,
                "names": {"file": "names.txt"},
                "flows": {"log": "flows.json"},
                "rules": {"from": "in", "forward": "history"},
            }
        )
    early = [frame(sport=1), frame("10.0.0.3", sport=2)]
    source.wire().send(early)
    until(lambda: running.status()["sent"] == 2)
    names.write_text("10.0.0.1 second\n10.0.0.2 late\n10.0.0.3 known late since=2020-01-01T00:00:00Z\n")
    running.command("reload")
    source.wire().send([*early, frame(sport=3)])
    until(lambda: running.status()["sent"] == 5)
    assert b"10.0.0.1:1 (first)" in running.command("flows").stdout
    running.stop()
    recalled = map(json.loads, ringpipe("recall", "history", "--list", "--json").stdout.splitlines())
    for flows in records(), recalled:
        assert sorted((it["src_port"], it["src_name"], it["dst_name"]) for it in flows) == [
            (1, "first", None),
            (2, "known late", None),
            (3, "second", "late"),
        ]
    assert {it["interface"] for it in records()} == {"tap0"}


@pytest.mark.parametrize(
    "line, cause", [("10.0.0.1", "needs a label"), ("web 10.0.0.1", "address"), ("::1 a since=x", "time")]
)
def test_a_wrong_line_in_a_list_of_labels_is_named(line, cause):
    pathlib.Path("names.txt").write_text(f"10.0.0.9 fine\n{line}\n")
    report = ringpipe("check", "-c", write_config(watching("eth0*", names={"file": "names.txt"})), status=2).stderr
    assert "names.txt:2:" in report and cause in report
