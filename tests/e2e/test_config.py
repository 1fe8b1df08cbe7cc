"""Configurations as people write them."""
import pathlib
import re

import pytest

from harness import explain, ringpipe, write_config
from packets import frame, pcap, timed

PORTS = "ports: {in: {read: in.pcap}, out: {write: out.pcap}}\n"
CLEAN = (
    PORTS
    + """# café
rules:
  - {name: web, match: {proto: tcp, port: 80}, forward: out}
  - {name: listed, match: {src: {file: list.txt}}, drop: true}
"""
)
LIST = "# café\n10.1.0.0/16 ; why\n\n2001:db8::/32\n10.2.0.5-10.2.0.9  # a range\n"
FRAMES = [
    frame(tcp=True, dport=80),
    frame(tcp=True, dport=64),
    frame(src="10.1.2.3"),
    frame("2001:db8::7", "::1"),
    frame(src="10.2.0.9"),
    frame(src="10.2.0.10"),
]
EXPECTED = [["web"], [], ["listed"], ["listed"], ["listed"], []]
SAVED_AS = {
    "UTF-8": str.encode,
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 BE, no BOM": lambda text: text.encode("utf-16-be"),
    "Latin-1": lambda text: text.encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "stray blanks": lambda text: text.replace("\n", " \t\n\t\n").rstrip().encode(),
}


def fates(config, addresses=LIST.encode()):
    folder = pathlib.Path("elsewhere")
    folder.mkdir()
    (folder / "c.yaml").write_bytes(config)
    (folder / "list.txt").write_bytes(addresses)
    pathlib.Path("in.pcap").write_bytes(pcap(timed(FRAMES)))
    return [packet["rules"] for packet in explain("in.pcap", "-c", folder / "c.yaml")]


def refusal(text):
    return ringpipe("check", "-c", write_config(text, "c.yaml"), status=2).stderr


def rule(text):
    return f"{PORTS}rules:\n  - {{{text}}}\n"


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_how_the_files_were_saved_makes_no_difference(save):
    assert fates(save(CLEAN), save(LIST)) == EXPECTED


@pytest.mark.parametrize(
    "old, new",
    [
        ("tcp", "TCP"),
        ("tcp", "'6'"),
        ("80", "080"),
        ("80", "'80'"),
        ("80", "[0x50]"),
        ("80", "79 - 81"),
        ("true", "Yes"),
        ("ports", "%YAML 1.2\n---\nports"),
        ("true}\n", "true}\n---\n"),
        ("80", "'${WEB}'"),
        ("80", "'${UNSET:-80}'"),
        ("proto: tcp", "<<: [{port: 1, proto: tcp}, {proto: udp}]"),
        ("rules:\n  - {name: web,", "x-base: &base {forward: in, continue: false}\nrules:\n  - {<<: *base, name: web,"),
    ],
)
def test_how_a_value_is_written_makes_no_difference(old, new, monkeypatch):
    monkeypatch.setenv("WEB", "80")
    assert fates(CLEAN.replace(old, new).encode()) == EXPECTED


@pytest.mark.parametrize(
    "text, place, cause",
    [
        (PORTS + "rules:\n\t- {drop: true}\n", "3:1", "a tab indents"),
        (rule("drop: true, drop: false"), "3:18", 'duplicate key "drop"'),
        (rule("drop: true") + "---\nports: {}\n", "4:1", "second YAML document"),
        (rule("name: s, balanse: out"), "3:15", 'unknown key "balanse" in rule "s"; did you mean "balance"?'),
        (rule("forward: '${NOT_SET}'"), "3:15", 'variable "NOT_SET" is not set'),
        (rule("match: {src: 10.0.0.0/33}, drop: true"), "3:19", "length from 0 to 32"),
        (rule("match: {src: 10.0.0.1/8}, drop: true"), "3:19", "did you mean 10.0.0.0/8"),
        (rule("match: {port: 70000}, drop: true"), "3:20", "0 to 65535"),
        (rule("match: {port: []}, drop: true"), "3:20", "not an empty list"),
        (rule("match: {proto: tpc}, drop: true"), "3:21", 'unknown name "tpc"'),
        (rule("filter: tcp prot 80, drop: true"), "3:14", "bad filter"),
        (rule("forward: owt"), "3:15", 'did you mean "out"'),
        (rule("forward: in"), "3:15", "cannot send"),
        (rule("from: out, drop: true"), "3:12", "cannot be read"),
        (rule("forward: out, drop: true"), "3:5", "only one of"),
        (rule("name: x"), "3:5", "needs forward, balance or drop"),
        (rule("apply: {limit: 10MB}, forward: out"), "3:21", "10Mbit"),
        (rule("apply: [slice], forward: out"), "3:14", '"slice" must be a whole number'),
        (rule("apply: dedup, forward: out") + "dispatch: shared\n", "3:13", "dispatch: shared"),
        (rule("match: {src: {file: absent}}, drop: true"), "3:26", "No such file"),
        (rule("drop: true") + "rings: {size: 1000}\n", "4:15", "not a power of two; try 512 or 1024"),
        (rule("drop: true") + "lcores: {stages: [rx, parse, tx], cpu: 999}\n", "4:40", "CPU 999 is outside"),
        (rule("drop: true") + "idle:\n", "4:1", "not nothing"),
        ("ports: &p {a: *p}\n", "1:15", "inside its own anchor"),
        ("ports: {a: {wirte: x}}\nrules: {drop: true}", "1:13", 'did you mean "write"'),
        ("ports: {a: {discard: true}}\nrules: {forward: a}", "2:8", "no port is read"),
        ("ports: {a: [}\n", "1:13", "not valid YAML"),
        ("# nothing\n", "1:1", "empty"),
    ],
)
def test_an_error_names_its_place_and_cause(text, place, cause):
    assert re.match(rf"c\.yaml:{place}: .*{re.escape(cause)}", refusal(text)), refusal(text)


