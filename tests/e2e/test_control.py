"""The control socket: reload, status, top and live capture."""
import grp
import json
import os
import pathlib
import re
import signal
import socket
import stat
import subprocess

import pytest

from harness import BINARY, ringpipe, tool, tshark, until, write_config
from packets import generated, read

PORTS = {"in": {"generate": {"rate": 20_000, "size": 100}}, "a": {"discard": True}, "b": {"discard": True}}
LIGHT = {
    "ports": PORTS,
    "rules": [{"name": 'no "tcp"', "match": {"proto": "tcp"}, "drop": True}, {"name": "all", "forward": "a"}],
}


def sends_to(running, port):
    before = running.status()["ports"][port]["sent"]
    until(lambda: running.status()["ports"][port]["sent"] > before)


def test_reloads_at_saturation_lose_and_reorder_nothing(daemon, processes):
    os.mkfifo("out.pcap")
    config = {
        "ports": {"in": {"generate": {"size": 60}}, "out": {"write": "out.pcap"}},
        "rings": {"size": 64, "when_full": "wait"},
        "lcores": [{"stages": ["rx"]}, {"stages": ["parse", "tx"]}],
    }
    tables = [
        [{"name": "all", "forward": "out"}],
        [
            *({"match": {"port": 31000 + i}, "forward": "out"} for i in range(4)),
            {"name": "all", "apply": "dedup", "forward": "out"},
        ],
    ]
    # Reading as it checks, the judge is the slowest stage, so every ring stays full.
    judge = processes.start(
        "/usr/bin/python3",
        "-c",
        """if True:
        file, count = open("out.pcap", "rb"), 0
        file.read(24)
        while record := file.read(76):
            assert int.from_bytes(record[58:66], "big") == count
            count += 1
        print(count)""",
        stdout=subprocess.PIPE,
    )
    running = daemon(config | {"rules": tables[0]})
    counted = 0
    for turn in range(1, 201):
        running.configure(config | {"rules": tables[turn % 2]})
        assert running.ask({"command": "reload"}) == {"warnings": []}
        assert running.status()["rules"]["all"] >= counted
        counted = running.status()["rules"]["all"]
    summary = running.stop()
    assert summary["reloads"] == {"success": 200, "failure": 0} and summary["dropped"] == {}
    assert int(judge.communicate()[0]) == summary["received"] > counted > 0


def test_a_bad_file_changes_nothing_and_its_error_reaches_the_caller(daemon):
    running = daemon(LIGHT)
    running.configure(LIGHT | {"rules": {"forward": "c"}})
    assert re.match(r'daemon.yaml:\d+:\d+: unknown port "c"', running.command("reload", status=2).stderr)
    sends_to(running, "a")
    assert running.metrics()['ringpipe_config_reloads_total{result="failure"}'] == 1


@pytest.mark.parametrize(
    "change, named",
    [
        ({"rings": {"size": 64}}, '"rings.size"'),
        ({"idle": "spin"}, '"idle"'),
        ({"lcores": {"stages": ["rx", "parse", "tx"]}}, '"lcores"'),
        ({"reassemble": True}, '"reassemble"'),
        ({"ports": PORTS | {"b": {"vdev": "net_null0"}}}, 'port "b" has changed'),
        ({"ports": PORTS | {"c": {"vdev": "net_null0"}}}, 'port "c" is new'),
        ({"flows": {"separate": "vlan"}}, '"flows.separate" is new'),
    ],
)
def test_a_change_that_needs_a_restart_is_refused_by_name(daemon, change, named):
    running = daemon(LIGHT)
    running.configure(LIGHT | change)
    assert re.search(f"{named}.*needs a restart", running.command("reload", status=2).stderr)


def test_sighup_reloads_and_the_order_of_ports_does_not_matter(daemon):
    running = daemon(LIGHT)
    running.configure({"ports": dict(reversed(PORTS.items())), "rules": {"from": "in", "forward": "b"}})
    running.process.send_signal(signal.SIGHUP)
    sends_to(running, "b")


def test_watch_follows_a_configmaps_symlink_swap_and_address_lists(daemon):
    def publish(version, rules):
        os.mkdir(version)
        write_config({"ports": PORTS, "rules": rules, "control": {"socket": "daemon.sock"}}, f"{version}/c.yaml")
        os.symlink(version, "..next")
        os.rename("..next", "..data")

    publish("..1", {"drop": True})
    os.symlink("..data/c.yaml", "c.yaml")
    running = daemon(None, "run", "-c", "c.yaml", "--watch")
    pathlib.Path("list.txt").write_text("192.0.2.0/24\n")
    publish("..2", [{"match": {"host": {"file": "list.txt"}}, "forward": "b"}, {"forward": "a"}])
    sends_to(running, "a")
    assert running.status()["ports"]["b"]["sent"] == 0
    pathlib.Path("list.txt").write_text("198.18.0.0/15\n")
    sends_to(running, "b")
    assert running.stop()["reloads"] == {"success": 2, "failure": 0}


