"""The live tests on Debian 12's own kernel, whose packet sockets differ from a newer one's."""
import re

from guest import run_in_root
from harness import BINARY, ROOT

MODULES = "veth", "tun", "vxlan", "sch_ingress", "cls_u32", "act_mirred"
FILES = "test_interfaces.py test_interface_buffers.py test_interface_recovery.py test_offloads.py test_sent.py"
# These need a sender and a reader that keep a real machine's pace, or a DPDK driver and no packet socket.
LEFT_OUT = "200_reloads or ping_tcp_and_udp or dpdk"


def test_the_live_tests_pass(kernel, processes):
    script = f"""#!/bin/sh
        export PATH=/usr/sbin:/usr/bin RINGPIPE={BINARY} RINGPIPE_SLOWNESS=5
        uname -r
        cd {ROOT}/tests/e2e && /usr/bin/python3 -m pytest --color=no -vv {FILES} -k 'not ({LEFT_OUT})'
        echo "pytest ended with $?"
        /busybox poweroff -f"""
    console = run_in_root(kernel, processes, "/", script, 3600, MODULES)
    assert re.search(r"^6\.1\.", console, re.MULTILINE) and "pytest ended with 0" in console
