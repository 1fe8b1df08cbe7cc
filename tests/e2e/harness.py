"""Runs the built binary, in the current directory."""
import contextlib
import itertools
import json
import os
import pathlib
import re
import signal
import socket
import subprocess
import time
import urllib.error
import urllib.request

ROOT = pathlib.Path(__file__).resolve().parents[2]
BINARY = pathlib.Path(os.environ.get("RINGPIPE", ROOT / "build/ringpipe")).resolve()
CAPTURES = pathlib.Path(os.environ.get("RINGPIPE_CAPTURES", ROOT.parent / "shared/captures"))
PUBLIC_CAPTURES = sorted(CAPTURES.glob("*/*.pcap*"))
SLOWNESS = float(os.environ.get("RINGPIPE_SLOWNESS", 1))  # stretches every wait, for an emulated machine
PATIENCE = 120 * SLOWNESS
PORTS = (12_000 + turn % 8000 for turn in itertools.count(500 * os.getpid()))  # apart from another run's
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def tool(*command, check=True, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=PATIENCE, **options)
    assert done.returncode == 0 or not check, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def ringpipe(*arguments, status=0, prefix=(), binary=BINARY, **options):
    """Runs it to its end. Standard output stays bytes."""
    options.setdefault("stdout", subprocess.PIPE)
    done = subprocess.run(
        [*map(str, [*prefix, binary, *arguments])], stderr=subprocess.PIPE, timeout=PATIENCE, **options
    )
    done.stderr = done.stderr.decode()
    assert status in (done.returncode, None), done.stderr
    return done


def write_config(config, name="config.yaml"):
    path = pathlib.Path(name)
    path.write_text(config if isinstance(config, str) else json.dumps(config, indent=1))
    return path


def balanced_books(path="summary.json", kept_by_driver=(0,)):
    """The summary, once it is seen to account for every packet and buffer."""
    summary = json.loads(pathlib.Path(path).read_text())
    assert summary["received"] + summary["copied"] == summary["sent"] + sum(summary["dropped"].values()), summary
    assert summary["in_flight"] == 0 and summary["buffers_in_use"] in kept_by_driver, summary
    return summary


def job(config, *arguments, **options):
    ringpipe("run", "-c", write_config(config), "--summary", "summary.json", *arguments, **options)
    return balanced_books()


def explain(capture, *arguments):
    return [json.loads(line) for line in ringpipe("explain", "--json", *arguments, capture).stdout.splitlines()]


def tshark(capture, *fields, options=()):
    columns = [word for field in fields for word in ("-e", field)]
    lines = tool("tshark", "-n", "-r", capture, *options, "-T", "fields", *columns).splitlines()
    return [line.split("\t") for line in lines]


def faults(capture):
    """Numbers of the packets in which tshark finds a malformation or a bad checksum."""
    checks = [word for name in ("ip", "tcp", "udp") for word in ("-o", f"{name}.check_checksum:TRUE")]
    wanted = "_ws.malformed || ip.checksum.status == 0 || tcp.checksum.status == 0 || udp.checksum.status == 0"
    return {int(row[0]) for row in tshark(capture, "frame.number", options=[*checks, "-Y", wanted])}


def until(condition, patience=30):
    deadline = time.monotonic() + patience * SLOWNESS
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def free_port():
    """It lies below the ports that the kernel gives to clients, and is not handed out again for a long while."""
    for port in PORTS:
        with contextlib.suppress(OSError), socket.socket() as stream, socket.socket(type=socket.SOCK_DGRAM) as datagram:
            stream.bind(("127.0.0.1", port))
            datagram.bind(("127.0.0.1", port))
            return port


def get(url):
    try:
        with direct.open(url, timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


class Processes:
    """Starts processes, and at its end kills those of them that are left."""

    def __init__(self):
        self.started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            process.kill()
            process.wait()

    def start(self, *command, **options):
        self.started.append(subprocess.Popen([*map(str, command)], **options))
        return self.started[-1]


class Daemon:
    def __init__(self, processes, config, *arguments, name="daemon", duration=600, prefix=(), binary=BINARY, **options):
        self.name, self.socket = name, f"{name}.sock"
        if config is not None:
            arguments = ("run", "-c", self.configure(config), *arguments)
        with open(f"{name}.log", "w") as log:
            self.process = processes.start(
                *prefix, binary, *arguments, "--summary", f"{name}.json", "--duration", duration, stderr=log, **options
            )
        until(self.answers)
        self.url = "".join(re.findall(r"(http://\S+)/", self.log)[:1])

    def configure(self, config):
        own = {"metrics": {"listen": "127.0.0.1:0"}, "control": {"socket": self.socket}}
        return write_config(own | config, f"{self.name}.yaml")

    @property
    def log(self):
        return pathlib.Path(f"{self.name}.log").read_text()

    def answers(self):
        assert self.process.poll() is None, self.log
        try:
            return self.status()
        except OSError:
            return False

    def connect(self):
        client = socket.socket(socket.AF_UNIX)
        client.settimeout(30)
        client.connect(self.socket)
        return client

    def ask(self, request):
        with self.connect() as client:
            client.sendall(json.dumps(request).encode() + b"\n")
            return json.loads(client.makefile().readline())

    def status(self):
        return self.ask({"command": "status"})

    def port(self, name):
        return self.status()["ports"][name]

    def command(self, name, *arguments, **options):
        return ringpipe(name, "--socket", self.socket, *arguments, **options)

    def resident_mebibytes(self):
        pages = int(pathlib.Path(f"/proc/{self.process.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGESIZE") / 2**20

    def metrics(self):
        samples = (line.rsplit(" ", 1) for line in get(self.url + "/metrics")[1].splitlines() if line[0] != "#")
        return {name: float(value) for name, value in samples}

    def stop(self, status=0, how=signal.SIGTERM, **allowances):
        if how:
            self.process.send_signal(how)
        assert self.process.wait(PATIENCE) == status, self.log
        return balanced_books(f"{self.name}.json", **allowances)
