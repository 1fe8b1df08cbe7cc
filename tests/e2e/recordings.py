"""Makes recordings, and asks `recall` for what is in them."""
import json
import pathlib

from harness import job, ringpipe
from packets import parse, pcap

FOLDER = pathlib.Path("history")


def record(packets, rules=None, settings=None, **port):
    """Returns the summary of a file job that records them."""
    pathlib.Path("in.pcap").write_bytes(pcap(packets))
    ports = {"in": {"read": "in.pcap"}, "history": {"record": str(FOLDER)} | port}
    return job({"ports": ports, "rules": rules or {"forward": "history"}} | (settings or {}))


def live(mirror, rules=None, **keep):
    """The configuration of a daemon that records what the mirror sends."""
    ports = {"mirror": mirror.settings, "history": {"record": str(FOLDER), "keep": keep or {"size": "16MB"}}}
    return {"ports": ports, "rules": rules or {"apply": "decap", "forward": "history"}}


def recall(*query, folder=FOLDER, status=0, **options):
    """The packets, and what it says of them."""
    done = ringpipe("recall", folder, *query, "-w", "-", status=status, **options)
    return parse(done.stdout) if done.stdout else [], done.stderr


def recalled(*query, **options):
    return recall(*query, **options)[0]


def frames(*query, **options):
    return [packet.data for packet in recalled(*query, status=None, **options)]


def listed(*query, folder=FOLDER):
    return [json.loads(line) for line in ringpipe("recall", folder, *query, "--list", "--json").stdout.splitlines()]


def captures_in(folder=FOLDER):
    return sorted(folder.glob("ringpipe-*Z.pcapng"))


def indexes_in(folder=FOLDER):
    return sorted(folder.glob("index-ringpipe-*"))


def on_disk(folder=FOLDER):
    """Every packet of the recording, read without ringpipe."""
    return [packet for capture in captures_in(folder) for packet in parse(capture.read_bytes())]


def size_of(folder=FOLDER):
    """Files may go while it looks."""
    total = 0
    for path in folder.iterdir():
        try:
            total += path.stat().st_size
        except FileNotFoundError:
            continue
    return total
