"""Socket ports beside the barest tools that do the same, and what a slow sensor keeps."""
import contextlib
import functools
import socket
import struct
import subprocess
import time

import inputs
import overload
from figures import Comparison, spread, table
from harness import BINARY, Daemon, Processes, free_port, tool, until, write_config
from network import Namespace
from sensors import local
from subjects import ALL_STAGES, CPU, MAIN_CPU

DATAGRAMS = BINARY.parent / "tests/bench/datagrams"
ON_ITS_CPU = {"lcores": {"stages": ALL_STAGES, "cpu": CPU}}


def relaying():
    def mpps(is_bare):
        with contextlib.closing(Namespace()) as host, host, Processes() as processes:
            # It reads nothing, and its count of drops is the count at the far end.
            far = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
            far.bind(("127.0.0.1", 4790))
            if is_bare:
                processes.start("taskset", "-c", CPU, DATAGRAMS, "relay", 4789, 4790)
            else:
                ports = {"in": {"udp": local(4789)}, "out": {"remote": local(4790), "vni": 7}}
                Daemon(processes, {"ports": ports, "rules": {"apply": "decap", "forward": "out"}} | ON_ITS_CPU)
            processes.start("taskset", "-c", MAIN_CPU, DATAGRAMS, "send", 4789, 2.5)

            def arrived(pause):
                time.sleep(pause)
                so_meminfo = 55
                return struct.unpack("9I", far.getsockopt(socket.SOL_SOCKET, so_meminfo, 36))[8], time.monotonic()

            with far:
                (before, start), (after, end) = arrived(0.4), arrived(1.5)
        return (after - before) / (end - start) / 1e6

    peer = "a bare `recvmmsg` and `sendmmsg` relay"
    yield Comparison("`udp` to `remote`, 60-byte", peer, "Mpps", lambda: mpps(False), lambda: mpps(True))


def streaming():
    def mpps(capture, count, by_tcpdump):
        """From the first byte at the reader to the last."""
        port = free_port()
        with Processes() as processes:
            if by_tcpdump:
                pinned = "taskset", "-c", CPU
                tcpdump = processes.start(
                    *pinned, "tcpdump", "-r", capture, "-w", "-", stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
                )
                processes.start(
                    *pinned,
                    "socat",
                    "-u",
                    "-b",
                    1 << 18,
                    "-",
                    f"TCP-LISTEN:{port},bind=127.0.0.1",
                    stdin=tcpdump.stdout,
                )
            else:
                ports = {"in": {"read": str(capture)}, "out": {"pcap_server": local(port)}}
                config = write_config({"ports": ports, "rules": {"forward": "out"}} | ON_ITS_CPU)
                processes.start(BINARY, "run", "-c", config, stderr=subprocess.DEVNULL)
            until(lambda: tool("ss", "-Hltn", f"sport = {port}"))
            with socket.create_connection(("127.0.0.1", port)) as reader:
                room, size = bytearray(1 << 20), len(reader.recv(1))
                start = time.monotonic()
                while more := reader.recv_into(room):
                    size += more
        assert size == capture.stat().st_size
        return count / (time.monotonic() - start) / 1e6

    for traffic in inputs.TRAFFIC:
        sample = functools.partial(mpps, inputs.long_file(traffic, 2_000_000), 2_000_000)
        yield Comparison(
            f"`pcap_server`, {traffic}",
            "`tcpdump -w -` into socat",
            "Mpps",
            lambda: sample(False),
            lambda: sample(True),
        )


def shedding(runs):
    frames, lengths = overload.heavy_tailed(200_000)

    def sample(when_full):
        with Processes() as processes:
            got, _ = overload.replay(functools.partial(Daemon, processes), frames, when_full, load=2, rate=30_000)
        gaps = sum(b != a + 1 for indices in got.values() for a, b in zip(indices, indices[1:]))
        return (
            100 * overload.share_of_whole_openings(got, lengths),
            100 * sum(map(len, got.values())) / len(frames),
            gaps,
        )

    rows = [[f"`{mode}`", *map(spread, zip(*(sample(mode) for _ in range(runs))))] for mode in ("shed", "drop")]
    return table(
        ["At twice the sensor's rate", "% of flows with their first ten packets", "% of packets", "Gaps"], rows
    )


COMPARISONS = relaying, streaming
