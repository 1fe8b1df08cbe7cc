"""Layouts of lcores, overload, DPDK's virtual devices, and the commands."""
import os
import pathlib
import re
import signal
import subprocess

import pytest

from harness import BINARY, get, job, ringpipe, tool, until, write_config
from packets import frame, generated, numbered, pcap, read, timed

LAYOUTS = {
    1: [["rx", "parse", "tx"]],
    3: [["rx"], ["parse"], ["tx"]],
    6: [["rx"], ["parse"], ["parse"], ["parse"], ["parse"], ["tx"]],
}
MILLION = 1_000_000


def lcores(count):
    return [{"stages": stages} for stages in LAYOUTS[count]]


@pytest.fixture(scope="module")
def million(tmp_path_factory):
    path = tmp_path_factory.mktemp("million") / "in.pcap"
    ringpipe(
        "run",
        "-c",
        write_config(
            {
                "ports": {"in": {"generate": {"flows": 997, "count": MILLION}}, "out": {"write": str(path)}},
                "rules": {"forward": "out"},
                "rings": {"when_full": "wait"},
            },
            path.with_name("make.yaml"),
        ),
    )
    yield path
    path.unlink()


@pytest.mark.parametrize("count, dispatch", [(1, "local"), (3, "hash"), (6, "hash"), (6, "shared")])
def test_a_million_packets_arrive_once_and_each_flow_in_order(million, count, dispatch):
    summary = job(
        {
            "ports": {"in": {"read": str(million)}, "out": {"write": "out.pcap"}},
            "rules": {"forward": "out"},
            "lcores": lcores(count),
            "dispatch": dispatch,
            "rings": {"size": 64},
        }
    )
    data = pathlib.Path("out.pcap").read_bytes()
    os.unlink("out.pcap")
    assert summary["sent"] == MILLION
    if count < 6:
        assert data == million.read_bytes()
        return
    payloads = (at + (54 if data[at + 23] == 6 else 42) for at in range(24 + 16, len(data), 16 + 64))
    numbers = [int.from_bytes(data[at : at + 8], "big") for at in payloads]
    assert sorted(numbers) == list(range(MILLION))
    assert all(ring["enqueued"] > 0 for ring in summary["rings"])
    latest = [-1] * 997
    for number in numbers if dispatch == "hash" else ():
        assert number > latest[number % 997]
        latest[number % 997] = number


def test_several_rx_and_tx_lcores_share_rings_without_loss():
    source = {"generate": {"count": 200_000, "size": "imix"}}
    summary = job(
        {
            "ports": {"a": source, "b": source, "x": {"discard": True}, "y": {"discard": True}},
            "rules": [{"forward": "x", "continue": True}, {"apply": {"push_vlan": 5}, "forward": ["x", "y"]}],
            "lcores": [{"stages": stage} for stage in ["rx", "rx", "parse", "parse", "tx", "tx"]],
            "rings": {"size": 2, "when_full": "wait"},
        }
    )
    assert (summary["sent"], summary["copied"], summary["dropped"]) == (1_200_000, 800_000, {})


def test_under_overload_every_packet_is_accounted_for(daemon):
    running = daemon(
        {
            "ports": {"in": {"generate": {}}, "out": {"discard": True}},
            "lcores": lcores(6),
            "rules": {"apply": "dedup", "forward": "out"},
            "rings": {"size": 64, "when_full": "drop"},
        }
    )
    until(lambda: running.metrics()['ringpipe_ring_dropped_total{ring="parse0",kind="spsc"}'] > 0)
    for _ in range(50):
        now = running.status()
        assert now["received"] + now["copied"] == now["sent"] + sum(now["dropped"].values()) + now["in_flight"]
        assert all(0 <= ring["occupancy"] <= ring["high_watermark"] <= 64 for ring in now["rings"])
    summary = running.stop()
    assert summary["dropped"]["ring_full"] == sum(ring["dropped"] for ring in summary["rings"])


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("idle", ["sleep", "spin"])
def test_a_signal_drains_and_exits_0(daemon, how, idle):
    running = daemon(
        {
            "ports": {"in": {"generate": {}}, "out": {"write": "/dev/null"}},
            "rules": {"forward": "out"},
            "lcores": lcores(3),
            "rings": {"when_full": "wait"},
            "idle": idle,
        }
    )
    until(lambda: running.status()["sent"])
    summary = running.stop(how=how)
    assert summary["sent"] == summary["received"]
    assert re.search(rf"^sent +{summary['sent']:,} ", running.log, re.MULTILINE)


