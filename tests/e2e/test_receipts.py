"""What a record says of each output, held to what the far end counted."""
import collections
import contextlib
import os
import pathlib
import random
import signal
import socket
import struct
import time

import pytest

from flows import LOG, SYN, Connection, Session, client_hello, records, tls_records, tracked
from harness import explain, free_port, job, until
from packets import checksum, frame, in_vxlan, parse, pcap, read, timed
from sensors import Sensor, client_of, local, records_of

DISCARD = {"discard": True}


def traffic(dice, count, flows=120):
    talks = [Connection(number) for number in range(flows)]
    sizes = [0, 300, 1400, 1400, 1400]
    frames = [[talk.up(payload=bytes(size)) for size in sizes] + [talk.down(payload=bytes(1400))] for talk in talks]
    # Flows come one after another, with some overlap, so that a fault hits only some of them.
    return [dice.choice(frames[min(i * flows // count + dice.randrange(5), flows - 1)]) for i in range(count)]


@contextlib.contextmanager
def publisher(port):
    with socket.create_connection(("127.0.0.1", port)) as connection:
        connection.sendall(pcap([]))
        yield lambda packets: connection.sendall(pcap(packets)[24:])


def whole_records(data):
    at = 24
    while at + 16 <= len(data) and (end := at + 16 + struct.unpack_from("<I", data, at + 8)[0]) <= len(data):
        at = end
    return records_of(data[:at])


def check_receipts(found, got, summary):
    """`got` has each output's packets. Returns the records that are complete."""
    counts = {name: collections.Counter(client_of(p.data) for p in packets) for name, packets in got.items()}
    short = collections.Counter(client_of(p.data) for packets in got.values() for p in packets if len(p.data) < p.wire)
    for record in found:
        client = min(record["src"], record["dst"])
        for name, count in counts.items():
            sent, far = record["sent"].get(name, 0), count[client]
            assert sent == far if record["complete"] else sent >= far, record
        assert record["truncated"] == short[client] or not record["complete"], record
        lost = sum(sum(reasons.values()) for reasons in record["lost"].values())
        gone = sum(record["sent"].values()) + lost + sum(record["dropped"].values())
        assert gone == record["src_packets"] + record["dst_packets"], record
    reasons = collections.Counter()
    for record in found:
        for part in record["dropped"], *record["lost"].values():
            reasons.update(part)
    assert reasons == summary["dropped"]
    return [record for record in found if record["complete"]]


FAULTS = "absent", "slow", "stalls", "vanishes", "leaves", "removed"
ACTIONS = [{"slice": 1000}], [{"cutoff": {"bytes": "200KB", "then": "headers"}}], [{"cutoff": "200KB"}], ["decap"]


@pytest.mark.parametrize("seed", range(18))
def test_each_flows_figures_are_the_sensors_under_any_fault(daemon, seed):
    dice = random.Random(seed)
    fault, when_full = FAULTS[seed % 6], ("drop", "shed", "wait")[seed // 6]
    numbers = {name: free_port() for name in ("tap", "sound", "faulty")}
    ports = {name: {"pcap_server": local(number)} for name, number in numbers.items()}
    rule = {"from": "tap", "apply": dice.choice(ACTIONS), "balance": ["sound", "faulty"]}
    if fault == "absent":
        rule = {"from": "tap", "apply": rule["apply"], "forward": "faulty"}
    settings = {"flows": {"log": str(LOG), "capacity": 1000}, "rings": {"when_full": when_full}}
    settings["lcores"] = [{"stages": ["rx", "parse", "tx"]}] * dice.choice([1, 2])
    running = daemon({"ports": ports, "rules": rule} | settings)
    sensors = {"sound": Sensor(numbers["sound"])}
    if fault != "absent":
        is_paused = fault in ("stalls", "vanishes", "removed")
        sensors["faulty"] = Sensor(numbers["faulty"], rate=20e6 if fault == "slow" else None, paused=is_paused)
        until(lambda: running.port("faulty")["up"] and running.port("sound")["up"])

    packets = timed(traffic(dice, 24_000), start=time.time_ns())
    middle = dice.randrange(2000, 6000) if when_full == "wait" else dice.randrange(4000, 20_000)
    with publisher(numbers["tap"]) as publish:
        publish(packets[:middle])
        until(lambda: running.status()["received"] == middle or fault == "absent")
        if fault == "vanishes":
            sensors["faulty"].socket.close()
        elif fault == "leaves":
            sensors["faulty"].leave()
        elif fault == "removed":
            del ports["faulty"]
            running.configure({"ports": ports, "rules": rule | {"balance": ["sound"]}} | settings)
            running.command("reload")
        publish(packets[middle:])
        until(lambda: running.status()["received"] == len(packets))
    summary = running.stop()

    got = {"sound": sensors["sound"].packets(), "faulty": []}
    if fault in ("slow", "stalls", "removed"):
        got["faulty"] = sensors["faulty"].packets()
    elif fault == "leaves":
        got["faulty"] = whole_records(sensors["faulty"].data)
    complete = check_receipts(records(), got, summary)
    assert len(records()) == len({client_of(p.data) for p in packets})
    hit = [record for record in records() if record not in complete]
    assert all("faulty" in record["outputs"] for record in hit)
    assert not hit or fault not in ("absent", "slow")


def test_a_record_waits_for_its_packets_and_then_says_that_it_could_not(daemon):
    tap, out = free_port(), free_port()
    ports = {"tap": {"pcap_server": local(tap)}, "slow": {"pcap_server": local(out)}, "fast": DISCARD}
    rules = [{"from": "tap", "match": {"port": 1}, "forward": "slow"}, {"from": "tap", "forward": "fast"}]
    running = daemon({"ports": ports, "rules": rules, "flows": {"log": str(LOG), "timeouts": {"other": "50ms"}}})
    sensor = Sensor(out, paused=True)
    until(lambda: running.port("slow")["up"])
    with publisher(tap) as publish:
        publish(timed([frame(dport=1), frame(dport=2)]))
        assert [record["dst_port"] for record in until(records)] == [2]
        until(lambda: len(records()) == 2)
        publish(timed([frame(dport=1, sport=7)]))
        until(lambda: running.status()["flows"]["active"] == 0 and running.status()["received"] == 3)
        sensor.running.set()
        until(lambda: len(records()) == 3)
    assert [(r["sent"], r["complete"]) for r in records()[1:]] == [({"slow": 1}, False), ({"slow": 1}, True)]


def test_what_a_pipes_reader_left_behind_is_in_doubt(daemon):
    os.mkfifo("feed")
    tap = free_port()
    ports = {"tap": {"pcap_server": local(tap)}, "out": {"write": "feed"}}
    running = daemon({"ports": ports, "rules": {"from": "tap", "forward": "out"}, "flows": {"log": str(LOG)}})
    with publisher(tap) as publish:
        publish(timed([frame(dport=1)]))
        with open("feed", "rb", buffering=0) as reader:
            until(lambda: running.status()["sent"] == 1)
            assert len(parse(reader.read(9999))) == 1
            publish(timed([frame(dport=2)]))
            until(lambda: running.status()["sent"] == 2)
        time.sleep(0.2)
    running.stop()
    assert {record["dst_port"]: record["complete"] for record in records()} == {1: True, 2: False}


def test_packets_that_the_input_missed_put_the_live_flows_in_doubt(daemon, tapped):
    host, source = tapped
    ports = {"in": {"interface": "tap0", "buffer": "2MiB"}, "out": DISCARD}
    with host:
        running = daemon({"ports": ports, "rules": {"from": "in", "forward": "out"}, "flows": {"log": str(LOG)}})
    wire = source.wire()
    running.process.send_signal(signal.SIGSTOP)
    wire.send([frame(dport=1, payload=bytes(8000))] * 3000)
    running.process.send_signal(signal.SIGCONT)
    until(lambda: (port := running.port("in"))["missed"] + port["received"] == 3000 and port["missed"])
    time.sleep(0.2)
    wire.send([frame(dport=2)])
    until(lambda: len(running.ask({"command": "flows"})["flows"]) == 2)
    running.stop()
    assert {record["dst_port"]: record["complete"] for record in records()} == {1: False, 2: True}


@pytest.mark.parametrize("ring_size", [16, 1024])
def test_a_file_job_ties_each_loss_to_its_flow_though_the_table_is_full(ring_size):
    frames = [frame(sport=1 + i // 2, payload=bytes(1600 if i % 10 == 0 else 10)) for i in range(20_000)]
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames, gap=10**8)))
    ports = {"in": {"read": "in.pcap"}, "nic": {"vdev": "net_null0", "mtu": 1500}, "full": {"write": "/dev/full"}}
    settings = {"flows": {"log": str(LOG), "capacity": 400}, "rings": {"size": ring_size}}
    job({"ports": ports, "rules": {"forward": ["nic", "full"]}} | settings, status=1)
    assert all(record["complete"] for record in records())
    lost = collections.Counter((record["src_port"], "nic" in record["lost"]) for record in records())
    assert {port for port, has_lost in lost if has_lost} == set(range(1, 10_001, 5))
    assert sum(record["sent"]["nic"] for record in records()) == 18_000
    assert all(r["sent"]["full"] == 0 and r["lost"]["full"] == {"tx_error": r["src_packets"]} for r in records())


def test_sent_counts_closing_packets_and_segments_as_the_far_end_does():
    talk = Session()
    frames = talk.handshake() + [talk.down(payload=bytes(3000)) for _ in range(5)]
    pathlib.Path("in.pcap").write_bytes(pcap(timed(frames)))
    ports = {"in": {"read": "in.pcap"}, "nic": {"vdev": "net_pcap0,tx_pcap=nic.pcap", "mtu": 1500}}
    rule = {"apply": [{"cutoff": {"bytes": 5000, "then": "close"}}], "forward": "nic"}
    job({"ports": ports, "rules": rule, "flows": {"log": str(LOG)}})
    assert records()[0]["sent"] == {"nic": len(read(pathlib.Path("nic.pcap")))} == {"nic": 3 + 2 * 3 + 3}


@pytest.mark.parametrize("padding", [0, 70], ids=["in one burst", "in two"])
def test_a_syn_inside_a_live_connection_is_sent_by_the_flow_that_it_begins(padding):
    old, new = Session(), Session(first=(9_000_000, 50))
    second = new.handshake()
    found, _ = tracked(timed(old.handshake() + second[:1] + [frame()] * padding + second[1:]))
    assert [(r["src_packets"] + r["dst_packets"], r["sent"]) for r in found if r["proto"] == 6] == [(3, {"out": 3})] * 2


def test_a_half_full_table_keeps_every_count_and_a_full_one_says_which_it_could_not():
    def run(flows, rules):
        frames = [frame(src=f"10.0.{i >> 8}.{i & 255}", payload=bytes([n])) for i in range(flows) for n in (0, 0, 1, 2)]
        return tracked(timed(frames), rules, flows={"capacity": 2 * flows if len(rules) == 1 else flows})[0]

    rule = {"apply": ["dedup", {"cutoff": {"bytes": "64KB", "packets": 2}}], "forward": "out"}
    found = run(65_000, [rule])
    assert all(record["complete"] and record["dropped"] == {"duplicate": 1, "cutoff": 1} for record in found)
    found = run(20_000, [rule | {"continue": True, "name": f"r{i}"} for i in range(12)])
    assert {record["complete"] for record in found} == {True, False}
    assert all(record["dropped"] == {"duplicate": 12, "cutoff": 12} for record in found if record["complete"])


def test_a_record_never_names_the_port_that_took_anothers_id(daemon):
    tap = free_port()

    def config(*outputs):
        ports = {"tap": {"pcap_server": local(tap)}} | dict.fromkeys(outputs, DISCARD)
        return {"ports": ports, "rules": {"from": "tap", "forward": outputs[0]}, "flows": {"log": str(LOG)}}

    running = daemon(config("first"))
    with publisher(tap) as publish:
        publish(timed([frame()]))
        until(lambda: running.status()["sent"] == 1)
    for turn in range(3):
        running.configure(config(*(f"port{turn}-{i}" for i in range(30))))
        running.command("reload")
    running.stop()
    (record,) = records()
    assert (record["outputs"], record["sent"], record["complete"]) == ([], {}, False)


def test_a_record_names_its_input_vlan_and_vni():
    frames = [frame(dport=1), frame(dport=2, tags=[(0x8100, 10)]), in_vxlan(frame(dport=3, tags=[(0x8100, 5)]), vni=0)]
    found, _ = tracked(timed(frames))
    assert [(r["input"], r["vlan"], r["vni"]) for r in found] == [("in", None, None), ("in", 10, None), ("in", 5, 0)]


def test_a_record_says_that_tls_is_encrypted_only_once_the_server_has_answered():
    unanswered = Session(1)
    frames = unanswered.handshake() + unanswered.say([(0, tls_records(client_hello(b"a.example")))])
    assert tracked(timed(frames))[0][0]["encrypted"] is None


def icmp(src, dst, kind, code=0, rest=bytes(20)):
    body = bytes([kind, code, 0, 0]) + rest
    udp = frame(src, dst, payload=bytes(len(body) - 8))
    if ":" in src:
        return udp[:20] + b"\x3a" + udp[21:54] + body
    header = udp[14:23] + b"\1\0\0" + udp[26:34]
    return udp[:14] + header[:10] + struct.pack("!H", checksum(header)) + header[12:] + body


@pytest.mark.parametrize("ends", [("10.0.0.2", "10.0.0.1"), ("2001:db8::2", "2001:db8::1")], ids=["IPv4", "IPv6"])
def test_each_kind_of_icmp_has_its_own_community_id(ends):
    frames = [icmp(*ends[::way], kind, code) for kind in range(256) for code in (0, 1) for way in (1, -1)]
    found, _ = tracked(timed(frames))
    wanted = collections.Counter(packet["community_id"] for packet in explain("in.pcap"))
    assert {r["community_id"]: r["src_packets"] + r["dst_packets"] for r in found} == wanted


def test_an_error_joins_the_flow_that_it_quotes_and_invents_none():
    seen, unseen = frame(dport=1), frame(dport=2)
    errors = [icmp("10.9.9.9", "10.0.0.1", 3, 13, bytes(4) + quoted[14:]) for quoted in (seen, unseen)]
    ping = icmp("10.0.0.1", "10.0.0.2", 8)
    found, _ = tracked(timed([seen, *errors, ping, icmp("10.9.9.9", "10.0.0.1", 11, 0, bytes(4) + ping[14:])]))
    rows = [(r["proto"], r["src"], r["src_packets"], r["dst_packets"]) for r in found]
    assert rows == [(17, "10.0.0.1", 1, 1), (1, "10.9.9.9", 1, 0), (1, "10.0.0.1", 1, 1)]


def client_comes_second():
    talk = Connection()
    answer = frame("192.0.2.1", "10.0.0.0", 53, 40000, b"id\x81\x80" + bytes(20))
    return {
        "DNS": [answer],
        "ping": [icmp("192.0.2.1", "10.0.0.0", 0), icmp("10.0.0.0", "192.0.2.1", 8)],
        "late SYN": [talk.down(), talk.up(SYN, sequence=0)],
        "hello": [talk.down(), talk.up(payload=tls_records(client_hello(b"a.example", padding=0)))],
    }


@pytest.mark.parametrize("frames", client_comes_second().values(), ids=client_comes_second())
def test_src_is_the_client_wherever_the_packets_show_it(frames):
    (record,), _ = tracked(timed(frames))
    assert (record["src"], record["dst_packets"]) == ("10.0.0.0", 1)


def test_a_published_capture_has_the_records_of_a_file_job(daemon):
    talk = Session()
    packets = timed(talk.handshake() + [frame()] * 3, gap=10**9) + timed([frame()], start=1_700_003_600 * 10**9)
    wanted, _ = tracked(packets)
    LOG.unlink()
    tap = free_port()
    ports = {"in": {"pcap_server": local(tap)}, "out": DISCARD}
    running = daemon({"ports": ports, "rules": {"from": "in", "forward": "out"}, "flows": {"log": str(LOG)}})
    with publisher(tap) as publish:
        publish(packets)
    until(lambda: running.status()["sent"] == len(packets))
    running.stop()
    times = [sorted((r["start"], r["end"], r["src_packets"]) for r in found) for found in (records(), wanted)]
    assert times[0] == times[1] and len(wanted) == 3


@pytest.mark.parametrize("ending", ["removed", "shutdown"])
@pytest.mark.parametrize("kind", ["pipe", "stream"])
def test_what_a_sensor_has_not_read_by_the_end_is_in_doubt(daemon, kind, ending):
    tap, out = free_port(), free_port()
    os.mkfifo("feed")
    ports = {"tap": {"pcap_server": local(tap)}, "spare": DISCARD}
    deaf = {"write": "feed"} if kind == "pipe" else {"pcap_server": local(out)}
    flows = {"flows": {"log": str(LOG)}}
    running = daemon({"ports": ports | {"deaf": deaf}, "rules": {"from": "tap", "forward": "deaf"}} | flows)
    sensor = os.open("feed", os.O_RDONLY | os.O_NONBLOCK) if kind == "pipe" else Sensor(out, paused=True)
    until(lambda: running.port("deaf")["up"])
    with publisher(tap) as publish:
        publish(timed([frame()]))
        until(lambda: running.status()["sent"] == 1)
    if ending == "removed":
        running.configure({"ports": ports, "rules": {"from": "tap", "forward": "spare"}} | flows)
        running.command("reload")
    running.stop()
    assert [(record["sent"], record["complete"]) for record in records()] == [({"deaf": 1}, False)]
    os.close(sensor) if kind == "pipe" else sensor.packets()
