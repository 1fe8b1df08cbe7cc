"""PCAP-over-IP peers that read slowly or not at all, and `drain --wait` for them."""
import pathlib
import socket
import subprocess
import time

from flows import RST, Connection
from harness import BINARY, free_port, until
from packets import numbered, pcap
from sensors import Mirror, Sensor, client_of, local, state_becomes


def pool(source, names="ab", **settings):
    """A configuration that balances over servers, and their TCP ports."""
    listening = {name: free_port() for name in names}
    ports = {"mirror": source} | {name: {"pcap_server": local(port)} for name, port in listening.items()}
    rules = {"apply": "decap", "balance": list(names)}
    return {"ports": ports, "rules": rules, "flows": {"capacity": 100_000}} | settings, listening


def clients(sensor):
    return [client_of(packet.data) for packet in sensor.packets()]


def test_a_peer_that_reads_nothing_keeps_its_connection_and_live_flows_but_gets_no_new_ones(daemon):
    mirror = Mirror()
    config, listening = pool(mirror.settings, ["loading", "slow", "shared", "idle"])
    config["rules"]["balance"].remove("idle")
    running = daemon(config)
    loading, slow = Sensor(listening["loading"], paused=True), Sensor(listening["slow"], paused=True)
    others = [Sensor(listening["shared"], paused=True), Sensor(listening["shared"]), Sensor(listening["idle"])]
    old, during, after = ([Connection(n).up() for n in range(first, first + 90)] for first in (0, 100, 200))
    mirror.send(running, old)

    def is_stalled():
        slow.data += slow.socket.recv(1)
        return running.port("loading")["state"] == "stalled"

    until(is_stalled)
    assert [running.port(name)["state"] for name in ("slow", "shared", "idle")] == ["up"] * 3
    assert running.metrics()['ringpipe_port_state{port="loading",state="stalled",cause="its peer has stopped reading"}']
    mirror.send(running, old + during)
    loading.running.set()
    state_becomes(running, "loading", "up")
    mirror.send(running, after)
    assert running.stop()["dropped"] == {}
    got = clients(loading)
    counts = [{got.count(client_of(data)) for data in frames} for frames in (old, during, after)]
    assert counts == [{0, 2}, {0}, {0, 1}] and len(got + clients(slow) + clients(others[1])) == 360
    assert 'port "loading": stalled' in running.log and 'port "loading": its peer reads again' in running.log


def test_if_every_peer_is_stalled_their_buffers_still_fill(daemon):
    mirror = Mirror()
    config, listening = pool(mirror.settings)
    running = daemon(config)
    peers = [socket.create_connection(("127.0.0.1", port)) for port in listening.values()]
    for name in "ab":
        state_becomes(running, name, "stalled")
    mirror.send(running, [Connection(n).up() for n in range(100)])
    summary = running.stop()
    assert summary["dropped"] == {} and all(summary["ports"][name]["sent"] > 20 for name in "ab")
    for peer in peers:
        peer.close()


def test_a_lossless_live_run_goes_on_past_a_full_peer_on_another_host(daemon, namespace):
    host, far = namespace(), namespace()
    host.connect("eth0", far)
    host.ip("address add 192.0.2.1/24 dev eth0")
    far.ip("address add 192.0.2.2/24 dev eth0")
    source = {"generate": {"size": 1400, "flows": 50, "rate": 30_000}}
    ports = {"in": source, "a": {"pcap_client": "192.0.2.2:57012"}, "b": {"discard": True}}
    with far:
        server = socket.create_server(("192.0.2.2", 57012))
    config = {"ports": ports, "rules": {"balance": ["a", "b"]}, "flows": None, "rings": {"when_full": "wait"}}
    with host, server:
        running = daemon(config)
        sensor = Sensor(server.accept()[0], paused=True)
    state_becomes(running, "a", "stalled")
    before = running.port("b")["sent"]
    until(lambda: running.port("b")["sent"] > before + 10_000)
    sensor.running.set()
    state_becomes(running, "a", "up")
    summary = running.stop()
    assert summary["dropped"] == {} and len(sensor.packets()) == summary["ports"]["a"]["sent"]


def test_a_file_job_waits_for_a_stalled_peer_so_that_its_results_repeat(daemon):
    pathlib.Path("in.pcap").write_bytes(pcap(numbered(24_000, size=1000, flows=12_000)))
    shares = []
    for paused in False, True:
        with socket.create_server(("127.0.0.1", 0)) as server:
            ports = {"in": {"read": "-"}, "a": {"pcap_client": local(server.getsockname()[1])}, "b": {"discard": True}}
            running = daemon({"ports": ports, "rules": {"balance": ["a", "b"]}}, stdin=subprocess.PIPE)
            sensor = Sensor(server.accept()[0], paused=paused)
        state_becomes(running, "a", "up")
        with running.process.stdin as pipe:
            feeder = subprocess.Popen(["cat", "in.pcap"], stdout=pipe)
        if paused:
            state_becomes(running, "a", "stalled")
            sensor.running.set()
        assert running.stop(how=None)["dropped"] == {} and feeder.wait() == 0
        shares.append(sensor.packets())
    assert shares[0] == shares[1] and len(shares[0]) > 10_000


def test_drain_waits_until_the_sensor_has_read_everything(daemon, processes):
    mirror = Mirror()
    config, listening = pool(mirror.settings, "a", flows={"timeouts": {"opening": "100ms"}})
    running = daemon(config)
    sensor, connection = Sensor(listening["a"], paused=True), Connection()
    frames = [*connection.handshake(), *[connection.up(payload=bytes(1000))] * 20, connection.up(RST)]
    mirror.send(running, frames)
    waiting = processes.start(BINARY, "drain", "--wait", "a", "--socket", running.socket, stderr=subprocess.PIPE)
    size = sum(16 + len(data) for data in frames)
    assert f"0 queued packets, and {size:,} bytes in the kernel" in waiting.stderr.readline().decode()
    time.sleep(0.3)
    assert waiting.poll() is None
    sensor.running.set()
    assert waiting.wait(30) == 0
    sensor.leave()
    assert len(sensor.packets()) == len(frames)


def test_what_is_queued_for_a_port_includes_its_ring_and_its_buffer(daemon):
    port = free_port()
    ports = {"in": {"read": "-"}, "a": {"pcap_server": local(port)}}
    pathlib.Path("in.pcap").write_bytes(pcap(numbered(5500, size=1000)))
    running = daemon({"ports": ports, "rules": {"forward": "a"}, "rings": {"size": 8192}}, stdin=subprocess.PIPE)
    sensor = Sensor(port, paused=True)
    subprocess.run(["cat", "in.pcap"], stdout=running.process.stdin, check=True)
    request = {"command": "queued", "port": "a"}
    until(lambda: running.ask(request)["packets"] == 5500 - running.port("a")["sent"] > 4096)
    sensor.running.set()
    until(lambda: running.ask(request) == {"packets": 0, "kernel_bytes": 0})
    assert running.port("a")["sent"] == 5500
