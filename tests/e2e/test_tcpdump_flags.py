"""The flags that tcpdump's users type."""
import pathlib
import subprocess

import pytest

from harness import BINARY, ringpipe, until, write_config
from packets import frame, numbered, parse, pcap, read, timed

IN, OUT = pathlib.Path("in.pcap"), pathlib.Path("out.pcap")


def outputs():
    return {file.name: read(file) for file in sorted(pathlib.Path().glob("out*"))}


@pytest.mark.parametrize("flags", ["-c 7", "-c7 port 40003", "-c 99999", "-nn -U -F filter.txt -c 3", "-s 0 -p -B 64"])
def test_a_file_job_gives_what_tcpdump_does(flags):
    IN.write_bytes(pcap(numbered(5000)))
    pathlib.Path("filter.txt").write_text("# two flows\r\nport 40001 or # the first\r\nport 40002\r\n")
    theirs = subprocess.run(f"tcpdump --nano -r - -w - {flags}".split(), input=IN.read_bytes(), stdout=subprocess.PIPE)
    ringpipe("run", "-r", IN, "-w", OUT, *flags.split())
    assert read(OUT) == parse(theirs.stdout) != []


def test_c_is_the_configuration_unless_there_is_an_input():
    ports = {"in": {"generate": {"count": 3}}, "out": {"write": str(OUT)}}
    write_config({"ports": ports, "rules": {"forward": "out"}}, "5")
    ringpipe("run", "-c", 5)
    assert len(read(OUT)) == 3
    assert "number of packets" in ringpipe("run", "-r", OUT, "-w", "x", "-c", "a.yaml", status=2).stderr


def test_s_cuts_packets():
    IN.write_bytes(pcap(numbered(3)))
    ringpipe("run", "-r", IN, "-w", OUT, "-s", 40)
    assert read(OUT) == [p._replace(data=p.data[:40]) for p in numbered(3)]


def test_capital_c_and_w_rotate_by_millions_of_bytes():
    packets = numbered(4500, size=942)
    IN.write_bytes(pcap(packets))
    ringpipe("run", "-r", IN, "-w", OUT, "-C", 1, "-W", 3)
    assert [len(part) for part in outputs().values()] == [999, 999, 504]
    assert sum(outputs().values(), []) == packets[-2502:]


def test_g_names_files_by_their_time(monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    IN.write_bytes(pcap(timed([frame()] * 25, gap=10**9)))
    ringpipe("run", "-r", IN, "-w", "out-%H%M%S.pcap", "-G", 10)
    counts = {name: len(part) for name, part in outputs().items()}
    assert counts == {"out-221320.pcap": 10, "out-221330.pcap": 10, "out-221340.pcap": 5}
    for name in counts:
        pathlib.Path(name).unlink()
    ringpipe("run", "-r", IN, "-w", "out-%H.pcap", "-G", 10)
    assert sum(map(len, outputs().values())) == 25  # a name that repeats overwrites nothing


@pytest.mark.parametrize("direction, ports", [("in", {1}), ("out", {2}), ("inout", {1, 2})])
def test_q_c_and_p_on_an_interface(tapped, processes, direction, ports):
    host, source = tapped
    arriving, leaving = source.wire(), host.wire("tap0")
    with host:
        process = processes.start(BINARY, "run", "-i", "tap0", "-w", OUT, "-Q", direction, "-c", 6, "-p", "-B", 4096)

    def send_until_it_ends():
        assert "promiscuity 0" in host.ip("-d link show tap0")
        arriving.send([frame(sport=1)])
        leaving.send([frame(sport=2)])
        return process.poll() is not None

    until(send_until_it_ends)
    assert process.returncode == 0 and len(read(OUT)) == 6
    assert {p.data[35] for p in read(OUT)} == ports
