"""`recall` gives exactly the packets that are asked for, and says why others are missing."""
import collections
import datetime
import gzip
import os
import pathlib
import random
import shutil

import pytest

from flows import Session, client_hello, tls_records
from harness import BINARY, explain, ringpipe, tool, tshark, until
from packets import frame, numbered, pcap, pcapng, read, timed
from recordings import FOLDER, captures_in, indexes_in, listed, on_disk, recall, recalled, record
from wrappers import WRAPPERS, fragments, vxlan

SECOND, START = 10**9, 1_700_000_000
SMALL_FILES = {"size": "4MB"}


def date(seconds):
    return datetime.datetime.fromtimestamp(START + seconds, datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def id_of(data):
    pathlib.Path("one.pcap").write_bytes(pcap(timed([data])))
    return explain("one.pcap")[0]["community_id"]


def mixed(count, seed=1):
    """Packets of 60 flows, a tenth of a second apart, each with its flow's (client, server, port)."""
    chance = random.Random(seed)
    hosts = [(f"10.{n % 3}.0.{n}", f"192.0.2.{n % 5}") for n in range(40)]
    hosts += [(f"2001:db8:{n % 2}::{n}", "2001:db8:9::1") for n in range(20)]
    flows = [(*ends, (53, 443, 8080)[n % 3]) for n, ends in enumerate(hosts)]
    chosen = chance.choices(flows, k=count)
    data = [
        frame(*((client, server, 40000, port), (server, client, port, 40000))[n % 2], chance.randbytes(n % 700))
        for n, (client, server, port) in enumerate(chosen)
    ]
    return list(zip(timed(data, gap=SECOND // 10), chosen))


QUERIES = {
    (): lambda time, client, server, port: True,
    ("--host", "10.1.0.7"): lambda time, client, server, port: client == "10.1.0.7",
    ("--host", "10.2.0.0/16"): lambda time, client, server, port: client.startswith("10.2."),
    ("--host", "2001:db8:1::/48"): lambda time, client, server, port: client.startswith("2001:db8:1:"),
    ("--host", "10.0.0.0/16", "--host", "192.0.2.3"): lambda time, client, server, port: (
        client.startswith("10.0.") and server == "192.0.2.3"
    ),
    ("--host", "0.0.0.0/0", "--host", "10.0.0.0/8"): lambda time, client, server, port: "." in client,
    ("--port", 443): lambda time, client, server, port: port == 443,
    ("--filter", "ip6 and udp port 53"): lambda time, client, server, port: ":" in client and port == 53,
    ("--since", date(100), "--until", date(160)): lambda time, client, server, port: 100 <= time <= 160,
    ("--port", 53, "--since", date(300)): lambda time, client, server, port: port == 53 and time >= 300,
}


def answers_every_query(traffic, folder=FOLDER):
    for query, wants in QUERIES.items():
        wanted = [packet for packet, flow in traffic if wants((packet.time - START * SECOND) / SECOND, *flow)]
        assert recalled(*query, folder=folder) == wanted, query
    first, flow = traffic[0]
    assert recalled(id_of(first.data), folder=folder) == [packet for packet, its in traffic if its == flow]


@pytest.fixture
def traffic():
    made = mixed(4000)
    record([packet for packet, _ in made], keep=SMALL_FILES)
    return made


def test_every_kind_of_query_gives_exactly_its_packets(traffic):
    assert len(captures_in()) > 5 and on_disk() == [packet for packet, _ in traffic]
    assert sum(len(tshark(capture, "frame.number")) for capture in captures_in()[:2]) > 0
    answers_every_query(traffic)


def test_a_list_has_each_flow_once_with_its_totals():
    packets = numbered(6000, size=300, flows=50)
    record(packets, keep=SMALL_FILES)
    flows = listed()
    assert sorted(flow["src_port"] for flow in flows) == list(range(40000, 40050))
    assert {(flow["packets"], flow["bytes"]) for flow in flows} == {(120, 120 * len(packets[0].data))}
    assert flows[0]["community_id"] == id_of(packets[0].data)
    assert flows[0]["community_id"] in ringpipe("recall", FOLDER, "--list").stdout.decode()


def test_a_flow_is_found_under_every_wrapper_and_in_fragments():
    def of(number, size=40):
        return frame(f"10.0.0.{number}", "10.9.9.9", payload=bytes(size), tcp=True)

    sent = {number: [wrap(of(number))] for number, wrap in enumerate(WRAPPERS.values())}
    sent[100] = [*fragments(of(100, 3000), 800, 1)]
    sent[101] = [*fragments(of(101, 3000), 800, 2)][::-1]
    sent[102] = [*fragments(vxlan(of(102, 3000)), 800, 3)]
    sent[103] = [frame("10.0.0.103", "10.9.9.9", tags=[(0x88A8, 5), (0x8100, 6)], tcp=True)]
    record(timed([data for some in sent.values() for data in some]))
    for number, wanted in sent.items():
        assert [packet.data for packet in recalled(id_of(of(number)))] == wanted, number
    assert len(recalled("--filter", "tcp and dst host 10.9.9.9")) >= len(WRAPPERS) + 9
    assert [packet.data for packet in recalled("--filter", "src host 10.0.0.102 and tcp")] == sent[102]


def test_flows_of_public_captures_come_back_as_explain_sorts_them(captures):
    for capture in captures[::4]:
        shutil.rmtree(FOLDER, ignore_errors=True)
        ringpipe("run", "-r", capture, "-w", "plain.pcap", status=None)
        packets, by_id = read(pathlib.Path("plain.pcap")), collections.defaultdict(list)
        record(packets)
        for packet, about in zip(packets, explain("plain.pcap")):
            by_id[about["community_id"]].append(packet)
        for id in [id for id in by_id if id][:3]:
            assert not collections.Counter(by_id[id]) - collections.Counter(recalled(id)), capture


def test_a_server_name_finds_the_whole_flow_in_every_file():
    named, other = Session(1), Session(2)
    wanted, everything = [], []
    for session, name in (named, b"files.example.com"), (other, b"example.org"):
        turns = [(0, tls_records(client_hello(name))), (1, bytes(700_000))]
        everything += session.handshake() + session.say(turns)
        wanted = wanted or list(everything)
    record(timed(everything), keep=SMALL_FILES)
    for name in "files.example.com", "*.EXAMPLE.com":
        assert [packet.data for packet in recalled("--server-name", name)] == wanted
    assert [flow["server_name"] for flow in listed()] == ["files.example.com", "example.org"]


@pytest.mark.parametrize(
    "query, reason",
    [
        (["--host", "198.51.100.1"], "no match"),
        (["--until", date(-100)], "before the recording begins"),
        (["--since", date(2000)], "not recording then"),
        (["--since", date(500), "--until", date(600)], "not recording then"),
    ],
)
def test_it_says_why_it_finds_nothing_and_leaves_the_output_alone(query, reason):
    record(numbered(10))
    record(timed([frame()], start=(START + 1000) * SECOND))
    kept = pathlib.Path("kept.pcap")
    kept.write_text("earlier")
    assert reason in ringpipe("recall", FOLDER, *query, "-w", kept, status=1).stderr
    assert kept.read_text() == "earlier"


def test_it_says_that_a_rule_has_cut_the_flow_off():
    packets = numbered(50, flows=1)
    record(packets, {"apply": {"cutoff": {"packets": 5}}, "forward": "history"})
    found, said = recall(id_of(packets[0].data))
    assert found == packets[:5] and "cut off by a rule" in said
    assert listed()[0]["cut_off"] == "cutoff"


@pytest.mark.parametrize("seed", range(3))
def test_missing_and_damaged_indexes_change_no_answer_and_are_mended(traffic, seed):
    chance, before = random.Random(seed), {path: path.read_bytes() for path in captures_in()}
    gone, short, *flipped = chance.sample(indexes_in(), 5)
    gone.unlink()
    os.truncate(short, chance.randrange(short.stat().st_size))
    for path in flipped:
        data = bytearray(path.read_bytes())
        data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
        path.write_bytes(data)
    answers_every_query(traffic)
    assert b"in 5 captures" in ringpipe("index", FOLDER).stdout
    assert "slow" not in recall()[1] and b"in 0 captures" in ringpipe("index", FOLDER).stdout
    assert before == {path: path.read_bytes() for path in captures_in()}


def test_another_tools_folder_is_indexed_merged_by_time_and_left_unchanged():
    traffic, folder = mixed(4000), pathlib.Path("suricata")
    packets = [packet for packet, _ in traffic]
    files = {
        "log.pcap.1.1700000000": pcap(packets[0:3000:2], nano=False),
        "log.pcap.2.1700000000": pcapng(packets[1:3000:2], ">"),
        "a later one.pcap.gz": gzip.compress(pcap(packets[3000:])),
        "notes.txt": b"not a capture\n",
    }
    folder.mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(data)
    answers_every_query(traffic, folder)
    assert b"4,000 packets in 3 captures" in ringpipe("index", folder).stdout
    answers_every_query(traffic, folder)
    assert all((folder / name).read_bytes() == data for name, data in files.items())

    (folder / "log.pcap.1.1700000000").write_bytes(pcap(numbered(3)))
    assert recalled("--port", 31000, folder=folder) == numbered(3)


def test_it_needs_only_to_read_the_folder(unprivileged):
    options = unprivileged()
    record(numbered(100))
    tool("chmod", "-R", "a+rX,a-w", FOLDER)
    try:
        assert recalled("--port", 40003, **options) == numbered(100)[3::16]
    finally:
        tool("chmod", "-R", "u+w", FOLDER)


@pytest.mark.parametrize(
    "since",
    ["2023-11-14 22:13:30", "2023-11-14T23:13:30+01:00", "2023-11-14T22:13:30.000000+0000", "1700000010"],
)
def test_times_are_read_as_people_and_sensors_write_them(since):
    packets = timed([frame()] * 20, gap=SECOND)
    record(packets)
    assert recalled("--since", since, env=os.environ | {"TZ": "UTC"}) == packets[10:]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["10.0.0.1", "--list"], "needs --host"),
        (["--since", "soon", "--list"], "--since takes"),
        (["--since", "1m", "--until", "2m", "--list"], "later than"),
        (["--filter", "port port", "--list"], "bad filter"),
        (["-w", FOLDER / "found.pcap"], "choose another folder"),
        ([], "needs -w"),
    ],
)
def test_a_wrong_query_is_refused_with_its_cause(arguments, cause):
    record(numbered(1))
    assert cause in ringpipe("recall", FOLDER, *arguments, status=2).stderr


def test_two_hosts_are_two_ends():
    record(timed([frame("10.0.0.1", "192.0.2.1"), frame("10.0.0.1", "10.0.0.2")]))
    assert len(recalled("--host", "10.0.0.0/8", "--host", "10.0.0.1")) == 1


def test_a_file_of_the_recording_may_be_compressed(traffic):
    tool("gzip", captures_in()[2])
    answers_every_query(traffic)
    assert "not recording" not in recall()[1]


@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_recording_remembers_the_ports_of_its_tunnels(is_compressed):
    packets = timed([vxlan(frame(sport=7), port=9999)])
    record(packets, settings={"tunnels": {"vxlan": 9999}})
    tool(*(["gzip", *captures_in()] if is_compressed else ["rm", *indexes_in()]))
    assert recalled("--port", 7) == packets


@pytest.mark.parametrize("size", [0, 70_001])
def test_a_shortened_file_is_reported(traffic, size):
    os.truncate(captures_in()[2], size)
    assert "unreadable" in recall(status=1)[1]


@pytest.mark.parametrize("data", [pcap(numbered(9))[:-5], bytes(24) + pcap(numbered(9))[24:]], ids=["end", "header"])
def test_another_tools_damaged_capture_is_reported_with_an_index_or_without(data):
    FOLDER.mkdir()
    (FOLDER / "sound.pcap").write_bytes(pcap(numbered(3)))
    (FOLDER / "damaged.pcap").write_bytes(data)
    os.utime(FOLDER / "damaged.pcap", (START, START))
    assert "damaged.pcap" in recall(status=1)[1]
    assert "damaged.pcap" in ringpipe("index", FOLDER, status=1).stderr
    assert "damaged.pcap" in recall(status=1)[1]


def test_follow_takes_each_packet_once_from_a_ring_of_files_that_are_compressed(processes):
    packets, ring, out = numbered(9), FOLDER / "ring.pcap0", pathlib.Path("out.pcap")
    FOLDER.mkdir()
    follower = processes.start(BINARY, "recall", FOLDER, "--follow", "-w", out)
    for turn in 0, 3, 6:
        ring.write_bytes(pcap(packets[turn : turn + 3]))
        until(lambda: out.exists() and out.stat().st_size >= len(pcap(packets[: turn + 3])))
        (FOLDER / f"{turn}.pcap.gz").write_bytes(gzip.compress(ring.read_bytes()))
    follower.terminate()
    assert follower.wait(30) == 0 and read(out) == packets
