"""`recall --alerts` saves each alerting flow. tests/system does the same with a real Suricata."""
import datetime
import json
import os
import pathlib
import time

import pytest

from harness import BINARY, ringpipe, tool, tshark, until
from packets import frame, in_vxlan, numbered, read, timed
from recordings import FOLDER, live, record, size_of
from sensors import Mirror

EVE, SAVED = pathlib.Path("eve.json"), pathlib.Path("saved")


def alert(port, seconds=1_700_000_000, signature="Evil", **fields):
    when = datetime.datetime.fromtimestamp(seconds, datetime.timezone(datetime.timedelta(hours=2)))
    ends = {"src_ip": "10.0.0.2", "src_port": 31000, "dest_ip": "10.0.0.1", "dest_port": port, "proto": "UDP"}
    about = {"gid": 1, "signature_id": 7, "rev": 1, "signature": signature, "category": "", "severity": 3}
    event = {"timestamp": when.strftime("%Y-%m-%dT%H:%M:%S.%f%z"), "event_type": "alert", "alert": about}
    return json.dumps(event | ends | fields) + "\n"


def save(*options, status=0):
    return ringpipe("recall", FOLDER, "--alerts", EVE, "--save", SAVED, *options, status=status).stderr


def saved():
    return sorted(read(path) for path in SAVED.glob("*"))


def test_each_alerting_flow_gets_a_capture_with_its_alerts_as_comments():
    packets = numbered(160)
    record(packets)
    others = '{"event_type": "flow"}\r\n', "torn {\n", alert(9, dest_ip="10.0.0.9")
    hostile = alert(40002, signature="../../x\n\x1b[2J", community_id="1:../../../../etc/passwd")
    EVE.write_text("".join([alert(40001), *others, alert(40001, signature="Worse"), hostile]))
    said = save()
    assert saved() == [packets[1::16], packets[2::16]] and "1 alerts have no packets" in said and "not JSON" in said
    comments = str([tshark(path, "frame.comment") for path in SAVED.iterdir()])
    assert "[1:7:1] Evil" in comments and "Worse" in comments
    assert all(b"\x1b" not in path.read_bytes()[:600] for path in SAVED.iterdir())
    assert "2 captures were there already" in save() and len(saved()) == 2


def test_no_packets_for_any_alert_is_a_failure_with_its_cause():
    record(numbered(16))
    EVE.write_text(alert(40001, seconds=1_600_000_000))
    assert "before the recording begins" in save(status=1)


@pytest.mark.parametrize("fields", [{"src_port": 4789}, {"src_port": 0, "dest_port": 0}, {"proto": "IP-in-IP"}])
def test_an_alert_that_names_a_tunnels_ends_gets_the_flow_of_its_packet(fields):
    packets = timed([in_vxlan(frame(f"10.1.1.{n % 2}"), src="10.0.0.2", dst="10.0.0.1") for n in range(6)])
    record(packets)
    EVE.write_text(alert(40000, **fields))
    save()
    assert saved() == [packets[::2]]


def test_a_capture_says_what_it_lacks():
    record(numbered(9, flows=1), {"apply": [{"cutoff": {"packets": 5}}, {"slice": 50}], "forward": "history"})
    EVE.write_text(alert(40000))
    said = save()
    (capture,) = SAVED.iterdir()
    # Without -k, capinfos 4.4 crashes on any file that has several sections and a packet with a comment.
    for caveat in "cut off by a rule", "truncated":
        assert caveat in said and caveat in tool("capinfos", "-k", capture)


def test_a_capture_that_could_not_be_written_whole_does_not_pass_for_one():
    packets = numbered(2000, flows=1)
    record(packets)
    EVE.write_text(alert(40000))
    limited = ["sh", "-c", 'trap "" XFSZ; ulimit -f 100; exec "$@"', "sh"]
    ringpipe("recall", FOLDER, "--alerts", EVE, "--save", SAVED, prefix=limited, status=1)
    save()
    assert saved() == [packets]


def test_a_storm_takes_bounded_disk():
    record(numbered(20_000, size=200, flows=2000))
    EVE.write_text("".join(alert(40000 + n % 2000, signature=f"number {n}") for n in range(20_000)))
    assert "--save-limit" in save("--save-limit", "1MB")
    assert 0 < size_of(SAVED) <= 1_000_000


@pytest.mark.parametrize("rotation", ["rename", "copytruncate"])
def test_follow_tails_the_log_through_rotation_and_lifts_the_cutoff(daemon, processes, rotation):
    mirror, sent = Mirror(), [packet.data for packet in numbered(40, flows=2)]
    config = live(mirror, {"apply": ["decap", {"cutoff": {"packets": 5}}], "forward": "history"})
    running = daemon(config)
    EVE.touch()
    options = "--alerts", EVE, "--save", SAVED, "--follow", "--socket", running.socket
    follower = processes.start(BINARY, "recall", FOLDER, *options)
    mirror.send(running, sent[:20])
    for count, port in enumerate((40000, 40001), 1):
        with EVE.open("a") as log:
            log.write(alert(port, time.time()))
        until(lambda: len(running.command("keep", "--list", "--json").stdout.splitlines()) == count)
        if rotation == "rename":
            EVE.rename(f"eve.json.{count}")
        else:
            os.truncate(EVE, 0)
    if rotation == "rename":
        running.stop()
        running, mirror.sent = daemon(config), 0
        until(lambda: len(running.command("keep", "--list", "--json").stdout.splitlines()) == 2)
    mirror.send(running, sent[20:])

    def counts():
        return [tool("capinfos", "-TMrc", path, check=False).split()[-1:] for path in SAVED.glob("*")]

    until(lambda: counts() == [["15"], ["15"]])
    follower.terminate()
    assert follower.wait(30) == 0
    assert [[packet.data for packet in capture] for capture in saved()] == [
        sent[first:10:2] + sent[20 + first :: 2] for first in (0, 1)
    ]
