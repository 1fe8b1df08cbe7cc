"""The verdict, the events and the status page, in each state that an operator can meet."""
import json
import os
import pathlib
import re
import shlex
import signal
import socket

import pytest

from containers import Host
from harness import BINARY, free_port, get, ringpipe, tool, until, write_config
from page import Page, chromium
from sensors import VXLAN, Sensor, local, state_becomes

HOSTILE = '<img src=x onerror="document.title=1">\\'
LIGHT = {"generate": {"rate": 2000, "flows": 50}}
HEAVY = {"generate": {"rate": 10_000, "size": 1400, "flows": 20}}
DISCARD = {"discard": True}
RECORDING = {"record": "my history", "keep": {"size": "16MB"}}
# With these rings, a test that shares its CPUs loses no packet unless it means to.
ROOMY = {"rings": {"size": 16384}}
QUIET = {"ports": {"tap": LIGHT, "out": DISCARD}, "rules": {"forward": "out"}} | ROOMY


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as driver:
        yield driver


@pytest.fixture
def page(browser):
    opened = Page(browser)
    opened.emulate()
    yield opened
    browser.get("about:blank")
    assert [entry for entry in browser.get_log("browser") if entry["source"] != "network"] == []


def reload(running, config, status=0):
    running.configure(config)
    running.command("reload", status=status)


def problems(running):
    return {(it["kind"], it["port"] or it["rule"]) for it in running.status()["verdict"]["problems"]}


def screen(running, *command):
    return " ".join(running.command(*command).stdout.decode().split())


def number(text):
    return int(re.search(r"\d[\d,]*", text)[0].replace(",", ""))


def large(**ports):
    """30 outputs and 500 rules."""
    sensors = [f"suricata-frankfurt-{n:02}" for n in range(1, 20)]
    others = ["42", "東京センサー監視装置一号機二号機三号機", *(f"zeek-{n}" for n in range(8))]
    rules = [
        {"name": f"customer-{n}", "match": {"host": f"172.16.{n % 250}.{n // 250}"}, "forward": others[n % 10]}
        for n in range(499)
    ]
    return {
        "ports": {"tap": LIGHT} | dict.fromkeys(sensors + others + ["archive"], DISCARD) | ports,
        "rules": [*rules, {"name": "sensors", "balance": sensors}],
        "flows": {"capacity": 1000},
    }


def test_a_stalled_output_is_named_by_the_page_status_and_top_and_names_stay_text(daemon, page):
    os.mkfifo("stalled")
    running = daemon(
        {
            "ports": {"in": HEAVY, HOSTILE: {"write": "stalled"}, "a": DISCARD, "b": RECORDING},
            "rules": [
                {"name": HOSTILE + "\n", "forward": HOSTILE, "continue": True},
                {"name": "__proto__", "balance": ["a", "b"]},
            ],
        }
    )
    page.open(running)
    page.says("critical", "Losing ", f'Output "{HOSTILE}" cannot keep up', "packets a second", "Its disk or reader")
    for command in ("status",), ("top", "--count", 1):
        assert re.search(r'CRITICAL: Losing .*" cannot keep up\. .* To do: Its disk', screen(running, *command))
    assert "tx:" + HOSTILE in page.texts(".node.critical b") and page.texts(".node .meter.critical")
    assert {"in", "rx", "parse0", "parse", "tx:a", "tx", "a", "b"} < set(page.texts(".node b"))
    assert set(page.rows("#rules")) == {HOSTILE + "\n", "__proto__"}
    assert re.match(r"ring_full.*did not take packets as fast", page.texts("#drops td")[0])
    assert page.rows("#ports")[HOSTILE][0] == "too slow" and "not known" in page.texts(".savings")[0]
    until(lambda: re.search(r"goes back\d+ seconds?b: ", page.texts(".recording")[0]))
    assert page.browser.title == "ringpipe" and not page.texts("img") and page.browser.get_log("browser") == []
    requests = page.run("return performance.getEntriesByType('resource').map(e => e.name)")
    assert all(url.startswith(running.url) for url in requests)


