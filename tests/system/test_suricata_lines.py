"""Runs the manual's lines for Suricata as they stand, and counts the alerts at their far end."""
import contextlib
import re
import signal
import time

import pytest

from harness import PATIENCE, ROOT, until
from live_suricata import VISITS_IN_A_BATCH, Site
from suricata_page import BLOCKS, WAYS, command
from task_pages import PAGES

LASTING = [way for way in WAYS if "while" in way.lines]
ONE_OFF = [way for way in WAYS if way not in LASTING]
THROUGH_A_PIPE = [way for way in LASTING if "mkfifo" in way.lines]
DRAIN, UNDO, SHUNT = map(command, ("ringpipe drain --wait", "ringpipe drain --undo", "ringpipe shunt"))
ABSENT = "link_down", "probe_pending", "probe_failed"


def name(way):
    kind, address = next(iter(way.port.items()))
    return kind if kind == "interface" else f"{kind}-ipv{6 if address.startswith('[') else 4}"


@pytest.fixture
def site(way, suricata_on_path, namespace, processes):
    with contextlib.closing(Site(way, namespace, processes)) as made:
        yield made


@pytest.fixture
def working_site(site):
    site.start_ringpipe()
    site.sensor.start()
    site.sensor.load_rules()
    site.await_state("up")
    expect_a_share(site)
    return site


def expect_a_share(site):
    assert 0 < site.alerts_from_new_visits() < VISITS_IN_A_BATCH


def expect_no_flows_until_loaded(site):
    with site.sensor.loading_rules():
        site.await_state(*ABSENT)
        assert site.alerts_from_new_visits() == 0
        assert site.state() in ABSENT
    site.await_state("up")
    expect_a_share(site)


def expect_a_stall(site):
    """Sends until every buffer before Suricata is full, at a pace that ringpipe's own can bear for two seconds."""
    for _ in range(40):
        site.send(visit.whole(reply_size=20_000) for visit in site.new_visits())
        time.sleep(0.3)
        if site.state() == "stalled":
            break
    assert site.state() == "stalled"
    assert site.alerts_from_new_visits() == 0


def expect_to_catch_up(site):
    site.await_state("up")
    assert site.settle(site.visits)
    expect_a_share(site)


def test_the_manual_has_no_line_for_suricata_that_no_test_runs():
    tested = [way.lines for way in WAYS] + [DRAIN, UNDO, SHUNT]
    assert sorted(lines for language, lines in BLOCKS if language != "yaml") == sorted(tested)
    tested += [step for page in PAGES for step in page.steps]  # test_tasks.py runs these
    tested_lines = {line.strip() for lines in tested for line in lines.splitlines()}
    for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
        for line in page.read_text().replace(r"\|", "|").splitlines():
            for code in re.findall(r"`([^`]+)`", line) or [line]:
                if re.search(r"(?<!-k )(?<!run\.sh )\bsuricata +-", code):
                    assert code.strip() in tested_lines, page.name


def test_the_manual_has_every_way_in_over_both_kinds_of_address():
    addressed = {f"{kind}-ipv{version}" for kind in ("remote", "pcap_server", "pcap_client") for version in (4, 6)}
    assert set(map(name, LASTING)) == addressed | {"interface"}
    assert ONE_OFF and THROUGH_A_PIPE


@pytest.mark.parametrize("way", LASTING, ids=name)
def test_a_slow_start_and_a_restart_of_either_side_lose_no_alert(way, site):
    site.sensor.start()
    site.start_ringpipe()
    expect_no_flows_until_loaded(site)

    site.sensor.signal(signal.SIGKILL)
    expect_no_flows_until_loaded(site)

    site.ringpipe.stop()
    if way in THROUGH_A_PIPE:
        site.sensor.load_rules()
    site.start_ringpipe()
    site.await_state("up")
    expect_a_share(site)

    site.ringpipe.stop()
    site.settle(site.visits)


@pytest.mark.parametrize("way", LASTING, ids=name)
def test_a_drained_sensor_finishes_its_connections_and_restarts_without_losing_an_alert(way, working_site):
    site = working_site
    unfinished = site.new_visits()
    site.send(visit.opening() for visit in unfinished)
    drain = site.start_command(DRAIN)
    site.await_state("draining")
    assert site.alerts_from_new_visits() == 0
    assert drain.poll() is None

    site.send(visit.request() + visit.closing() for visit in unfinished)
    assert drain.wait(PATIENCE) == 0
    if way in THROUGH_A_PIPE:
        site.sensor.end_socat()
    else:
        site.sensor.signal(signal.SIGTERM)
    with site.sensor.loading_rules():
        assert site.settle(unfinished)
        site.await_state(*ABSENT)
        assert site.start_command(UNDO).wait(PATIENCE) == 0
    site.await_state("up")
    expect_a_share(site)
    site.ringpipe.stop()


@pytest.mark.parametrize("way", ONE_OFF, ids=name)
def test_a_line_that_connects_while_suricata_loads_is_stalled_and_then_catches_up(way, site):
    site.start_ringpipe()
    site.sensor.start()
    with site.sensor.loading_rules():
        site.await_state("up")
        expect_a_stall(site)
    expect_to_catch_up(site)
    site.ringpipe.stop()
    assert site.sensor.shell.wait(PATIENCE) == 0


@pytest.mark.parametrize("way", THROUGH_A_PIPE, ids=name)
def test_a_suricata_that_hangs_is_stalled_and_then_catches_up(way, working_site):
    site = working_site
    site.sensor.signal(signal.SIGSTOP)
    expect_a_stall(site)
    site.sensor.signal(signal.SIGCONT)
    expect_to_catch_up(site)
    site.ringpipe.stop()


@pytest.mark.parametrize("way", LASTING[:1], ids=name)
def test_the_community_id_of_an_alert_shunts_its_flow_and_no_other(way, working_site):
    site = working_site
    visits = site.new_visits()
    site.send(visit.opening() + visit.request() for visit in visits)
    shunted, *others = site.settle(visits)
    (alert,) = (alert for alert in site.sensor.alerts() if alert["src_ip"] == shunted.client)
    assert site.start_command(SHUNT, id=alert["community_id"]).wait(PATIENCE) == 0

    site.send(visit.request() + visit.closing() for visit in [shunted, *others])
    until(lambda: {site.sensor.alerts_by_client()[visit.client] for visit in others} == {2})
    assert site.ringpipe.stop()["dropped"]["cutoff"]
    assert site.sensor.alerts_by_client()[shunted.client] == 1
