"""Debian's Suricata, unpacked under the build folder and not installed, and what it logs."""
import collections
import json
import os
import pathlib
import shutil
import sysconfig
import tempfile

from debian_archive import CACHE, unpack_with_backports
from harness import tool

HOME = CACHE / "suricata"
SETTINGS = HOME / "etc/suricata"
DEBIAN_CONFIG = SETTINGS / "suricata.yaml"
SHIPPED_RULES = SETTINGS / "rules"
PROGRAMS = HOME / "launchers"
ARCHITECTURE = sysconfig.get_config_var("MULTIARCH")
LAUNCHERS = {
    "suricata": f"""LD_LIBRARY_PATH=$home/usr/lib/{ARCHITECTURE}:$home/lib/{ARCHITECTURE} \\
  exec "$home/usr/bin/suricata" --set classification-file="$home/etc/suricata/classification.config" \\
  --set reference-config-file="$home/etc/suricata/reference.config" \\
  --set threshold-file="$home/etc/suricata/threshold.config" "$@"
""",
    "suricatasc": 'PYTHONPATH=$home/usr/lib/suricata/python exec "$home/usr/bin/suricatasc" "$@"\n',
}

Alert = collections.namedtuple("Alert", "signature_id signature proto src_ip src_port dest_ip dest_port")


def put_on_path():
    """The first call on a machine downloads it."""
    if not HOME.exists():
        partial = CACHE / "partial-suricata"
        shutil.rmtree(partial, ignore_errors=True)
        (partial / PROGRAMS.name).mkdir(parents=True)
        unpack_with_backports("suricata", partial)
        for name, command in LAUNCHERS.items():
            launcher = partial / PROGRAMS.name / name
            launcher.write_text(f'#!/bin/sh\nhome=$(dirname "$0")/..\n{command}')
            launcher.chmod(0o755)
        partial.rename(HOME)
    os.environ["PATH"] = f"{PROGRAMS}:{os.environ['PATH']}"


def events_in(folder):
    """The whole lines of its EVE log so far."""
    log = pathlib.Path(folder, "eve.json")
    return [json.loads(line) for line in log.read_bytes().split(b"\n")[:-1]] if log.exists() else []


def reading(capture, config, rules, folder):
    """The command that reads a capture. One thread does it, so that results repeat."""
    files = "-c", config, "-S", rules, "-l", folder, "-r", capture
    return "suricata", "--runmode=single", "--set", "unix-command.enabled=no", *files


def events_of(capture, config, rules, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        tool(*reading(capture, config, rules, folder), *arguments)
        return events_in(folder)


def distinct_alerts(events):
    """Which rule fired, between which ends, and in which direction."""
    alerts = (event | event["alert"] for event in events if event["event_type"] == "alert")
    return {Alert(*map(alert.get, Alert._fields)) for alert in alerts}
