"""Reloads that change inputs, flows and the plan, and what a reload leaves behind."""
import gzip
import os
import pathlib
import re
import signal
import socket
import subprocess
import threading

import pytest

from flows import Connection, records
from harness import BINARY, free_port, ringpipe, until, write_config
from packets import frame, generated, numbered, pcap, read
from sensors import VXLAN, Mirror, Sensor, local

DISCARD = {"discard": True}
TRICKLE = {"generate": {"rate": 1000}}
POOL_SIZE = "ringpipe_buffers_capacity"
LAYOUTS = {
    "one lcore": {},
    "steered": {"lcores": [{"stages": "rx"}, {"stages": "parse"}, {"stages": ["parse", "tx"]}]},
}


def frames(count):
    return [packet.data for packet in numbered(count)]


def reload(running, config):
    running.configure(config)
    running.command("reload")


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_inputs_of_each_kind_come_and_go_and_the_others_lose_and_reorder_nothing(daemon, namespace, layout):
    host, source = namespace(), namespace()
    host.connect("tap", source)
    pathlib.Path("in.pcap").write_bytes(pcap(numbered(100)))

    def config(extra=None):
        ports = {"steady": {"generate": {"rate": 50000, "flows": 1}}, "kept": {"write": "kept.pcap"}}
        rules = [{"from": "steady", "forward": "kept"}]
        if extra:
            ports |= {"extra": extra, "rest": DISCARD}
            rules.append({"from": "extra", "forward": "rest"})
        return {"ports": ports, "rules": rules, "rings": {"when_full": "wait"}} | layout

    def send_to_mirror():
        with host, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for data in frames(100):
                sender.sendto(VXLAN + data, ("127.0.0.1", mirror.port))

    with host:
        running, mirror = daemon(config()), Mirror()
    received = 0
    for _ in range(3):
        for extra, send in [
            ({"interface": "tap"}, lambda: source.wire().send(frames(100))),
            (mirror.settings, send_to_mirror),
            ({"read": "in.pcap"}, lambda: None),
        ]:
            reload(running, config(extra))
            send()
            received += 100
            until(lambda: running.port("rest")["sent"] == 100)
            reload(running, config())
    summary = running.stop()
    assert summary["dropped"] == {} and summary["received_by_removed_ports"] == received
    numbers = [generated(packet.data)[1] for packet in read(pathlib.Path("kept.pcap"))]
    assert numbers == list(range(summary["ports"]["steady"]["received"]))


def test_a_changed_socket_input_takes_over_its_own_address(daemon):
    mirror = Mirror()
    config = {"ports": {"mirror": mirror.settings, "out": DISCARD}, "rules": {"forward": "out"}}
    running = daemon(config)
    for size in "1MiB", "2MiB":
        config["ports"]["mirror"] = mirror.settings | {"buffer": size}
        reload(running, config)
        mirror.send(running, frames(10))
    assert running.stop()["sent"] == 20


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_flows_can_be_turned_on(daemon, layout):
    mirror = Mirror()
    config = {"ports": {"mirror": mirror.settings, "out": DISCARD}, "rules": {"forward": "out"}} | layout
    running = daemon(config)
    mirror.send(running, Connection(0).handshake())
    config["rules"]["apply"] = ["decap", {"cutoff": {"packets": 3}}]
    reload(running, config | {"flows": {"log": "flows.jsonl"}})
    talks = [Connection(number) for number in range(1, 21)]
    mirror.send(running, [data for talk in talks for data in [*talk.handshake(), talk.up(payload=b"late")]])
    assert running.stop()["dropped"] == {"cutoff": 20} and len(records()) == 20


def test_a_reload_plans_as_a_fresh_start_would(daemon, namespace):
    host, far = namespace(), namespace()
    for name in "ab":
        host.connect(f"leg{name}", far, f"leg{name}")
    ports = {name: {"interface": f"leg{name}"} for name in "ab"}
    lcores = {"lcores": [{"stages": ["rx", "parse", "tx"]}] * 2}
    inline = {"ports": ports, "rules": [{"from": "a", "forward": "b"}, {"from": "b", "forward": "a"}]} | lcores
    rules = [{"from": ["a", "b"], "apply": ["decap", {"slice": 99}], "forward": "out", "continue": True}] * 8
    tap = {"ports": ports | {"out": DISCARD}, "rules": rules} | lcores
    with host:
        running, fresh = daemon(inline), daemon(tap, name="fresh")
    reload(running, tap)
    got, wanted = running.status(), fresh.status()
    assert [lcore["inputs"] for lcore in got["lcores"]] == [lcore["inputs"] for lcore in wanted["lcores"]]
    assert [ring["name"] for ring in got["rings"]] == [ring["name"] for ring in wanted["rings"]]
    with host:
        assert running.metrics()[POOL_SIZE] >= fresh.metrics()[POOL_SIZE]


