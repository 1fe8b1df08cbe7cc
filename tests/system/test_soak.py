"""Mixed traffic over several lcores, with reloads, captures, scrapes and link flaps all along."""
import itertools
import os
import pathlib
import subprocess
import time

from harness import PUBLIC_CAPTURES, get, ringpipe
from packets import frame, in_vxlan, parse, pcap, timed

MINUTES = float(os.environ.get("SOAK_MINUTES", 20))


def rules(turn):
    return [
        {
            "name": "blocked",
            "from": ["mirror", "load", "trace"],
            "match": {"port": [31000 + turn % 8, turn % 1000]},
            "drop": True,
        },
        *({"name": f"r{turn}-{i}", "match": {"src": f"192.0.2.{i}"}, "drop": True} for i in range(20)),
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
        {"name": "sensors", "apply": ["decap", "dedup", "strip_vlan"], "balance": ["s1", "s2", "sink"]},
    ]


def test_after_a_long_run_the_books_balance_and_memory_is_flat(namespace, daemon, processes):
    host, outside = namespace(), namespace()
    for name in "mirror", "s1", "s2":
        host.connect(name, outside, name, mtu=9000)
    public = [
        packet.data for capture in PUBLIC_CAPTURES for packet in parse(ringpipe("run", "-r", capture, "-w", "-").stdout)
    ]
    own = [in_vxlan(frame(sport=i, payload=bytes(i * 8))) for i in range(1000)]
    pathlib.Path("trace.pcap").write_bytes(pcap(timed(public + own, gap=100_000)))
    pathlib.Path("live.pcap").write_bytes(pcap(timed(own)))
    config = {
        "ports": {
            "mirror": {"interface": "mirror", "queues": 2},
            "load": {"generate": {"size": "imix", "flows": 100_000, "rate": 30_000}},
            "trace": {"read": "trace.pcap", "loop": True, "speed": 1},
            "s1": {"interface": "s1"},
            "s2": {"interface": "s2"},
            "sink": {"discard": True},
            "disk": {"write": "disk.pcapng", "rotate": {"size": "5MB", "keep": 3}},
        },
        "lcores": [{"stages": stages} for stages in (["rx"], ["rx", "parse"], ["parse"], ["tx"], ["tx"])],
    }
    with host:
        running = daemon(config | {"rules": rules(0)}, duration=60 * MINUTES + 60)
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

    resident, end = [], time.monotonic() + 60 * MINUTES
    for turn in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
        running.configure(config | {"rules": rules(turn)})
        running.command("reload")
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

    summary = running.stop()
    quarters = [max(resident[len(resident) * i // 4 : len(resident) * (i + 1) // 4]) for i in range(4)]
    print(
        {key: summary[key] for key in ("seconds", "received", "copied", "sent", "dropped", "reloads")},
        "peak MiB by quarter:",
        quarters,
    )
    assert summary["reloads"] == {"success": len(resident), "failure": 0} and "no_buffer" not in summary["dropped"]
    assert all(port["received"] + port["sent"] > 1000 for port in summary["ports"].values()), summary["ports"]
    # The write port may yet touch the last of its 16 MiB of chunks; a leak would keep on.
    assert quarters[3] - quarters[1] < 8
