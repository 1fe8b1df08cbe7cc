"""The recorder beside stenotype, and `recall` beside tcpdump's scan, on link-like traffic."""
import json
import os
import pathlib
import shutil
import subprocess
import time

import link_traffic
from figures import spread, table
from harness import BINARY, Daemon, job, ringpipe, tool, until
from interfaces import cpu_seconds, three_hosts
from packets import read
from subjects import CPU, MAIN_CPU, seconds_and_mebibytes

CLONES, RATE = 40, 200_000
LINK, LATER, HISTORY, TENTH, STENO = map(pathlib.Path, ("link.pcap", "later.pcap", "history", "tenth", "steno"))


def bytes_in(folder, pattern):
    return sum(path.stat().st_size for path in folder.glob(pattern))


def replay(host, passes, rate):
    options = "-q", "--preload-pcap", f"--pps={rate}", "--pps-multi=32", f"--loop={passes}"
    host.run("taskset", "-c", MAIN_CPU, "tcpreplay", *options, "-i", "eth0", LINK)


def live_sample(is_peer, passes=4):
    """CPU seconds for a million packets, and the index as a percentage of the packets."""
    for folder in HISTORY, STENO:
        shutil.rmtree(folder, ignore_errors=True)
    with three_hosts(ipv6=False) as (processes, middle, left, _):
        for host, name in (middle, "left"), (left, "eth0"):
            host.ip(f"link set {name} mtu 65535")
        with middle:
            if is_peer:
                for name in "PKT0", "IDX0":
                    (STENO / name).mkdir(parents=True)
                options = "--threads=1 --blocks=256 --aiops=32 --blockage_sec=1 --fileage_sec=2 --seccomp=none"
                command = "stenotype", "--iface=left", f"--dir={STENO}/", "--uid=root", "--gid=root", *options.split()
                process = processes.start("taskset", "-c", CPU, *command, stderr=subprocess.DEVNULL)
                until(lambda: list(STENO.glob("PKT0/.*")))
            else:
                ports = {"in": {"interface": "left"}, "out": {"record": str(HISTORY), "keep": {"size": "50GB"}}}
                config = {"ports": ports, "rules": {"from": "in", "forward": "out"}}
                running = Daemon(processes, config, prefix=["taskset", "-c", CPU])
                process = running.process
        replay(left, 1, RATE // 2)  # so that each has touched its buffers
        time.sleep(0.5)
        before, earlier = cpu_seconds(process), left.counters()["tx"]["packets"]
        replay(left, passes - 1, RATE)
        time.sleep(1.5)
        sent = left.counters()["tx"]["packets"]
        # Each writes its last index as it ends, so that is counted too.
        process.terminate()
        used = ending_cpu_seconds(process) - before
    if is_peer:
        assert bytes_in(STENO, "PKT0/*") > passes * LINK.stat().st_size, "stenotype lost packets"
        index = bytes_in(STENO, "IDX0/*")
    else:
        assert json.loads(pathlib.Path("daemon.json").read_text())["sent"] == sent, "packets were lost"
        index = bytes_in(HISTORY, "*.idx")
    return used / (sent - earlier) * 1e6, 100 * index / (passes * LINK.stat().st_size)


def ending_cpu_seconds(process):
    _, process.returncode, usage = os.wait4(process.pid, 0)
    return usage.ru_utime + usage.ru_stime


def record(capture, passes):
    ports = {"in": {"read": str(capture), "loop": passes}, "out": {"record": str(HISTORY)}}
    job({"ports": ports, "rules": {"forward": "out"}})


def grow_recordings():
    """One of 10 GB, and one that is its first tenth. The flows of LINK are in each only once."""
    shutil.rmtree(HISTORY, ignore_errors=True)
    link_traffic.write(LATER, link_traffic.ORDINARY, CLONES, first=CLONES * len(link_traffic.ORDINARY) + 600)
    passes = -(-(10**9) // LATER.stat().st_size)
    record(LINK, 1)
    record(LATER, 10 * passes - 1)
    TENTH.mkdir()
    captures = sorted(HISTORY.glob("*.pcapng"))
    for capture in captures[: len(captures) // 10]:
        for path in HISTORY.glob(f"*{capture.stem}*"):
            (TENTH / path.name).hardlink_to(path)
    pathlib.Path("files.txt").write_text("".join(f"{capture}\n" for capture in captures))


def seconds_of(*command):
    """Of a second run, so that it finds what it reads in the page cache."""
    tool(*command)
    start = time.perf_counter()
    tool(*command)
    return time.perf_counter() - start


def recording(runs):
    link_traffic.write(LINK, link_traffic.ORDINARY, CLONES)
    (own_cpu, own_index), (peer_cpu, peer_index) = (
        zip(*samples) for samples in zip(*((live_sample(False), live_sample(True)) for _ in range(runs)))
    )
    grow_recordings()
    start = link_traffic.START // link_traffic.SECOND
    minute = ["--since", start, "--until", start + 60]
    flows = map(json.loads, ringpipe("recall", HISTORY, *minute, "--list", "--json").stdout.splitlines())
    flow = max((it for it in flows if it["proto"] == 6), key=lambda it: it["packets"])
    in_tcpdump = "tcp and host {src} and host {dst} and port {src_port} and port {dst_port}".format(**flow)

    def recall(folder, *query):
        return seconds_of(BINARY, "recall", folder, *query, "-w", "own.pcap")

    def sample():
        scan = seconds_of("tcpdump", "-Z", "root", "-V", "files.txt", "-w", "peer.pcap", in_tcpdump)
        minutes = recall(HISTORY, *minute), recall(TENTH, *minute)
        one = recall(HISTORY, flow["community_id"]), recall(TENTH, flow["community_id"])
        scanned = tool("capinfos", "-TMrc", "peer.pcap").split()[-1]
        assert len(read(pathlib.Path("own.pcap"))) == int(scanned) > 0
        return scan, *one, *minutes

    scans, large, small, large_minute, small_minute = zip(*(sample() for _ in range(runs)))
    memory = seconds_and_mebibytes("recall", HISTORY, flow["community_id"], "-w", "own.pcap")[1]
    size = f"{bytes_in(HISTORY, '*.pcapng') / 1e9:.0f} GB"

    def row(work, peer, own, theirs):
        return [work, peer, spread(own), spread(theirs), spread([a / b for a, b in zip(own, theirs)])]

    rows = [
        row("CPU seconds for a million live packets", "stenotype", own_cpu, peer_cpu),
        row("Index, % of the packets", "stenotype", own_index, peer_index),
        row(f"Seconds for one flow out of {size}, in {memory:.0f} MiB", "tcpdump", large, scans),
        row("The same", "itself on a tenth", large, small),
        row("Seconds for all of one minute", "itself on a tenth", large_minute, small_minute),
    ]
    return table(["Work", "Peer", "ringpipe", "Peer", "Ratio"], rows)