def test_unnamed_rules_keep_their_own_state_when_another_is_put_above(daemon):
    mirror = Mirror()
    rules = [{"match": {"inner": {"port": port}}, "apply": "dedup", "forward": "out"} for port in (53, 80)]
    config = {"ports": {"mirror": mirror.settings, "out": DISCARD}, "rules": rules}
    running = daemon(config)
    mirror.send(running, [frame(dport=53, payload=bytes([n])) for n in range(3)] + [frame(dport=80)])
    reload(running, config | {"rules": [{"match": {"inner": {"port": 22}}, "drop": True}, *rules]})
    assert running.status()["rules"] == {"1": 0, "2": 3, "3": 1}


def test_cutoff_still_cuts_after_any_number_of_rules_have_come_and_gone(daemon):
    mirror, talks = Mirror(), [Connection(number) for number in range(50)]

    def config(name):
        rule = {"name": name, "apply": {"cutoff": {"packets": 1, "bytes": "1MB"}}, "forward": "out"}
        return {"ports": {"mirror": mirror.settings, "out": DISCARD}, "rules": rule, "flows": {"capacity": 64}}

    running = daemon(config("first"))
    for turn in range(40):
        reload(running, config(f"turn{turn}"))
        mirror.send(running, [talk.up(payload=b"data") for talk in talks] * 2)
    assert running.stop()["dropped"] == {"cutoff": 40 * 50}


def test_a_change_of_allow_keeps_the_sensors_that_it_still_allows(daemon):
    mirror, port = Mirror(), free_port()

    def config(*allowed):
        ports = {"mirror": mirror.settings, "out": {"pcap_server": local(port), "allow": list(allowed)}}
        return {"ports": ports, "rules": {"apply": "decap", "forward": "out"}}

    running = daemon(config("127.0.0.1", "127.0.0.2"))
    kept, barred = (
        Sensor(socket.create_connection(("127.0.0.1", port), source_address=(address, 0)))
        for address in ("127.0.0.1", "127.0.0.2")
    )
    until(lambda: running.port("out")["peers"] == 2)
    reload(running, config("127.0.0.1", "10.0.0.0/8"))
    until(lambda: running.port("out")["peers"] == 1)
    mirror.send(running, frames(10))
    running.stop()
    assert (len(kept.packets()), len(barred.packets())) == (10, 0)


def test_quick_reloads_of_a_file_erase_no_packet(daemon):
    mirror = Mirror()

    def config(turn):
        ports = {"mirror": mirror.settings, "out": {"write": "out.pcap", "rotate": {"size": f"{100 + turn}MB"}}}
        return {"ports": ports, "rules": {"forward": "out"}}

    running = daemon(config(0))
    for turn in range(1, 30):
        mirror.send(running, frames(3))
        reload(running, config(turn))
    running.stop()
    assert sum(len(read(path)) for path in pathlib.Path().glob("out*.pcap")) == 29 * 3


def test_status_and_links_are_served_while_a_reload_is_stuck(daemon, processes, namespace):
    host, far = namespace(), namespace()
    host.connect("out", far)
    config = {"ports": {"in": TRICKLE, "out": {"interface": "out"}}, "rules": {"from": "in", "forward": "out"}}
    with host:
        running = daemon(config)
    text = pathlib.Path("daemon.yaml").read_bytes()
    os.remove("daemon.yaml")
    os.mkfifo("daemon.yaml")
    reloading = processes.start(BINARY, "reload", "--socket", running.socket, stdout=subprocess.DEVNULL)
    with open("daemon.yaml", "wb") as pipe:
        far.ip("link set eth0 down")
        until(lambda: running.port("out")["state"] == "link_down")
        assert reloading.poll() is None
        pipe.write(text)
    assert reloading.wait(30) == 0


def test_sigterm_ends_a_daemon_whose_reload_is_stuck(daemon):
    config = {"ports": {"in": TRICKLE}, "rules": {"drop": True}}
    running = daemon(config)
    os.mkfifo("list")
    running.configure(config | {"rules": {"match": {"src": {"file": "list"}}, "drop": True}})
    running.process.send_signal(signal.SIGHUP)
    tasks = pathlib.Path(f"/proc/{running.process.pid}/task")
    until(lambda: "reload\n" in [comm.read_text() for comm in tasks.glob("*/comm")])
    assert running.stop()["reloads"] == {"success": 0, "failure": 1}