def test_two_demos_run_side_by_side_as_an_ordinary_user(daemon, unprivileged):
    demos = [
        daemon(
            None,
            "demo",
            "--listen",
            "127.0.0.1:0",
            "--socket",
            f"{name}.sock",
            name=name,
            stdout=subprocess.PIPE,
            **unprivileged(),
        )
        for name in ("one", "two")
    ]
    for demo in demos:
        assert demo.url.encode() in demo.process.stdout.readline()
        until(lambda: all(port["received"] + port["sent"] for port in demo.status()["ports"].values()))
        assert get(demo.url + "/readyz")[0] == get(demo.url + "/healthz")[0] == 200
        assert {ring["kind"] for ring in demo.stop()["rings"]} == {"spsc", "mpmc"}
        assert "warning" not in demo.log


def thread_cpus(pid):
    return {
        task.joinpath("comm").read_text().strip(): os.sched_getaffinity(int(task.name))
        for task in pathlib.Path(f"/proc/{pid}/task").iterdir()
    }


def test_lcores_are_pinned_and_other_threads_keep_off_their_cpus(daemon):
    allowed = os.sched_getaffinity(0)
    config = {"ports": {"in": {"generate": {"rate": 10}}, "out": {"write": "/dev/null"}}, "rules": {"forward": "out"}}
    threads = thread_cpus(daemon(config).process.pid)
    (worker,) = {"rte-worker-1", "dpdk-worker1"} & set(threads)  # as DPDK 22.11 and 24.11 name it
    assert threads.pop(worker) == {min(allowed)}
    assert {"write", "MHD-single"} < set(threads)
    assert all(cpus == (allowed - {min(allowed)} or allowed) for cpus in threads.values()), threads

    confined = daemon(config | {"lcores": lcores(3)}, name="confined", prefix=["taskset", "-c", max(allowed)])
    assert all(cpus == {max(allowed)} for cpus in thread_cpus(confined.process.pid).values())
    assert "3 lcores share 1 CPU" in confined.log


def test_a_device_with_two_queues_carries_chained_buffers(daemon):
    packets = numbered(300, size=8000)
    for name, part in ("a.pcap", packets[:150]), ("b.pcap", packets[150:]):
        pathlib.Path(name).write_bytes(pcap(part))
    running = daemon(
        {
            "ports": {
                "in": {"vdev": "net_pcap0,rx_pcap=a.pcap,rx_pcap=b.pcap", "queues": 2},
                "out": {"vdev": "net_pcap1,tx_pcap=out.pcap"},
            },
            "rules": {"from": "in", "forward": "out"},
            "rings": {"when_full": "wait"},
        }
    )
    until(lambda: running.status()["sent"] == 300)
    running.stop()
    assert sorted(p.data for p in read(pathlib.Path("out.pcap"))) == sorted(p.data for p in packets)


def test_what_a_device_does_not_take_at_once_is_sent_later(daemon):
    pathlib.Path("in.pcap").write_bytes(pcap(numbered(20_000)))
    shared = f"socket={os.getcwd()}/memif,socket-abstract=no,rsize=4"  # a ring of 16, so nearly every send is partial
    sink = daemon(
        {
            "ports": {"in": {"vdev": f"net_memif0,role=server,{shared}"}, "out": {"write": "out.pcap"}},
            "rules": {"from": "in", "forward": "out"},
            "rings": {"when_full": "wait"},
        },
        name="sink",
    )
    source = daemon(
        {
            "ports": {
                "in": {"read": "in.pcap"},
                "hold": {"generate": {"rate": 1}},
                "out": {"vdev": f"net_memif0,role=client,{shared}"},
            },
            "rules": {"from": "in", "forward": "out"},
            "rings": {"when_full": "wait"},
        },
        name="source",
    )
    until(lambda: sink.status()["sent"] == 20_000, 100)
    assert source.stop()["sent"] == 20_000
    sink.stop()
    assert [p.data for p in read(pathlib.Path("out.pcap"))] == [p.data for p in numbered(20_000)]