def test_one_slow_client_is_named_and_its_loss_is_remembered_without_a_false_alarm(daemon, page):
    port = free_port()
    config = ROOMY | {"ports": {"tap": HEAVY, "ids": {"pcap_server": local(port)}}, "rules": {"forward": "ids"}}
    running = daemon(config)
    fast, slow = Sensor(port), Sensor(port, rate=1e6)
    page.open(running)
    address = local(slow.socket.getsockname()[1])
    text = page.says("critical", f'Output "ids" has a client that cannot keep up: {address}.', "Only the slow client")
    assert local(fast.socket.getsockname()[1]) not in text
    slow.rate = None
    until(lambda: not problems(running))
    page.open(running)
    level, text = page.verdict()
    lost = running.port("ids")["lost"]
    assert level == "ok" and page.texts("#lost b") == ["0 pps"] and lost == running.status()["dropped"]
    assert f"{sum(lost.values()):,} packets were lost earlier" in text and '"ids" had a client that could not' in text
    assert any(address in event and f"{lost['ring_full']:,} packets" in event for event in page.texts("#events td"))
    assert running.metrics()['ringpipe_port_lost_packets_total{port="ids"}'] == sum(lost.values())


def test_shedding_is_laid_on_the_slow_sensor(daemon, page):
    port = free_port()
    ports = {"tap": HEAVY, "slow": {"pcap_server": local(port)}, "fine": DISCARD}
    running = daemon({"ports": ports, "rules": {"forward": ["slow", "fine"]}, "rings": {"when_full": "shed"}})
    Sensor(port, rate=2e6)
    page.open(running)
    page.says("critical", 'Output "slow" has fallen behind, so the tails of its largest flows are shed', "Add a sensor")
    rows = page.rows("#ports")
    assert rows["slow"][0] in ("shedding", "too slow") and number(rows["slow"][4]) > 0 and "shed" in rows["slow"][5]


def test_a_failed_reload_is_a_warning_with_its_error_until_one_succeeds(daemon, page):
    running = daemon(QUIET)
    reload(running, QUIET | {"rules": {"forward": "uot"}}, status=2)
    page.open(running)
    page.says("warning", "the old rules still run", '"uot"', "daemon.yaml")
    assert re.search(r'WARNING: .*the old rules still run.*"uot"', screen(running, "status"))
    assert running.metrics()['ringpipe_problems{level="warning"}'] == 1
    reload(running, QUIET)
    page.says("ok", "No packet has been lost.")
    newest, oldest = page.texts("#events .words")[1:]
    assert newest == "Reloaded 1 rule." and oldest.startswith("A reload failed: daemon.yaml")


def test_removing_an_output_that_lost_packets_raises_no_alarm_about_the_others(daemon, page):
    ports = {"tap": LIGHT, "gone": {"pcap_server": local(free_port())}, "out": DISCARD}
    running = daemon(QUIET | {"ports": ports, "rules": {"forward": ["gone", "out"]}})
    page.open(running)
    page.says("critical", 'Output "gone" is down: no client is connected', "Start the sensor")
    until(lambda: any(event["count"] for event in running.status()["events"]))
    reload(running, QUIET)
    assert problems(running) == set()
    page.says("ok", "lost earlier", "Outputs that a reload has since removed")
    assert {'Port "gone" was removed.', 'Port "gone" began without a link: no client is connected.'} < set(
        page.texts("#events td")
    )