def test_a_stale_socket_is_replaced_but_a_live_one_or_a_file_is_not(daemon):
    crashed = daemon(LIGHT)
    crashed.process.kill()
    crashed.process.wait()
    running = daemon(LIGHT)
    assert stat.S_IMODE(os.stat(running.socket).st_mode) == 0o600
    assert "in use by a running daemon" in ringpipe("run", "-c", "daemon.yaml", status=1).stderr
    assert json.loads(running.command("status", "--json").stdout).keys() == running.stop().keys()
    assert "cannot reach ringpipe" in running.command("status", status=1).stderr
    pathlib.Path(running.socket).write_text("precious")
    assert "not a socket" in ringpipe("run", "-c", "daemon.yaml", status=1).stderr


def test_a_socket_path_may_be_long(processes):
    path = pathlib.Path("d" * 120, "control.sock").absolute()
    path.parent.mkdir()
    processes.start(BINARY, "run", "-c", write_config(LIGHT | {"control": {"socket": str(path)}}), "--duration", 60)
    until(path.exists)
    assert b"RING" in ringpipe("status", "--socket", path).stdout


@pytest.mark.parametrize(
    "request_bytes, error",
    [
        (b"x" * 70_000, "limit"),
        (b"[" * 60_000 + b"\n", "not a JSON"),
        (b'{"command": 5}\n', "not a JSON"),
        (b'{"command": "eat"}\n', "unknown"),
    ],
    ids=range(4),
)
def test_a_bad_request_is_refused_and_silent_clients_block_nobody(daemon, request_bytes, error):
    running = daemon(LIGHT)
    silent = [running.connect() for _ in range(150)]
    with running.connect() as client:
        client.sendall(request_bytes)
        assert error in json.loads(client.recv(9999))["error"]
    assert running.status() and silent


def test_top_draws_rates_rings_drops_and_load_and_quits_on_q(daemon):
    running = daemon(LIGHT)

    def tmux(*words, **options):
        return tool("tmux", "-S", "tmux.sock", *words, **options)

    tmux(
        "new-session",
        "-d",
        "-x",
        80,
        "-y",
        30,
        f"timeout --foreground 60 {BINARY} top --socket {running.socket}; echo $? >status",
    )
    screen = until(lambda: re.search(r'(?s).*no "tcp" +[1-9].*', tmux("capture-pane", "-p")))[0]
    for pattern in (
        r"in +up +[1-9][\d,]+ ",
        r"parse0 +spsc \[[#.]{20}\]",
        r"rx\+parse\+tx +\d+ \[[#.]{20}\] +\d+%",
        r"\nrule +[1-9]",
    ):
        assert re.search(pattern, screen), screen
    tmux("send-keys", "q")
    until(lambda: os.path.exists("status") and pathlib.Path("status").read_text() == "0\n")


def test_captured_drops_carry_their_reason_and_rule_into_tshark(daemon):
    stream = daemon(LIGHT).command("capture", "--at", "drop", "--count", 20, "-w", "-", "ip6")
    assert "20 packets captured, 0 missed" in stream.stderr
    seen = subprocess.run(
        "tshark -r - -T fields -e frame.comment -e frame.interface_name -e ipv6.nxt".split(),
        input=stream.stdout,
        capture_output=True,
        check=True,
    ).stdout
    assert seen == b'reason=rule rule=no "tcp"\tin\t6\n' * 20


def test_a_capture_sees_rx_or_one_ports_tx(daemon):
    running = daemon(
        LIGHT | {"rules": [{"match": {"proto": "udp"}, "apply": {"push_vlan": 9}, "forward": "b"}, {"forward": "a"}]}
    )
    running.command("capture", "--count", 500, "-w", "rx.pcapng")
    numbers = [generated(p.data)[1] for p in read(pathlib.Path("rx.pcapng"))]
    assert numbers == list(range(numbers[0], numbers[0] + 500))
    running.command("capture", "--at", "tx", "--port", "b", "--count", 50, "-w", "tx.pcapng")
    assert tshark("tx.pcapng", "vlan.id", "frame.interface_name") == [["9", "b"]] * 50
    assert 'did you mean "in"' in running.command("capture", "--port", "inn", "-w", "rx.pcapng", status=2).stderr
    assert len(read(pathlib.Path("rx.pcapng"))) == 500


