"""Each operation on files is made to fail in turn, by strace. What counts as written must be there."""
import json
import pathlib
import re

import pytest

from flows import records
from harness import job, ringpipe, write_config
from packets import frame, numbered, parse, pcap
from sensors import Mirror

PACKETS = numbered(300, size=400, flows=300)
OLD = {"out/tap.000001.pcap": pcap(numbered(2)), "out/log.000001.jsonl": b'{"old": 1}\n'}


def run(*tracing):
    for path in pathlib.Path("out").glob("*"):
        path.unlink()
    for name, data in OLD.items():
        pathlib.Path(name).write_bytes(data)
    summary = pathlib.Path("summary.json")
    summary.unlink(missing_ok=True)
    arguments = "run", "-c", "config.yaml", "--summary", summary
    done = ringpipe(*arguments, status=None, prefix=["strace", "-f", "-o", "trace", *tracing])
    return done, json.loads(summary.read_text()) if summary.exists() else None


@pytest.mark.parametrize("call", ["openat", "getdents64", "renameat2", "write", "newfstatat", "lseek"])
@pytest.mark.parametrize("lasts", [False, True], ids=["once", "from then on"])
def test_no_failure_replaces_data_or_passes_in_silence(call, lasts):
    folder = pathlib.Path("out").resolve()
    folder.mkdir()
    pathlib.Path("in.pcap").write_bytes(pcap(PACKETS))
    rotate = {"size": "50KB"}
    ports = {"in": {"read": "in.pcap"}, "out": {"write": "out/tap.pcap", "rotate": rotate}}
    flows = {"log": "out/log.jsonl", "rotate": rotate, "capacity": 1000}
    write_config({"ports": ports, "rules": {"forward": "out"}, "flows": flows})
    watched = [word for path in (folder, folder / "tap.pcap", folder / "log.jsonl") for word in ("-P", path)]
    run(*watched, "-e", f"trace={call}")
    threads = re.findall(rf"^(\d+) +{call}\(", pathlib.Path("trace").read_text(), re.M)
    assert threads
    for turn in range(1, 1 + min(max(map(threads.count, set(threads))), 8)):
        done, summary = run(*watched, "-e", f"inject={call}:error=EIO:when={turn}{'+' * lasts}")
        assert all(pathlib.Path(name).read_bytes() == data for name, data in OLD.items())
        packets = [p for path in folder.glob("tap*") if path.stat().st_size for p in parse(path.read_bytes())]
        lines = [record for path in folder.glob("log*") for record in records(path)]
        assert len(packets) - 2 == (summary["sent"] if summary else 0), done.stderr
        assert len(lines) - 1 == (summary["flows"]["records"]["log"]["written"] if summary else 0), done.stderr
        is_whole = len(packets) - 2 == len(lines) - 1 == len(PACKETS)
        assert is_whole or (done.returncode != 0 and "Input/output error" in done.stderr), done.stderr


def test_a_log_that_is_named_by_its_time_stays_one_file():
    flows = {"log": "flows-%Y.jsonl", "rotate": {"size": "1GB", "strftime": True}}
    pathlib.Path("in.pcap").write_bytes(pcap(numbered(2000, flows=2000)))
    job({"ports": {"in": {"read": "in.pcap"}}, "rules": {"drop": True}, "flows": flows})
    assert [len(records(path)) for path in pathlib.Path().glob("flows*")] == [2000]


def test_keep_may_not_delete_what_another_port_writes():
    rotating = {"write": "a.pcap", "rotate": {"size": "1MB", "keep": 2}}
    ports = {"in": {"read": "in.pcap"}, "a": rotating, "b": {"write": "a.000001.pcap"}}
    config = write_config({"ports": ports, "rules": {"forward": ["a", "b"]}})
    assert "the rotation of" in ringpipe("check", "-c", config, status=2).stderr


def test_a_capture_that_is_deleted_under_a_daemon_is_begun_again(daemon):
    mirror, out = Mirror(), pathlib.Path("out.pcap")
    running = daemon({"ports": {"mirror": mirror.settings, "out": {"write": out.name}}, "rules": {"forward": "out"}})
    mirror.send(running, [frame()])
    out.unlink()
    mirror.send(running, [frame()] * 2)
    running.stop()
    assert len(parse(out.read_bytes())) == 2 and "has been deleted" in running.log
