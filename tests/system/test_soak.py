"""Mixed traffic and its flows over several lcores, while rules, outputs, sensors and links keep changing.

A recorder is queried all the while, and containers come and go.
"""
import contextlib
import itertools
import os
import pathlib
import socket
import subprocess
import time

from containers import Host, converse
from harness import PUBLIC_CAPTURES, get, ringpipe
from network import Namespace
from packets import frame, in_vxlan, parse, pcap, read, timed
from sensors import VXLAN, local

MINUTES = float(os.environ.get("SOAK_MINUTES", 20))


STREAM, PROBED = 57012, 57013


def passing_outputs(turn):
    """One of another kind at each reload, under a few names."""
    kinds = [{"pcap_server": local(57020)}, {"pcap_client": local(PROBED)}, {"remote": local(4790)}, {"discard": True}]
    return {f"passing{turn % 100}": kinds[turn % 4] | {"probe": {"unix": "daemon.sock"}}}


def rules(turn):
    pool = ["s1", "s2", "sink", "stream", "far", *passing_outputs(turn)]
    return [
        {
            "name": "blocked",
            "from": ["mirror", "load", "trace", "cloud"],
            "match": {"port": [31000 + turn % 8, turn % 1000]},
            "drop": True,
        },
        *({"name": f"r{turn}-{i}", "match": {"src": f"192.0.2.{i}"}, "drop": True} for i in range(20)),
        {"name": "history", "from": ["mirror", "trace", "cloud"], "forward": "history", "continue": True},
        {"name": "containers", "from": "pods", "apply": ["dedup", {"cutoff": "8KB"}], "forward": "history"},
        {
            "name": "archive",
            "filter": "udp",
            "apply": [{"sample": 8}, {"slice": 128}],
            "forward": "disk",
            "continue": True,
        },
        {
            "name": "remote",
            "apply": [{"limit": "5kpps"}, {"vxlan": {"vni": 1, "src": "::1", "dst": "::2"}}],
            "forward": "sink",
            "continue": True,
        },
        {"name": "sensors", "apply": ["decap", "dedup", "strip_vlan", {"cutoff": "64KB"}], "balance": pool},
    ]


