"""Suricata reading a capture itself, beside two Suricatas behind the manual's rule."""
import copy
import csv
import functools
import json
import pathlib

import pytest

import web_traffic
from flows import LOG, records
from harness import CAPTURES, job, ringpipe
from packets import pcap, timed
from suricata import SHIPPED_RULES, distinct_alerts, events_of
from suricata_page import RULE

ALERTS, TRAFFIC = CAPTURES.parent / "alerts", CAPTURES.parent / "traffic"
CONFIG, INDEX = ALERTS / "suricata.yaml", ALERTS / "INDEX.tsv"
PUBLIC_TESTS = list(csv.DictReader(INDEX.read_text().splitlines(), delimiter="\t")) if INDEX.exists() else []
ORDINARY_CAPTURES = sorted(TRAFFIC.glob("*.pcap*"))
TCP = 6
SETTINGS = {
    "checksums ignored": ("-k", "none"),
    "checksums validated": ("-k", "all", "--set", "stream.checksum-validation=true"),
    "midstream": ("-k", "none", "--set", "stream.midstream=true"),
}

pytestmark = [
    pytest.mark.skipif(not PUBLIC_TESTS, reason=f"no tests of Suricata's in {ALERTS}; set RINGPIPE_CAPTURES"),
    pytest.mark.usefixtures("suricata_on_path"),
]
needs_traffic = pytest.mark.skipif(not ORDINARY_CAPTURES, reason=f"no captures in {TRAFFIC}; set RINGPIPE_CAPTURES")


def behind(rule, capture, *options):
    """The events of each of the rule's sensors."""
    outputs = {name: {"write": f"{name}.pcap"} for name in rule["balance"]["ports"]}
    job({"ports": {rule["from"]: {"read": str(capture)}} | outputs, "rules": rule, "flows": {"log": str(LOG)}})
    # Suricata refuses a capture that has no packets.
    fed = [port["write"] for port in outputs.values() if pathlib.Path(port["write"]).stat().st_size > len(pcap([]))]
    return [events_of(share, CONFIG, *options) for share in fed]


def alerts_of_all(sensors):
    return set().union(*map(distinct_alerts, sensors))


@pytest.mark.parametrize("case", PUBLIC_TESTS, ids=[case["folder"] for case in PUBLIC_TESTS])
def test_every_alert_of_a_public_test_is_raised_and_none_is_gained(case):
    (capture,), (rules,) = ((ALERTS / case["folder"]).glob(pattern) for pattern in ("*.pcap*", "*.rules"))
    options = rules, *case["arguments"].split()
    direct = distinct_alerts(events_of(capture, CONFIG, *options))
    assert direct
    assert alerts_of_all(behind(RULE, capture, *options)) == direct


def test_a_mirrored_trunk_raises_every_alert_and_needs_strip_vlan_for_that():
    visits = [web_traffic.Visit(number) for number in range(1, 41)]
    capture, rules = pathlib.Path("trunk.pcap"), pathlib.Path("evil.rules")
    capture.write_bytes(pcap(timed([frame for visit in visits for frame in visit.whole()])))
    rules.write_text(web_traffic.RULE)
    direct = distinct_alerts(events_of(capture, CONFIG, rules))
    assert {alert.src_ip for alert in direct} == {visit.client for visit in visits}

    one, other = map(distinct_alerts, behind(RULE, capture, rules))
    assert one and other and not one & other and one | other == direct

    keeping_tags = RULE | {"apply": [action for action in RULE["apply"] if action != "strip_vlan"]}
    assert not alerts_of_all(behind(keeping_tags, capture, rules))


@pytest.fixture(scope="module")
def event_rules(tmp_path_factory, suricata_on_path):
    path = tmp_path_factory.mktemp("rules") / "events.rules"
    path.write_text("".join((SHIPPED_RULES / f"{kind}-events.rules").read_text() for kind in ("stream", "decoder")))
    return path


def with_cutoff(change):
    rule = copy.deepcopy(RULE)
    (cutoff,) = (action["cutoff"] for action in rule["apply"] if isinstance(action, dict) and "cutoff" in action)
    cutoff |= change
    return rule