def test_a_sensor_is_followed_through_its_drain_stop_and_return(daemon, page):
    port = free_port()
    ports = {"tap": LIGHT, "my ids": {"pcap_server": local(port)}, "spare": DISCARD}
    running = daemon(ROOMY | {"ports": ports, "rules": {"balance": ["my ids", "spare"]}, "flows": {"capacity": 1000}})
    page.open(running)
    page.says("warning", 'Output "my ids" is down', "the other sensors take its new flows")
    sensor = Sensor(port)
    state_becomes(running, "my ids", "up")
    running.command("drain", "my ids")
    page.says("warning", 'Output "my ids" is draining by "ringpipe drain", and has')
    sensor.leave()
    page.says("warning", "is draining, and has been stopped")
    assert page.rows("#ports")["my ids"][0].startswith("draining, stopped")
    Sensor(port)
    state_becomes(running, "my ids", "draining")
    ringpipe(*shlex.split(page.texts("#verdict code")[0])[1:])
    page.says("ok")
    events = [it["text"].removeprefix('Port "my ids" ').split(":")[0] for it in running.status()["events"]]
    assert events[1:] == ["came up.", "began to drain.", "went down", "came up.", "is no longer draining."]


def test_a_full_flow_table_a_failed_probe_a_failed_file_and_an_empty_pool_each_get_a_remedy(daemon, page):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        ports = {
            "tap": {"generate": {"rate": 5000, "flows": 5000}},
            "probed": DISCARD | {"probe": {"tcp": local(closed.getsockname()[1])}},
            "spare": DISCARD,
            "disk": {"write": "/dev/full"},
        }
        rules = [
            {"forward": "disk", "continue": True},
            {"name": "scaled to zero", "match": {"proto": "udp"}, "balance": []},
            {"balance": ["probed", "spare"]},
        ]
        running = daemon(ROOMY | {"ports": ports, "rules": rules, "flows": {"capacity": 1000}})
        page.open(running)
        page.says("critical", "The flow table is full", '"flows.capacity"', "fails its probe", "has no sensor")
        page.says("critical", 'Output "disk" has failed', "No space left on device")
        assert "No space left on device" in running.port("disk")["cause"]
        assert problems(running) == {
            ("flow_table_full", None),
            ("probe_failed", "probed"),
            ("failed", "disk"),
            ("no_sensor", "scaled to zero"),
        }


def test_an_output_that_holds_up_a_lossless_run_is_named(daemon, page):
    os.mkfifo("stalled")
    ports = {"tap": HEAVY, "pipe": {"write": "stalled"}}
    page.open(daemon({"ports": ports, "rules": {"forward": "pipe"}, "rings": {"when_full": "wait"}}))
    page.says("warning", 'Output "pipe" is slow', "it holds up every input and output")


def test_an_input_that_overflows_and_a_sensor_that_stalls_are_told_apart(daemon, page):
    mirror, port = free_port(), free_port()
    ports = {"mirror": {"udp": local(mirror), "buffer": "1MB"}, "tap": HEAVY, "ids": {"pcap_server": local(port)}}
    rules = [{"from": "tap", "balance": ["ids", "spare"]}, {"from": "mirror", "forward": "spare"}]
    running = daemon(ROOMY | {"ports": ports | {"spare": DISCARD}, "rules": rules})
    sensor = Sensor(port, paused=True)
    page.open(running)
    page.says("warning", 'Output "ids" has stalled', "loading its rules")
    running.process.send_signal(signal.SIGSTOP)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for _ in range(10_000):
            sender.sendto(VXLAN + bytes(1400), ("127.0.0.1", mirror))
    running.process.send_signal(signal.SIGCONT)
    until(lambda: running.port("mirror")["missed"])
    page.open(running)
    page.says("critical", 'Input "mirror" overflows before ringpipe reads it', '"buffer"')
    assert "missed by inputs" in page.texts("#lost small")[0] and page.rows("#ports")["mirror"][0] == "overflowing"
    sensor.leave()


def test_without_contact_no_figure_looks_current_and_the_page_recovers(daemon, page):
    running = daemon(QUIET)
    page.open(running)
    running.process.send_signal(signal.SIGSTOP)
    page.says("critical", "does not answer", "Its last answer was at")
    assert {row[0] for row in page.rows("#ports").values()} == {"unknown"}
    assert float(page.each("main", "getComputedStyle(e).opacity")[0]) <= 0.5
    running.process.send_signal(signal.SIGCONT)
    until(lambda: page.rows("#ports")["out"][0] == "up")
    running.process.kill()
    page.says("critical", "does not answer")


