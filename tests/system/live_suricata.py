"""One of the manual's ways in, set up as printed between network namespaces, with traffic to send through it."""
import collections
import contextlib
import errno
import itertools
import os
import pathlib
import signal
import subprocess

import web_traffic
from harness import BINARY, Daemon, tool, until
from suricata import DEBIAN_CONFIG, PROGRAMS, events_in
from suricata_page import CONFIG, OTHER_SENSOR, RULE, SENSOR

BROKER_ADDRESSES, SENSOR_ADDRESSES = ("192.0.2.1/24", "2001:db8::1/64"), ("192.0.2.8/24", "2001:db8::8/64")
VISITS_IN_A_BATCH = 20


def with_own_run_folder():
    """A prefix that keeps Suricata's command socket, at its usual path, within the test."""
    return "unshare", "--mount", "sh", "-ec", 'mount --bind "$0" /run; exec "$@"', os.path.abspath("run")


class Sensor:
    """Runs a way's lines. Their `suricata` has Debian's settings, and loads its rules when the test says so."""

    def __init__(self, host, lines):
        self.host, self.lines, self.shell = host, lines, None
        here = pathlib.Path.cwd()
        for folder in "bin", "log", "run":
            os.mkdir(folder)
        os.mkfifo("rules")
        settings = DEBIAN_CONFIG.read_text().replace("community-id: false", "community-id: true")
        pathlib.Path("suricata.yaml").write_text(settings)
        launcher = pathlib.Path("bin/suricata")
        launcher.write_text(
            f"#!/bin/sh\necho $$ >{here}/pid\n"
            f'exec {PROGRAMS}/suricata -c {here}/suricata.yaml -S {here}/rules -l {here}/log "$@"\n'
        )
        launcher.chmod(0o755)
        pathlib.Path("bin/ringpipe").symlink_to(BINARY)
        self.environment = os.environ | {"PATH": f"{here}/bin:{os.environ['PATH']}"}

    def start(self):
        """The lines loop for ever, so they get a time limit, and a process group by which to end them all."""
        with self.host:
            self.shell = subprocess.Popen(
                ["timeout", "--signal=KILL", "600", *with_own_run_folder(), "sh", "-c", self.lines],
                env=self.environment,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )

    def close(self):
        if self.shell and self.shell.returncode is None:
            os.killpg(self.shell.pid, signal.SIGKILL)
            self.shell.wait()

    @contextlib.contextmanager
    def loading_rules(self):
        """Holds a starting Suricata in the middle of its rule file, which is a pipe."""

        def opened():
            try:
                return os.open("rules", os.O_WRONLY | os.O_NONBLOCK)
            except OSError as error:
                assert error.errno == errno.ENXIO

        with open(until(opened), "w") as rules:
            yield
            rules.write(web_traffic.RULE)

    def load_rules(self):
        with self.loading_rules():
            pass

    def signal(self, number):
        os.kill(int(pathlib.Path("pid").read_text()), number)

    def end_socat(self):
        os.kill(int(tool("pgrep", "--pgroup", self.shell.pid, "--exact", "socat")), signal.SIGTERM)

    def alerts(self):
        return [event for event in events_in("log") if event["event_type"] == "alert"]

    def alerts_by_client(self):
        return collections.Counter(alert["src_ip"] for alert in self.alerts())


class Site:
    """A tap, ringpipe with the manual's configuration, Suricata, and a second sensor that only keeps its frames."""

    def __init__(self, way, namespace, processes):
        self.way, self.processes = way, processes
        self.host, outside = namespace(ipv6=True), namespace()
        self.host.connect(CONFIG["ports"][RULE["from"]]["interface"], outside, "tap", mtu=9000)
        self.host.connect(CONFIG["ports"][OTHER_SENSOR]["interface"], outside, "other", mtu=9000)
        self.tap, self.other_sensor = outside.wire("tap"), outside.wire("other")
        self.numbers, self.visits = itertools.count(1), []
        is_local = "interface" in way.port or "127.0.0.1" in way.lines
        self.sensor = Sensor(self.host if is_local else self.linked_host(namespace), way.lines)

    def linked_host(self, namespace):
        far = namespace(ipv6=True)
        self.host.connect("uplink", far, "uplink")
        for host, addresses in (self.host, BROKER_ADDRESSES), (far, SENSOR_ADDRESSES):
            for address in addresses:
                host.ip(f"address add {address} dev uplink")
        return far

    def close(self):
        self.sensor.close()

    def start_ringpipe(self):
        unprobed = {"interface": CONFIG["ports"][OTHER_SENSOR]["interface"]}
        config = CONFIG | {"ports": CONFIG["ports"] | {SENSOR: self.way.port, OTHER_SENSOR: unprobed}}
        with self.host:
            self.ringpipe = Daemon(self.processes, config, name="ringpipe", prefix=with_own_run_folder())

    def start_command(self, lines, **variables):
        return self.processes.start("sh", "-ec", f"exec {lines}", env=self.sensor.environment | variables)

    def state(self):
        return self.ringpipe.port(SENSOR)["state"]

    def await_state(self, *states):
        until(lambda: self.state() in states)

    def new_visits(self):
        batch = [web_traffic.Visit(next(self.numbers)) for _ in range(VISITS_IN_A_BATCH)]
        self.visits += batch
        return batch

    def send(self, parts):
        """Returns once the rules have dealt with all of the frames."""

        def matched():
            return sum(self.ringpipe.status()["rules"].values())

        frames = [frame for part in parts for frame in part]
        before = matched()
        self.tap.send(frames)
        until(lambda: matched() >= before + len(frames))

    def packets_at_other_sensor(self):
        return collections.Counter(map(web_traffic.client_of, self.other_sensor.frames()))

    def settle(self, visits):
        """Waits until each visit has raised one alert or is whole at the other sensor. Gives those that alerted."""

        def astray():
            alerts, elsewhere = self.sensor.alerts_by_client(), self.packets_at_other_sensor()
            fates = {visit: (alerts[visit.client], elsewhere[visit.client]) for visit in visits}
            return {visit.client: fate for visit, fate in fates.items() if fate not in ((1, 0), (0, visit.packets))}

        with contextlib.suppress(AssertionError):
            until(lambda: not astray())
        assert not astray(), f"by client, the alerts and the packets at the other sensor\n{self.ringpipe.log}"
        alerts = self.sensor.alerts_by_client()
        return [visit for visit in visits if alerts[visit.client]]

    def alerts_from_new_visits(self):
        visits = self.new_visits()
        self.send(visit.whole() for visit in visits)
        return len(self.settle(visits))