def flows_in(events):
    return [event for event in events if event["event_type"] == "flow" and event["proto"] == "TCP"]


@functools.cache
def read_directly(capture, *options):
    return events_of(capture, CONFIG, *options)


def effects_of_cutting(rule, *options):
    """Over the ordinary captures: the alerts gained, the TCP flows cut, and those of them that stay open."""
    gained, cut, left_open = [], [], []
    for capture in ORDINARY_CAPTURES:
        direct, sensors = read_directly(capture, *options), behind(rule, capture, *options)
        gained += [(capture.name, alert) for alert in alerts_of_all(sensors) - distinct_alerts(direct)]
        # Without midstream, a connection whose handshake is not in the capture has no state for a reset to close.
        followed = {flow["community_id"] for flow in flows_in(direct) if flow["flow"]["state"] != "new"}
        seen = [flow for events in sensors for flow in flows_in(events)]
        for record in records():
            name = record["community_id"]
            if record["proto"] == TCP and record["dropped"].get("cutoff") and name in followed:
                cut.append(name)
                if {flow["flow"]["state"] for flow in seen if flow["community_id"] == name} != {"closed"}:
                    left_open.append((capture.name, name, record["src"], record["src_port"]))
    return gained, cut, left_open


@needs_traffic
@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
@pytest.mark.parametrize("change", [{}, {"bytes": "1KB"}], ids=["as printed", "1KB"])
def test_cut_flows_close_and_raise_no_stream_or_decoder_alert(change, settings, event_rules):
    gained, cut, left_open = effects_of_cutting(with_cutoff(change), event_rules, *settings)
    assert cut
    assert not gained and not left_open, "\n".join(map(str, [f"of {len(cut)} cut flows:", *gained, *left_open]))


@needs_traffic
def test_flows_that_are_cut_without_closing_stay_open_and_raise_false_alerts(event_rules):
    gained, _, left_open = effects_of_cutting(with_cutoff({"bytes": "1KB", "then": "drop"}), event_rules)
    assert gained and left_open


@needs_traffic
@pytest.mark.parametrize("change", [{}, {"bytes": "1KB"}], ids=["as printed", "1KB"])
def test_what_suricata_can_read_of_encrypted_flows_still_raises_its_alerts(change):
    """Few of the public tests have an encrypted flow that is long enough to be cut."""
    searches = [
        ("tls", 'tls.sni; content:".";'),
        ("tls", 'tls.cert_subject; content:"=";'),
        ("quic", 'quic.sni; content:".";'),
        ("ssh", 'ssh.software; content:"SSH";'),
        ("http", 'http.uri; content:"/";'),
    ]
    rules = pathlib.Path("readable.rules")
    rules.write_text(
        "".join(
            f'alert {protocol} any any -> any any (msg:"{search.split(";")[0]}"; {search} sid:{number};)\n'
            for number, (protocol, search) in enumerate(searches, 1)
        )
    )
    fired = set()
    for capture in ORDINARY_CAPTURES:
        direct = distinct_alerts(events_of(capture, CONFIG, rules))
        assert alerts_of_all(behind(with_cutoff(change), capture, rules)) == direct, capture.name
        fired |= {alert.signature_id for alert in direct}
    assert len(fired) == len(searches)


@pytest.mark.parametrize("case", PUBLIC_TESTS, ids=[case["folder"] for case in PUBLIC_TESTS])
def test_the_capture_that_is_saved_for_an_alert_raises_it_again(case):
    (capture,), (rules,) = ((ALERTS / case["folder"]).glob(pattern) for pattern in ("*.pcap*", "*.rules"))
    options = rules, *case["arguments"].split()
    events = events_of(capture, CONFIG, *options)
    pathlib.Path("eve.json").write_text("".join(json.dumps(event) + "\n" for event in events))
    job({"ports": {"in": {"read": str(capture)}, "history": {"record": "history"}}, "rules": {"forward": "history"}})
    wanted = {alert for alert in distinct_alerts(events) if alert.src_ip}
    saved = ringpipe("recall", "history", "--alerts", "eve.json", "--save", "saved", status=int(not wanted))
    assert alerts_of_all(events_of(path, CONFIG, *options) for path in saved.stdout.decode().split()) >= wanted
