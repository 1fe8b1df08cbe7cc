"""The job that a broker is run for, on traffic whose next packet cannot be predicted."""
import functools
import statistics
import struct

import inputs
from figures import Comparison, spread, table
from harness import Processes, job
from inputs import LINK, REAL
from open_vswitch import OpenVSwitch
from packets import frame, in_vxlan, pcap, timed
from subjects import ALL_STAGES, CPU, FORWARD, MAIN_CPU, loop_config, reserved_huge_pages, ringpipe_mpps, testpmd_mpps

SENSORS = ["out", "out2", "out3", "out4"]
# The replay repeats, so a real window would drop nearly everything, and leave nothing to balance and send.
STEPS = ["decap", {"dedup": "1ns"}]
CUTOFF = {"cutoff": "1000GB"}
FILTER = "tcp port 9999 or udp port 9998 or host 192.0.2.99"


def over_four(traffic, steps=(), queues=1, **settings):
    config = loop_config(traffic, [{"apply": list(steps), "balance": SENSORS}], queues, **settings)
    for number, name in enumerate(SENSORS):
        config["ports"][name] = {"vdev": f"net_null{number},no-rx=1", "queues": queues}
    return config


def mpps(config):
    return lambda: ringpipe_mpps(config, all_sent=False)


def brokers_job():
    for traffic in LINK, REAL:
        for work, config in [
            ("`decap`, `dedup`, `balance` over four", over_four(traffic, STEPS)),
            ("The same with flows and `cutoff`", over_four(traffic, [*STEPS, CUTOFF])),
            ("Parse and forward", loop_config(traffic)),
            ("A `filter` of three terms", loop_config(traffic, [{"filter": FILTER, "drop": True}, *FORWARD])),
        ]:
            peer = functools.partial(testpmd_mpps, traffic, False)
            yield Comparison(f"{work}, {traffic}", "testpmd `5tswap`", "Mpps", mpps(config), peer)


def beside_conntrack():
    with reserved_huge_pages(768), Processes() as processes:
        switch = OpenVSwitch(processes, LINK, len(SENSORS))
        switch.track_and_balance()
        cache = max(switch.CACHES, key=switch.mpps)
        own, peer = mpps(over_four(LINK, flows={})), functools.partial(switch.mpps, cache)
        yield Comparison(f"Track flows and balance, {LINK}", f"Open vSwitch, {cache}", "Mpps", own, peer)
        assert switch.connections() > 1000


def drivers_alone():
    """The floor: with huge pages and no work, testpmd's time is that of the two drivers."""
    with reserved_huge_pages():
        yield Comparison(
            f"The two drivers alone (testpmd `io`, huge pages), {LINK}",
            "testpmd `5tswap`",
            "Mpps",
            lambda: testpmd_mpps(LINK, True, "io"),
            lambda: testpmd_mpps(LINK, False),
        )


def stray_fragments():
    yield Comparison(
        "`balance`, one packet in 100 a stray fragment",
        "the same without them",
        "Mpps",
        mpps(over_four("mixed with strays")),
        mpps(over_four("mixed")),
    )


def rules_of_many_shapes():
    own = mpps(loop_config("mixed", inputs.firewall_rules(1000) + FORWARD))
    yield Comparison(
        "1,000 rules of seven shapes, mixed", "plain forwarding", "Mpps", own, mpps(loop_config("mixed"))
    )


def broker_on_two_lcores():
    """Each queue has half of the flows, by another hash than the steering's. One lcore takes each half in turn."""
    halves = "half0", "half1"
    ports = {"in": {"read": str(inputs.loop_file(LINK))}} | {name: {"write": f"{name}.pcap"} for name in halves}
    job({"ports": ports, "rules": {"balance": list(halves)}})

    def one_lcore():
        return statistics.mean(
            mpps(over_four(half, [*STEPS, CUTOFF], lcores={"stages": ALL_STAGES, "cpu": cpu}))()
            for half, cpu in zip(halves, (CPU, MAIN_CPU))
        )

    for dispatch in "hash", "local":
        config = over_four(LINK, [*STEPS, CUTOFF], queues=2, dispatch=dispatch)
        config["ports"]["in"]["vdev"] = "net_pcap0,infinite_rx=1" + "".join(f",rx_pcap={it}.pcap" for it in halves)
        work = f"The job with flows, two queues on two lcores, `dispatch: {dispatch}`"
        yield Comparison(work, "one lcore", "Mpps", mpps(config), one_lcore)


def worst_packets(runs):
    """The most work that 1,514 bytes can ask for, in the ways that are known."""
    nested, macs = frame(payload=bytes(1000)), frame()[:12]
    for _ in range(9):
        nested = in_vxlan(nested)
    options = bytearray(frame("2001:db8::1", "2001:db8::2", payload=bytes(1448)))
    options[20], options[54:] = 60, b"\x3c\0\0\0\0\0\0\0" * 182
    stray = inputs.with_stray_fragments([b""])[0]
    cases = {
        "Plain UDP": [frame(payload=bytes(1472))],
        "Nine nested tunnels": [nested],
        "365 VLAN tags": [frame(tags=[(0x8100, 1)] * 365, payload=bytes(12))],
        "375 MPLS labels": [macs + b"\x88\x47" + bytes(1500)],
        "182 IPv6 extension headers": [bytes(options)],
        "Only stray fragments": [stray[:18] + struct.pack("!H", n) + stray[20:] for n in range(1000)],
    }
    rows = []
    for number, (name, frames) in enumerate(cases.items()):
        with open(f"worst{number}.pcap", "wb") as file:
            file.write(pcap(timed((frames * 1000)[:1000])))
        rows.append([name, spread([1000 / mpps(over_four(f"worst{number}", [*STEPS, CUTOFF]))() for _ in range(runs)])])
    return table(["The job with flows, if every packet is", "ns a packet"], rows)


COMPARISONS = brokers_job, beside_conntrack, drivers_alone, stray_fragments, rules_of_many_shapes, broker_on_two_lcores
