"""Open vSwitch with DPDK, as a peer."""
import contextlib
import os
import pathlib
import re
import signal
import subprocess
import time

import inputs
from harness import tool, until
from network import Namespace
from subjects import CPU, MAIN_CPU, SECONDS, devices


class OpenVSwitch:
    """One PMD thread between the same devices as ringpipe's."""

    CACHES = {"default": (100, "false"), "EMC for every flow": (1, "false"), "SMC": (0, "true")}

    def __init__(self, processes, traffic, outputs=1):
        here = pathlib.Path(f"ovs-{traffic}").absolute()
        here.mkdir()
        self.environment = os.environ | {f"OVS_{name}DIR": str(here) for name in ("RUN", "LOG", "DB")}
        quiet = {"env": self.environment, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.run("ovsdb-tool", "create", here / "conf.db")
        processes.start("ovsdb-server", here / "conf.db", f"--remote=punix:{here}/db.sock", **quiet)
        until((here / "db.sock").exists)
        self.configure(
            "--no-wait",
            "dpdk-init=true",
            f"pmd-cpu-mask={1 << CPU:x}",
            f"dpdk-lcore-mask={1 << MAIN_CPU:x}",
            'dpdk-extra="--no-pci --in-memory"',
            "per-port-memory=true",
        )
        with contextlib.closing(Namespace()) as private, private:  # for the tap devices that it makes
            self.process = processes.start(
                "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk", f"--unixctl={here}/control", **quiet
            )
        self.run("ovs-vsctl", "add-br", "br", "--", "set", "bridge", "br", "datapath_type=netdev", "fail_mode=secure")
        sinks = (f"net_null{number},no-rx=1" for number in range(outputs))
        for number, device in enumerate((devices(traffic)[0], *sinks), 1):
            options = f'options:dpdk-devargs="{device}" options:n_rxq_desc=4096 options:n_txq_desc=4096'
            port = f"add-port br p{number} -- set interface p{number} type=dpdk ofport_request={number} {options}"
            self.run("ovs-vsctl", *port.split())
        self.configure("--", "vlan-limit=2")
        self.outputs = range(2, 2 + outputs)

    def add_rules(self, traffic):
        """The same rules as ringpipe's, and a catch-all."""
        flows = ["priority=1,actions=2"]
        for src, dst, sport, dport, tcp in inputs.five_tuples(inputs.FLOWS, traffic == "mixed"):
            kind, field = ("6", "ipv6") if ":" in src else ("", "nw")
            ends = f"{field}_src={src},{field}_dst={dst},tp_src={sport},tp_dst={dport}"
            flows.append(f"{'tcp' if tcp else 'udp'}{kind},{ends},actions=2")
        self.install(flows)

    def track_and_balance(self):
        """One pass through conntrack that commits, which is quicker than looking first. A replay is out of sequence."""
        buckets = ",".join(f"bucket=output:{port}" for port in self.outputs)
        self.run("ovs-ofctl", "-O", "OpenFlow15", "add-group", "br", f"group_id=1,type=select,{buckets}")
        self.control("dpctl/ct-disable-tcp-seq-chk")
        self.install(["priority=1,actions=group:1", *(f"{ip},actions=ct(commit),group:1" for ip in ("ip", "ipv6"))])

    def install(self, flows):
        self.run("ovs-ofctl", "-O", "OpenFlow15", "add-flows", "br", "-", input="\n".join(flows))
        self.process.send_signal(signal.SIGSTOP)

    def control(self, *words):
        return self.run("ovs-appctl", "-t", self.environment["OVS_RUNDIR"] + "/control", *words)

    def connections(self):
        self.process.send_signal(signal.SIGCONT)
        return int(self.control("dpctl/ct-get-nconns"))

    def run(self, *command, **options):
        return tool(*command, env=self.environment, **options)

    def configure(self, flag, *settings):
        self.run("ovs-vsctl", flag, "set", "Open_vSwitch", ".", *(f"other_config:{setting}" for setting in settings))

    def counters(self):
        text = self.control("dpctl/show", "-s")
        return time.monotonic(), *(sum(map(int, re.findall(rf"{way} packets:(\d+)", text))) for way in ("RX", "TX"))

    def mpps(self, cache):
        """It runs only meanwhile, since its thread never rests."""
        self.process.send_signal(signal.SIGCONT)
        self.configure("--", *map("{}={}".format, ("emc-insert-inv-prob", "smc-enable"), self.CACHES[cache]))
        time.sleep(0.5)
        before = self.counters()
        time.sleep(SECONDS)
        seconds, received, sent = (now - then for now, then in zip(self.counters(), before))
        self.process.send_signal(signal.SIGSTOP)
        assert abs(sent / received - 1) < 0.01
        return sent / seconds / 1e6
