"""The `record` port of a running daemon: its limits, its faults, and queries while it writes."""
import os
import pathlib
import random
import shutil
import signal
import subprocess
import time

import pytest

from harness import BINARY, ringpipe, tool, tshark, until, write_config
from packets import frame, generated, numbered, parse
from recordings import FOLDER, captures_in, frames, indexes_in, live, on_disk, recall, recalled, record, size_of
from sensors import Mirror


def generating(keep, rate=20_000, folder=FOLDER, **others):
    ports = {"in": {"generate": {"size": 500, "rate": rate, "flows": 40}}}
    ports |= {"history": {"record": str(folder), "keep": keep}} | others
    return {"ports": ports, "rules": {"forward": ["history", *others]}}


def data_of(packets):
    return [packet.data for packet in packets]


@pytest.fixture
def small_disk(namespace):
    disk = pathlib.Path("disk").resolve()
    disk.mkdir()
    tool("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk)
    yield disk
    tool("umount", "--lazy", disk)


def test_a_live_recording_needs_a_limit():
    config = live(Mirror())
    del config["ports"]["history"]["keep"]
    assert '"keep"' in ringpipe("check", "-c", write_config(config), status=2).stderr


def test_it_stays_within_its_size_and_deletes_only_its_own_oldest_files(daemon):
    FOLDER.mkdir()
    strangers = [FOLDER / name for name in ("ringpipe-1.pcapng", "old.pcap", "index-of-mine.idx")]
    for path in strangers:
        path.touch()
    running, largest = daemon(generating({"size": "2MB"})), 0
    while running.port("history")["sent"] < 20_000:
        largest = max(largest, size_of())
    metrics, summary = running.metrics(), running.stop()
    assert 1_500_000 < size_of() <= 2_000_000 and largest <= 2_000_000 and all(path.exists() for path in strangers)
    assert summary["dropped"] == {} and len(indexes_in()) == len(captures_in())
    assert metrics['ringpipe_recording_deleted_for_room_total{port="history"}'] > 0
    assert 0 < metrics['ringpipe_recording_seconds{port="history"}'] < 5
    assert recalled() == on_disk()


def test_old_files_go_on_a_quiet_link_too(daemon):
    mirror = Mirror()
    running = daemon(live(mirror, age="2s"))
    mirror.send(running, [frame()])
    until(lambda: frames() == [frame()])
    until(lambda: frames() == [])
    assert running.port("history")["recording"]["seconds"] <= 2.5


def test_it_gives_way_when_others_fill_the_disk(daemon, small_disk):
    def free():
        return os.statvfs(small_disk).f_bavail * 4096

    running = daemon(generating({"free": "50%"}, folder=small_disk / FOLDER))
    until(lambda: running.port("history")["recording"]["deleted_for_room"] > 0)
    (small_disk / "other").write_bytes(bytes(2 << 20))
    until(lambda: free() >= 4 << 20)
    assert running.stop()["dropped"] == {} and free() >= 4 << 20 and size_of(small_disk / FOLDER) > 1 << 20


def test_a_full_disk_loses_only_its_own_packets_and_the_gap_is_remembered(daemon, small_disk):
    folder, filler = small_disk / FOLDER, small_disk / "filler"
    filler.write_bytes(bytes(7 << 20))
    running = daemon(generating({"size": "1GB"}, 4000, folder, sensor={"discard": True}))
    until(lambda: running.status()["dropped"] and running.port("history")["state"] == "failed")
    assert "No space left" in running.log
    filler.unlink()
    until(lambda: running.port("history")["state"] == "up")
    summary = running.stop()
    found, said = recall(folder=folder)
    lost = sum(summary["dropped"].values())
    assert summary["ports"]["sensor"]["sent"] == summary["received"] == len(found) + lost
    assert found == on_disk(folder) and len(found) == summary["ports"]["history"]["sent"]
    assert sum(int(line.split()[1]) for line in said.splitlines() if line.startswith("lost: ")) == lost


def test_all_that_reached_the_file_is_found_after_sigkill(daemon):
    chance = random.Random(1)
    for _ in range(4):
        running = daemon(generating({"size": "64MB"}))
        until(lambda: running.port("history")["sent"] > 0)
        time.sleep(chance.random() / 2)
        running.process.send_signal(signal.SIGKILL)
        running.process.wait()
        last = captures_in()[-1]
        os.truncate(last, max(last.stat().st_size - chance.randrange(1, 400), 0))
        whole = sum(len(tool("tcpdump", "-qnr", path, check=False).splitlines()) for path in captures_in())
        assert len(recalled()) == whole > 0
    before, killed = recalled(), captures_in()
    running = daemon(live(Mirror(), size="64MB"))
    until(lambda: all(any(capture.stem in index.name for index in indexes_in()) for capture in killed))
    running.stop()
    assert on_disk() == before == recalled() and "not recording then" in recall()[1]


def test_two_daemons_cannot_share_a_folder(daemon):
    daemon(live(Mirror()))
    os.symlink(FOLDER, "alias")
    config = live(Mirror())
    config["ports"]["history"]["record"] = "alias"
    assert "another ringpipe is recording" in ringpipe("run", "-c", write_config(config), status=1).stderr


def test_a_reload_changes_its_limits_and_loses_nothing(daemon):
    running = daemon(generating({"size": "100MB"}, 5000))
    for size in "90MB", "80MB":
        running.configure(generating({"size": size}, 5000))
        running.command("reload")
    summary = running.stop()
    assert len(recalled()) == summary["received"] == summary["sent"]


def test_follow_goes_from_the_past_to_live_packets_with_no_gap_or_repeat(daemon, processes):
    sent, mirror, out = data_of(numbered(4000, size=400, flows=2)), Mirror(), pathlib.Path("out.pcap")
    running = daemon(live(mirror, size="4MB"))
    mirror.send(running, sent[:1500])
    follower = processes.start(BINARY, "recall", FOLDER, "--port", 40001, "--follow", "-w", out)
    mirror.send(running, sent[1500:3000])
    running.stop()
    mirror.sent = 0
    mirror.send(daemon(live(mirror, size="4MB")), sent[3000:])
    until(lambda: out.exists() and out.stat().st_size >= 24 + 2000 * (16 + len(sent[0])))
    follower.terminate()
    assert follower.wait(30) == 0 and data_of(parse(out.read_bytes())) == sent[1::2]


def test_a_query_goes_on_while_files_expire_under_it(daemon, processes):
    running = daemon(generating({"size": "2MB"}))
    until(lambda: running.port("history")["sent"] > 4000)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    query = processes.start(BINARY, "recall", FOLDER, "-w", "-", **pipes)
    start, sent = query.stdout.read1(100), running.port("history")["sent"]
    until(lambda: running.port("history")["sent"] > sent + 8000)
    found = [generated(packet.data) for packet in parse(start + query.stdout.read())]
    assert query.wait(30) == 0 and b"expired" in query.stderr.read()
    assert len(set(found)) == len(found) > 0 and running.stop()["dropped"] == {}


def test_a_file_job_keeps_what_an_earlier_one_recorded():
    record(numbered(5))
    record(numbered(7))
    assert recalled() == numbered(5) + numbered(7)


def test_keep_lifts_a_cutoff_until_it_is_removed(daemon):
    mirror, flow = Mirror(), ["udp", "10.0.0.1:40000", "10.0.0.2:31000"]
    running = daemon(live(mirror, {"apply": ["decap", {"cutoff": {"packets": 2}}], "forward": "history"}))
    sent = data_of(numbered(15, flows=1))
    mirror.send(running, sent[:5])
    running.command("keep", *flow)
    assert len(running.command("keep", "--list", "--json").stdout.splitlines()) == 1
    mirror.send(running, sent[5:10])
    running.command("keep", "--remove", *flow)
    mirror.send(running, sent[10:])
    running.stop()
    assert frames() == sent[:2] + sent[5:10]


def test_other_tools_read_what_a_busy_link_writes_past_the_page_cache(daemon):
    running = daemon(generating({"size": "200MB"}))
    until(lambda: running.port("history")["sent"] > 40_000)
    early = recalled()
    summary, packets, first = running.stop(), on_disk(), captures_in()[0]
    assert len(packets) == summary["sent"] and recalled() == packets and early == packets[: len(early)]
    count = len(parse(first.read_bytes()))
    assert len(tshark(first, "frame.number")) == len(tool("tcpdump", "-nr", first).splitlines()) == count
    assert "warning" not in ringpipe("run", "-r", first, "-w", "copy.pcapng").stderr


def test_it_goes_on_when_its_folder_is_deleted(daemon):
    mirror, sent = Mirror(), data_of(numbered(2))
    running = daemon(live(mirror))
    mirror.send(running, sent[:1])
    until(lambda: frames() == sent[:1])
    shutil.rmtree(FOLDER)
    until(lambda: FOLDER.exists() and captures_in())
    mirror.send(running, sent[1:])
    assert running.stop()["dropped"] == {} and frames() == sent[1:] and "has been deleted" in running.log


def test_a_quiet_daemon_is_not_said_to_have_stopped(daemon):
    mirror = Mirror()
    running = daemon(live(mirror, age="4s"))
    mirror.send(running, [frame()])
    for _ in range(10):
        assert "not recording" not in recall("--since", "1h", status=None)[1]
        time.sleep(0.1)