def test_memif_works_with_testpmd_and_its_death_costs_only_that_output(daemon, processes):
    running = daemon(
        {
            "ports": {
                "in": {"generate": {"rate": 2000}},
                "other": {"discard": True},
                "back": {"write": "back.pcap"},
                "shm": {"vdev": f"net_memif0,role=server,socket={os.getcwd()}/memif,socket-abstract=no"},
            },
            "rules": [{"from": "in", "forward": ["shm", "other"]}, {"from": "shm", "forward": "back"}],
        }
    )
    peer = processes.start(
        "dpdk-testpmd",
        "--no-huge",
        "-m",
        256,
        "--no-pci",
        "--no-shconf",
        "--no-telemetry",
        f"--lcores=(0,1)@{max(os.sched_getaffinity(0))}",
        f"--vdev=net_memif0,socket={os.getcwd()}/memif,socket-abstract=no",
        "--",
        "--total-num-mbufs=8192",
        "--stats-period=100",
        stdout=subprocess.DEVNULL,
    )
    until(lambda: running.status()["ports"]["back"]["sent"] > 500)
    peer.kill()
    until(lambda: not running.status()["ports"]["shm"]["up"])
    lost = running.status()["dropped"].get("link_down", 0)
    until(lambda: running.status()["dropped"].get("link_down", 0) > lost)
    summary = running.stop()
    assert summary["ports"]["other"]["sent"] == summary["ports"]["in"]["received"]
    numbers = [generated(p.data)[1] for p in read(pathlib.Path("back.pcap"))]
    assert numbers == sorted(set(numbers))


def test_a_frame_past_a_devices_mtu_is_dropped_as_too_big():
    pathlib.Path("in.pcap").write_bytes(pcap(timed([frame(), frame(payload=bytes(1600)), frame()])))
    ports = {"in": {"read": "in.pcap"}, "out": {"vdev": "net_null0", "mtu": 1500}}
    summary = job({"ports": ports, "rules": {"forward": "out"}}, status=1)
    assert (summary["sent"], summary["dropped"]) == (2, {"too_big": 1})


@pytest.mark.parametrize(
    "port, message",
    [
        ({"vdev": "net_nothing0"}, "net_nothing0"),
        ({"vdev": "net_pcap0,rx_pcap=absent"}, 'port "p": DPDK could not create net_pcap0'),
        ({"pci": "ffff:ff:1f.7"}, "no PCI device ffff:ff:1f.7; list the NICs with: dpdk-devbind.py --status"),
        ({"interface": "absent0"}, 'port "p": there is no interface "absent0"'),
    ],
)
def test_a_missing_device_is_named(port, message):
    config = write_config({"ports": {"p": port}, "rules": {"from": "p", "forward": "p"}})
    assert message in ringpipe("run", "-c", config, status=1).stderr


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["frobnicate"],
        ["run"],
        ["run", "-r", "x"],
        ["run", "-c", "x", "-r", "y"],
        ["check"],
        ["demo", "--duration", "-1"],
        ["demo", "--duration", "nan"],
        ["demo", "--listen", "nowhere"],
        ["run", "-r", "x", "-w", "y", "tcp", "port"],
        ["check", "-c", "absent"],
    ],
)
def test_wrong_usage_exits_2(arguments):
    assert ringpipe(*arguments, status=2).stderr


def test_help_lists_the_commands_and_version_is_the_projects():
    assert {"run", "demo", "check", "explain", "status", "top", "reload", "capture"} < set(
        tool(BINARY, "--help").split()
    )
    assert re.fullmatch(r"ringpipe \d+\.\d+\.\d+\n", tool(BINARY, "--version"))