def test_all_errors_come_at_once_and_as_plain_text():
    pathlib.Path("list.txt").write_text("10.0.0.1\n  bogus\n")
    report = refusal(
        rule('match: {port: [a, b], src: {file: list.txt}}, forward: "\\e[31m"') + "idel: spin\nrings: {size: 3}\n"
    )
    assert re.findall(r"^\S+:\d+", report, re.MULTILINE) == [
        "c.yaml:3:21",
        "c.yaml:3:24",
        "c.yaml:3:40",
        "list.txt:2:3",
        "c.yaml:3:61",
        "c.yaml:4:1",
        "c.yaml:5:15",
    ]
    assert "\x1b" not in report


@pytest.mark.parametrize(
    "text, limit",
    [
        ("#" * (4 << 20) + "\n", "4 MiB"),
        ("[" * 2_000_000, "limit of 32"),
        ("a: " + "[" * 40 + "]" * 40, "limit of 32"),
        ("- " * 500_000, "limit of 32"),
        (",", "stray comma"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(25)),
            "aliases expanded",
        ),
        (PORTS + "rules:\n" + "  - {drop: true}\n" * 16385, "limit of 16384"),
        (PORTS + "rules:\n" + "  - {continue: true}\n" * 1001, "limit of 1000"),
        ("ports:\n" + "".join(f"  p{i}: {{discard: true}}\n" for i in range(65)), "limit of 64"),
    ],
    ids=["size", "brackets", "nesting", "dashes", "comma", "aliases", "rules", "continuing rules", "ports"],
)
def test_input_past_a_limit_is_refused(text, limit):
    assert limit in refusal(text)


def test_an_empty_address_list_gets_a_warning():
    config = write_config(PORTS + "rules: {name: bad, match: {inner: {src: {file: list.txt}}}, forward: out}")
    for text, warns in ("# nothing yet\n", True), ("192.0.2.1\n", False):
        pathlib.Path("list.txt").write_text(text)
        assert ('rule "bad" matches nothing' in ringpipe("check", "-c", config).stderr) == warns


LISTED = PORTS + "rules: {match: {src: {file: list.txt}}, forward: out}"


@pytest.mark.parametrize(
    "text",
    [
        "192.0.2.0/255.255.255.0\n",
        "192.0.2.0 255.255.255.0\n",
        "network,netmask,note\r\n192.0.2.0,255.255.255.0,lab\r\n",
        "\ufeffid,cidr,seen\n7,192.0.2.0/24,2024-01-02 10:11:12\n",
        'name;ip\n"Smith; J.";"192.0.2.0/24"\n',
        "192.0.2.0/24\tscanner\t5\n",
        "192.0.2.0/24 ; SBL1\n",
        "start,end,country\n192.0.2.0,192.0.2.255,XX\n",
        "address,prefix length\n192.0.2.0,24\n",
    ],
)
def test_address_lists_load_as_people_get_them(text):
    pathlib.Path("list.txt").write_bytes(text.encode())
    sources = "192.0.1.255", "192.0.2.0", "192.0.2.255", "192.0.3.0", "255.255.255.0"
    pathlib.Path("in.pcap").write_bytes(pcap(timed([frame(src=source) for source in sources])))
    passed = [bool(packet["outputs"]) for packet in explain("in.pcap", "-c", write_config(LISTED))]
    assert passed == [False, True, True, False, False]


@pytest.mark.parametrize(
    "text, line",
    [
        ("src,dst\n192.0.2.1,192.0.2.9\n", 2),
        ("192.0.2.1\n192.0.2.0,24\n", 2),
        ("ip\n192.0.2.1\n192.0.2.256,typo\n", 3),
        ("192.0.2.0/255.0.255.0\n", 1),
        ("<html>Not found</html>\n", 1),
    ],
)
def test_what_is_ambiguous_in_a_list_names_its_line(text, line):
    pathlib.Path("list.txt").write_text(text)
    assert f"list.txt:{line}:" in ringpipe("check", "-c", write_config(LISTED), status=2).stderr


def test_check_prints_the_plan_and_warns_of_what_is_unused():
    done = ringpipe("check", "-c", write_config(PORTS + "rules: [{name: all, drop: true}, {name: late, drop: true}]"))
    assert 'rule "late" is never reached' in done.stderr and 'port "out" is unused' in done.stderr
    assert b"tx:out           spsc of 1024" in done.stdout
    assert not pathlib.Path("out.pcap").exists()


@pytest.mark.parametrize(
    "text, cause",
    [
        ("```yaml\n" + rule("drop: true") + "```\n", "c.yaml:1:1: this line is a Markdown fence"),
        (rule("drop: true") + "~~~\n", "c.yaml:4:1: this line is a Markdown fence"),
        (rule("drop: true").replace(" ", "\u00a0"), "no-break space"),
        (rule("drop:\u00a0true"), "c.yaml:3:11: here is a no-break space"),
        (rule("forward: \u201cout\u201d"), "here is a curly quote"),
        ("\u200b" + rule("drop: true"), "c.yaml:1:1: here is a zero-width space"),
    ],
)
def test_text_pasted_from_a_page_or_a_chat_is_told_so_first(text, cause):
    assert cause in refusal(text).splitlines()[0]