def test_after_a_long_run_the_books_balance_and_memory_is_flat(namespace, daemon, processes):
    node, outside = Host(namespace), namespace()
    host, server = node.space, node.add("server", 1)
    node.make = Namespace
    for name in "mirror", "s1", "s2":
        host.connect(name, outside, name, mtu=9000)
    public = [
        packet.data for capture in PUBLIC_CAPTURES for packet in parse(ringpipe("run", "-r", capture, "-w", "-").stdout)
    ]
    own = [in_vxlan(frame(sport=i, payload=bytes(i * 8))) for i in range(1000)]
    pathlib.Path("trace.pcap").write_bytes(pcap(timed(public + own, gap=100_000)))
    pathlib.Path("live.pcap").write_bytes(pcap(timed(own)))
    pathlib.Path("names.txt").touch()
    config = {
        "ports": {
            "mirror": {"interface": "mirror", "queues": 2},
            "pods": {"interface": "pod*"},
            "history": {"record": "history", "keep": {"size": "200MB"}},
            "load": {"generate": {"size": "imix", "flows": 100_000, "rate": 30_000}},
            "trace": {"read": "trace.pcap", "loop": True, "speed": 1},
            "s1": {"interface": "s1"},
            "s2": {"interface": "s2"},
            "cloud": {"udp": local(4789)},
            "stream": {"pcap_server": local(STREAM)},
            "far": {"remote": local(4791), "vni": 7, "probe": {"tcp": local(PROBED), "every": "200ms"}},
            "sink": {"discard": True},
            "disk": {"write": "disk.pcapng", "rotate": {"size": "5MB", "keep": 3}},
        },
        "lcores": [{"stages": stages} for stages in (["rx", "parse"], ["rx"], ["parse"], ["tx"], ["tx"])],
        "flows": {"capacity": 50_000, "log": "flows.jsonl", "rotate": {"size": "5MB", "keep": 3}},
        "names": {"file": "names.txt"},
        "rings": {"when_full": "shed"},
    }

    def config_at(turn):
        return config | {"ports": config["ports"] | passing_outputs(turn), "rules": rules(turn)}

    def start_sensors():
        addresses = f"TCP:{local(STREAM)}", f"TCP-LISTEN:{PROBED},bind=127.0.0.1,reuseaddr,fork"
        return [processes.start("socat", "-u", it, "/dev/null", stderr=subprocess.DEVNULL) for it in addresses]

    with host:
        running = daemon(config_at(0), duration=60 * MINUTES + 60)
        cloud, sensors = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), start_sensors()
    with outside:
        processes.start(
            "tcpreplay",
            "--pps=3000",
            "--timer=nano",
            "--loop=0",
            f"--duration={int(60 * MINUTES) + 1}",
            "-i",
            "mirror",
            "live.pcap",
            stdout=subprocess.DEVNULL,
        )

    resident, descriptors, states, asked, recalled = [], [], set(), (), 0
    end = time.monotonic() + 60 * MINUTES
    for turn in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
        pathlib.Path("names.txt").write_text(f"10.9.0.{turn % 200 + 2} job-{turn}\n")
        running.configure(config_at(turn))
        running.command("reload")
        running.command("drain", "stream", *["--undo"] * (turn % 5 != 0))
        running.command("flows", "--top", 5)
        with contextlib.closing(node.add(f"pod{turn}", turn % 200 + 2)) as container:
            server.ip("neighbour flush all")
            port = converse(container, server, bytes(500_000))
        asked = (container.address, port), *asked[:3]
        if len(asked) == 4:
            ringpipe("recall", "history", "--host", asked[-1][0], "--port", asked[-1][1], "-w", "recalled.pcap")
            recalled += len(read(pathlib.Path("recalled.pcap"))) >= 3
        for number in range(200):
            cloud.sendto(VXLAN + frame(sport=turn % 60_000, dport=number), ("127.0.0.1", 4789))
        if turn % 10 == 3:
            for sensor in sensors:
                sensor.kill()
                sensor.wait()
        if turn % 10 == 6:
            with host:
                sensors = start_sensors()
        running.command("capture", "--at", ("rx", "tx", "drop")[turn % 3], "--count", 500, "-w", "capture.pcapng")
        with host:
            assert get(running.url + "/healthz")[0] == 200 and running.metrics()
        if turn % 20 == 19:
            host.ip("link delete s2")
            time.sleep(0.2)
            host.connect("s2", outside, "s2", mtu=9000)
        outside.ip(f"link set s1 {'down' if turn % 4 == 0 else 'up'}")
        time.sleep(0.5)
        resident.append(running.resident_mebibytes())
        descriptors.append(len(os.listdir(f"/proc/{running.process.pid}/fd")))
        states |= {running.port(name)["state"] for name in ("stream", "far")}

    cloud.close()
    summary = running.stop()
    quarters = [max(resident[len(resident) * i // 4 : len(resident) * (i + 1) // 4]) for i in range(4)]
    print(
        {key: summary[key] for key in ("seconds", "received", "copied", "sent", "dropped", "reloads", "flows")},
        "peak MiB by quarter:",
        quarters,
    )
    assert summary["reloads"] == {"success": len(resident), "failure": 0} and "no_buffer" not in summary["dropped"]
    assert all(summary["ports"][name]["received"] + summary["ports"][name]["sent"] > 1000 for name in config["ports"])
    # A probe that a reload has just added is seen pending only if the look falls before its answer.
    assert states - {"probe_pending"} == {"up", "draining", "link_down", "probe_failed"}
    assert summary["sent_to_removed_ports"] > 1000 and recalled >= 0.99 * (len(resident) - 3)
    assert max(descriptors[-20:]) <= max(descriptors[:20]) + 4
    # The write port may yet touch the last of its 16 MiB of chunks; a leak would keep on.
    assert quarters[3] - quarters[1] < 8