def test_thirty_outputs_and_500_rules_fit_a_desktop_and_a_phone_and_can_be_searched(daemon, page):
    config = large(**{"suricata-frankfurt-07": {"pcap_server": local(free_port())}})
    running = daemon(config)
    page.open(running)
    assert page.texts("#ports td.name") == list(config["ports"]) and len(page.rows("#rules")) == 500
    assert len(page.texts(".node .meter")) >= len(running.status()["rings"]) - 1
    assert "suricata-frankfurt-*\xa0×\xa019" in page.texts(".node b")
    backgrounds = set()
    for width, scheme in (1280, "light"), (1010, "dark"), (768, "light"), (360, "dark"):
        page.emulate(width, scheme)
        backgrounds.update(page.each("body", "getComputedStyle(e).backgroundColor"))
        assert page.run("return document.documentElement.scrollWidth <= innerWidth"), width
        assert not any(page.each(".node, td.name, section, .tile", "e.scrollWidth > e.clientWidth")), width
        assert page.each("#diagram", "e.offsetHeight")[0] < 800
        assert min(page.each("#ports td.name", "e.offsetWidth")) > 150
    assert len(backgrounds) == 2

    config["rules"].insert(300, {"name": "oops", "drop": True})
    reload(running, config)
    page.says("warning", 'Rule "oops" drops what arrives')
    assert page.texts("#rules td")[:3] == ["oops", "drop", "301"]
    page.browser.find_element("id", "rule-search").send_keys("CUSTOMER-49 zeek-1")
    assert list(page.rows("#rules")) == ["customer-493"]


def test_the_tiles_add_up_on_first_load_and_a_selection_outlives_a_refresh(daemon, page):
    ports = {"tap": {"generate": {"rate": 4000, "size": 1000}}, "a": DISCARD, "b": DISCARD}
    rules = [{"match": {"proto": "udp"}, "drop": True}, {"apply": [{"slice": 100}], "forward": ["a", "b"]}]
    running = daemon(ROOMY | {"ports": ports, "rules": rules})
    until(lambda: len(running.status()["history"]["seconds"]) >= 2)
    page.open(running)
    received, copied, sent, on_purpose, lost = map(number, page.texts(".tile b"))
    assert received == pytest.approx(4000, rel=0.2) and copied > 0 and on_purpose > 0 and lost == 0
    assert received + copied == pytest.approx(sent + on_purpose, rel=0.1)
    assert all(re.match(r"[125]0*K? pps", scale) for scale in page.texts(".scale")) and len(page.texts(".trend")) == 5
    # Two thirds of the flows are TCP, and a tenth of each of their packets is left.
    assert number(page.texts(".savings b")[0]) == pytest.approx(93, abs=2)
    assert re.fullmatch(r"[\d.]+ Mbit/s", page.rows("#ports")["tap"][3])
    for selector in "#ports td.name", "#equation":
        page.run(
            "const text = document.querySelector(arguments[0]).firstChild;"
            "getSelection().setBaseAndExtent(text, 0, text, text.length)",
            selector,
        )
        page.refresh()
        assert page.run("return getSelection().toString() === document.querySelector(arguments[0]).innerText", selector)


def test_flows_are_shown_only_when_asked_for_and_their_commands_work(daemon, page):
    config = ROOMY | {
        "ports": {"tap": LIGHT, "ids": DISCARD, "history": RECORDING},
        "rules": [{"forward": "history", "continue": True}, {"apply": [{"cutoff": "1GB"}], "forward": "ids"}],
        "flows": {"capacity": 1000},
    }
    running = daemon(config)
    page.open(running)
    assert "ringpipe flows" in page.texts("#largest code") and get(running.url + "/flows")[0] == 403
    reload(running, config | {"metrics": {"listen": "127.0.0.1:0", "show_flows": True}})
    recall, shunt = map(shlex.split, until(lambda: page.texts("#largest td code"))[:2])
    assert len(page.rows("#largest")) == 10 and len(json.loads(get(running.url + "/flows")[1])["flows"]) == 10
    page.browser.find_element("css selector", "#largest td button").click()
    assert page.texts(".copied") and page.run("return getSelection().toString()").startswith("ringpipe recall ")
    assert b"the flow is live" in ringpipe(*shunt[1:], cwd="/").stdout
    until(lambda: ringpipe(*recall[1:], status=None) and pathlib.Path("flow.pcapng").exists())
    assert pathlib.Path("flow.pcapng").stat().st_size > 0
    reload(running, config)
    assert get(running.url + "/flows")[0] == 403
    until(lambda: not page.texts("#largest td"))