def test_a_slow_or_killed_client_stops_nothing_and_is_told_what_it_missed(daemon, processes):
    running = daemon(
        {"ports": PORTS | {"in": {"generate": {"size": 1000, "rate": 100_000}}}, "rules": {"forward": "a"}}
    )
    slow, killed = (
        processes.start(BINARY, "capture", "--socket", running.socket, "-w", name, stderr=subprocess.PIPE)
        for name in ("slow.pcapng", "killed.pcapng")
    )
    for client in slow, killed:
        assert b"capturing" in client.stderr.readline()
        client.send_signal(signal.SIGSTOP)
    sent = running.status()["sent"]
    until(lambda: running.status()["sent"] > sent + 30_000)
    killed.kill()
    slow.send_signal(signal.SIGCONT)
    until(lambda: os.path.getsize("slow.pcapng") > 12 << 20)
    slow.send_signal(signal.SIGINT)
    captured, missed = map(int, re.findall(rb"\d+", slow.communicate()[1]))
    numbers = [generated(p.data)[1] for p in read(pathlib.Path("slow.pcapng"))]
    assert slow.returncode == 0 and captured == len(numbers)
    assert missed >= numbers[-1] - numbers[0] + 1 - captured > 0
    assert running.stop()["dropped"] == {}


def test_a_capture_ends_cleanly_with_the_daemon(daemon, processes):
    running = daemon(LIGHT)
    client = processes.start(BINARY, "capture", "--socket", running.socket, "-w", "c.pcapng", stderr=subprocess.PIPE)
    client.stderr.readline()
    sends_to(running, "a")
    last = running.stop()["received"] - 1
    assert client.wait(30) == 0 and generated(read(pathlib.Path("c.pcapng"))[-1].data)[1] == last


def test_systemd_is_told_of_readiness_reloads_health_and_the_end(daemon):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("notify")
        manager.settimeout(30)

        def next_state():
            return next(text for text in iter(lambda: manager.recv(99), None) if text != b"WATCHDOG=1")

        running = daemon(LIGHT, env=os.environ | {"NOTIFY_SOCKET": "notify", "WATCHDOG_USEC": "4000000"})
        assert [manager.recv(99), manager.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
        running.command("reload")
        assert next_state().startswith(b"RELOADING=1\nMONOTONIC_USEC=") and next_state() == b"READY=1"
        running.stop()
        assert next_state() == b"STOPPING=1"


def test_logs_can_be_json_and_a_repeated_error_is_logged_once(daemon):
    running = daemon(LIGHT, "--log-format", "json", "--log-level", "warning")
    running.configure(LIGHT | {"rules": {"forward": 'x"\n\\'}})
    for _ in range(20):
        assert "error" in running.ask({"command": "reload"})
    running.stop()
    entries = [json.loads(line) for line in running.log.splitlines()]
    assert [entry["level"] for entry in entries] == ["warning", "error"]
    assert 'unknown port "x"\\x0a\\"' in entries[1]["message"]


def grouped_socket(group):
    ports = {"in": {"generate": {"rate": 1}}}
    return {"ports": ports, "rules": {"drop": True}, "control": {"socket": "daemon.sock", "group": group}}


@pytest.mark.skipif(os.geteuid() != 0, reason="changing users needs root")
def test_the_members_of_the_control_group_may_use_the_socket(daemon, unprivileged):
    nobody, members = unprivileged(), grp.getgrgid(65534).gr_name
    running = daemon(grouped_socket(members))
    status = os.stat(running.socket)
    assert (status.st_mode & 0o777, status.st_gid) == (0o660, 65534) and running.command("status", **nobody).stdout
    running.configure(grouped_socket(65534))
    running.command("reload")
    running.configure(grouped_socket(12345))
    assert '"control.group" has changed' in running.command("reload", status=2).stderr
    running.stop()
    refusal = ringpipe("run", "-c", "daemon.yaml", status=1, **nobody).stderr
    assert 'must be a member of "control.group"' in refusal and not os.path.exists(running.socket)
    running = daemon(grouped_socket(12345))
    assert 'a member of its "control.group"' in running.command("status", status=1, **nobody).stderr


def test_an_unknown_control_group_is_refused():
    assert 'unknown group "qqqq"' in ringpipe("check", "-c", write_config(grouped_socket("qqqq")), status=2).stderr


def test_the_sockets_variable_is_for_clients_and_moves_no_daemons_socket(daemon):
    config = {"ports": {"in": {"generate": {"rate": 10}}, "out": {"discard": True}}, "rules": {"forward": "out"}}
    daemon(config, env=os.environ | {"RINGPIPE_SOCKET": "other.sock"})
    ringpipe("reload", env=os.environ | {"RINGPIPE_SOCKET": "daemon.sock"})
    assert not os.path.exists("other.sock")