def test_a_flooded_input_costs_a_quiet_one_nothing_before_the_parse_stages(daemon):
    ports = {"flood": {"generate": {"size": 60}}, "quiet": TRICKLE, "out": DISCARD}
    rules = [{"from": "flood", "apply": ["dedup"], "drop": True}, {"from": "quiet", "forward": "out"}]
    running = daemon({"ports": ports, "rules": rules} | LAYOUTS["steered"])
    until(lambda: running.port("quiet")["received"] > 500)
    counts = running.stop()["ports"]
    assert counts["out"]["sent"] == counts["quiet"]["received"]


def test_a_file_that_is_slow_to_read_holds_up_no_live_input(daemon):
    os.mkfifo("slow.pcap.gz")
    whole, resume = gzip.compress(pcap(numbered(50000, size=200)), 0), threading.Event()

    def feed():
        with open("slow.pcap.gz", "wb") as pipe:
            pipe.write(whole[: len(whole) // 2])
            resume.wait(60)
            pipe.write(whole[len(whole) // 2 :])

    threading.Thread(target=feed, daemon=True).start()
    mirror = Mirror()
    ports = {"live": mirror.settings, "file": {"read": "slow.pcap.gz"}, "out": DISCARD}
    running = daemon({"ports": ports, "rules": {"forward": "out"}, "lcores": [{"stages": ["rx", "parse", "tx"]}]})
    until(lambda: running.port("file")["received"] > 20000)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.sendto(VXLAN + frame(), ("127.0.0.1", mirror.port))
    until(lambda: running.port("live")["received"] == 1)
    resume.set()
    until(lambda: running.port("file")["received"] == 50000)


def pool_of(sensors, **settings):
    ports = {f"s{number}": {"remote": local(5000 + number)} for number in range(sensors)}
    return {"ports": {"in": {"interface": "lo"}} | ports, "rules": {"from": "in", "balance": list(ports)}} | settings


def planned_mebibytes(config):
    return int(re.search(rb"(?m)^memory\D*(\d+) MiB", ringpipe("check", "-c", write_config(config)).stdout)[1])


def test_memory_is_linear_in_lcores_and_32_sensors_fit_in_256_mebibytes():
    def with_lcores(count):
        config = pool_of(2, lcores=[{"stages": ["rx", "parse", "tx"]}] * count)
        config["ports"]["in"]["queues"] = count
        return planned_mebibytes(config)

    four, eight, sixteen = map(with_lcores, (4, 8, 16))
    assert abs((sixteen - eight) - 2 * (eight - four)) <= 8
    assert planned_mebibytes(pool_of(32)) < 256


@pytest.fixture
def limited_to_256_mebibytes():
    """A command prefix that runs in a cgroup of the test's own."""
    groups = dict(line.split(":", 2)[1:] for line in pathlib.Path("/proc/self/cgroup").read_text().splitlines())
    is_v1 = "memory" in groups
    group = pathlib.Path("/sys/fs/cgroup" + ("/memory" + groups["memory"] if is_v1 else groups[""]))
    group /= f"ringpipe-test-{os.getpid()}"
    limit = group / ("memory.limit_in_bytes" if is_v1 else "memory.max")
    try:
        group.mkdir()
    except OSError as error:
        pytest.skip(f"cannot make a cgroup: {error}")
    try:
        if not limit.exists():
            pytest.skip("this cgroup hands no memory controller down")
        limit.write_text("256M")
        yield "sh", "-c", f'echo $$ >{group}/cgroup.procs && exec "$@"', "sh"
    finally:
        until(lambda: not (group / "cgroup.procs").read_text())
        group.rmdir()


def test_a_cgroups_limit_is_warned_of_and_refuses_a_reload(limited_to_256_mebibytes, daemon, namespace):
    with namespace():
        running = daemon(pool_of(2, rings={"size": 8192}), prefix=limited_to_256_mebibytes)
        running.configure(pool_of(32, rings={"size": 8192}))
        assert "cgroup's limit is 256 MiB" in running.command("reload", status=1).stderr
        assert len(running.stop()["ports"]) == 3 and running.log.count("cgroup") == 1
        too_large = write_config(pool_of(32, rings={"size": 8192}))
        command = *limited_to_256_mebibytes, BINARY, "run", "-c", too_large, "--duration", "1"
        assert b"cgroup's limit is 256 MiB" in subprocess.run(command, capture_output=True).stderr


def test_the_demo_fits_in_256_mebibytes(limited_to_256_mebibytes):
    done = ringpipe("demo", "--listen", "127.0.0.1:0", "--duration", 3, prefix=limited_to_256_mebibytes)
    assert "cgroup" not in done.stderr