def test_watched_interfaces_are_counted_and_their_flows_labelled(namespace, daemon, tmp_path):
    host = Host(namespace)
    pathlib.Path("pods.txt").write_text("veth*\n")
    pathlib.Path("names.txt").write_text(f"10.9.0.1 <b>shop</b>/\u202egnp.exe\n10.9.0.2 {'long' * 100}\n")
    config = QUIET | {
        "ports": {"pods": {"interface": {"file": "pods.txt"}}, "out": DISCARD},
        "flows": {"capacity": 1000},
        "names": {"file": "names.txt"},
        "metrics": {"listen": "127.0.0.1:0", "show_flows": True},
    }
    # Only a browser in the daemon's namespace reaches its page.
    with host.space, chromium(tmp_path / "profile") as browser:
        running, page = daemon(config), Page(browser)
        page.emulate()
        page.open(running)
        page.says("warning", 'Input "pods" matches no interface')
        assert page.texts(".savings small") == ["while no packets arrive"]
        client, server = host.add("veth1", 1), host.add("veth2", 2)
        page.says("ok")
        until(lambda: page.texts(".watching b") == ["2 interfaces"])
        with client, socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(bytes(1000), (server.address, 9))
        assert until(lambda: page.texts("#largest td b")) == ["<b>shop</b>/\\u202egnp.exe", "long" * 100]
        assert "veth1" in page.texts("#largest td")[2] and page.each("#largest tbody tr", "e.offsetHeight")[0] < 120
        pathlib.Path("pods.txt").write_text("hold veth*\n")
        running.command("reload")
        page.says("warning", "reads no interface, and holds the packets of 2", "the program that keeps the list")


def test_the_verdicts_commands_can_be_pasted_anywhere_whatever_a_port_is_named(daemon, page):
    names = ["-x", "a  b'$(id)", "\x1b[31mred\x07", "\u202eevil"]
    ports = {"tap": LIGHT, "spare": DISCARD} | dict.fromkeys(names, DISCARD)
    config = ROOMY | {"ports": ports, "rules": {"balance": [*names, "spare"]}, "flows": {"capacity": 1000}}
    running = daemon(config)
    for name in names:
        running.command("drain", "--", name)
    reload(running, config | {"rings": {"sise": 1}}, status=2)
    running.configure(config)
    page.open(running)
    assert page.texts("#ports td.name")[-2:] == ["\\x1b[31mred\\x07", "\\u202eevil"]
    page.run("document.querySelectorAll('details').forEach(e => e.open = true)")
    commands = page.each("#verdict code", "e.innerText")
    status = running.command("status").stdout.decode()
    assert len(commands) == 5 and all(f"$ {command}\n" in status for command in commands)
    for command in commands:
        tool("bash", "-c", shlex.quote(str(BINARY)) + command.removeprefix("ringpipe"), cwd="/")
    page.says("ok")


def test_without_a_control_socket_the_verdict_names_no_command_that_needs_one(processes):
    url = f"http://{local(free_port())}"
    config = QUIET | {"metrics": {"listen": url.removeprefix("http://")}}
    process = processes.start(BINARY, "run", "-c", write_config(config), "--duration", 60)
    until(lambda: get(url + "/readyz")[0] == 200)
    write_config(config | {"rings": {"sise": 1}})
    process.send_signal(signal.SIGHUP)
    [problem] = until(lambda: json.loads(get(url + "/status")[1])["verdict"]["problems"])
    assert problem["command"] is None and "SIGHUP" in problem["remedy"]


def test_status_keeps_its_figures_in_their_columns_whatever_the_names(daemon):
    names = ["\x1b[31mred", "x" * 200, "plain"]
    rules = [{"name": name, "forward": names, "continue": True} for name in [*names, "suricata-frankfurt-dns-archive"]]
    running = daemon(QUIET | {"ports": {"tap": LIGHT} | dict.fromkeys(names, DISCARD), "rules": rules})
    tables = [table.splitlines() for table in running.command("status").stdout.decode().split("\n\n")]
    for title, count in ("PORT", 4), ("RING", 4), ("RULE", 4):
        heading, *rows = next(table for table in tables if table[0].startswith(title))
        assert [len(row) for row in rows if not row.endswith("xxx")][:count] == [len(heading)] * count


def test_the_remedy_for_an_output_fits_its_kind_and_its_trouble(namespace, daemon):
    space = namespace()
    space.connect("narrow", namespace(), mtu=1000)
    ports = {"narrow": {"interface": "narrow"}, "typo": {"interface": "narow"}, "far": {"remote": "10.9.0.1:4789"}}
    with space:
        running = daemon(ROOMY | {"ports": {"tap": HEAVY} | ports, "rules": {"forward": list(ports)}})
    until(lambda: problems(running) == {("too_big", "narrow"), ("link_down", "typo"), ("link_down", "far")})
    found = {it["port"]: it for it in running.status()["verdict"]["problems"]}
    assert "ip link set" in found["narrow"]["remedy"] and "--at drop" in found["narrow"]["command"]
    assert 'Compare its "interface"' in found["typo"]["remedy"]
    until(lambda: 'Output "far" was without a route.' in [it["text"] for it in running.status()["events"]])
    space.ip("link set narrow mtu 9000")
    until(lambda: ("too_big", "narrow") not in problems(running))


def test_a_recorder_that_fails_gets_a_remedy_that_works(daemon, page):
    def recording(**keep):
        return ROOMY | {"ports": {"tap": HEAVY, "h": {"record": "disk/h", "keep": keep}}, "rules": {"forward": "h"}}

    os.mkdir("disk")
    running = daemon(recording(free="900000GB"))
    page.open(running)
    page.says("critical", 'Output "h" has failed', 'lower "free" in its "keep" and reload')
    assert not page.texts(".savings"), "a recording is no sensor"
    reload(running, recording(size="16MB"))
    until(lambda: running.port("h")["sent"])
    os.rename("disk", "unmounted")
    page.says("critical", "Check that its folder exists", "ringpipe keeps trying")
    os.rename("unmounted", "disk")
    until(lambda: running.port("h")["state"] == "up")


def test_a_flow_log_that_is_slow_is_told_from_one_that_fails(daemon):
    def brief_flows(**outlets):
        flows = {"capacity": 100_000, "timeouts": dict.fromkeys(["opening", "tcp", "other"], "1s")} | outlets
        tap = {"generate": {"rate": 10_000, "flows": 10**6}}
        return QUIET | {"ports": {"tap": tap, "out": DISCARD}, "flows": flows}

    failing = daemon(brief_flows(log="/dev/full", ipfix=local(free_port())), name="failing")
    os.mkfifo("unread")
    with open("unread", "r+b", buffering=0):
        slow = daemon(brief_flows(log="unread"), name="slow")
        until(lambda: "The flow log cannot keep up" in screen(slow, "status"))
    for text in "The flow log cannot be written", "The IPFIX collector cannot be reached":
        until(lambda: text in screen(failing, "status"))


def test_thirty_outputs_start_with_large_rings(daemon):
    outputs = dict.fromkeys((f"sensor{n}" for n in range(30)), DISCARD)
    running = daemon(ROOMY | {"ports": {"tap": LIGHT} | outputs, "rules": {"balance": list(outputs)}})
    until(lambda: running.status()["sent"])
    assert running.stop()["dropped"] == {}
