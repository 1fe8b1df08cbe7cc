"""The manual's task pages, each a configuration and numbered steps of shell, and a host on which to follow one."""
import collections
import os
import pathlib
import re

import web_traffic
from harness import BINARY, ROOT, tool, until
from suricata import DEBIAN_CONFIG, PROGRAMS

Page = collections.namedtuple("Page", "text config steps")


def read_page(name):
    text = (ROOT / "docs" / name).read_text()
    (config,) = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    return Page(text, config, re.findall(r"```sh\n(.*?)```", text, re.DOTALL))


TAP, CLOUD_MIRROR, ALERTS = PAGES = [read_page(name) for name in ("tap.md", "cloud-mirror.md", "alerts.md")]


class Reader:
    """A root shell in a network namespace. Its /run and /var/log are the folders run and log of the test."""

    def __init__(self, host, processes):
        self.host, self.processes = host, processes
        here = pathlib.Path.cwd()
        for folder in "bin", "run", "log/suricata":
            os.makedirs(folder)
        pathlib.Path("rules").write_text(web_traffic.RULE)
        launcher = pathlib.Path("bin/suricata")
        launcher.write_text(f'#!/bin/sh\nexec {PROGRAMS}/suricata -c {DEBIAN_CONFIG} -S {here}/rules "$@"\n')
        launcher.chmod(0o755)
        pathlib.Path("bin/ringpipe").symlink_to(BINARY)
        self.environment = os.environ | {"PATH": f"{here}/bin:{os.environ['PATH']}"}

    @staticmethod
    def shell(lines):
        """The PID namespace ends whatever the lines leave running, once the shell is killed."""
        mounts = "mount --bind run /run; mount --bind log /var/log"
        return "unshare", "--mount", "--pid", "--kill-child", "sh", "-ec", f"{mounts}\n{lines}"

    def start(self, config, lines):
        """Saves the configuration and runs the step that starts things. Returns once every Suricata reads."""
        pathlib.Path("broker.yaml").write_text(config)
        with self.host, open("started.log", "w") as log:
            shell = self.processes.start(*self.shell(f"{lines}sleep 600"), env=self.environment, stdout=log, stderr=log)

        def is_running():
            said = pathlib.Path("started.log").read_text()
            assert shell.poll() is None, said
            return said.count("Engine started") == self.host.ip("-o link").count(": feed") > 0

        until(lambda: is_running() and os.path.exists("ringpipe.sock"))

    def run(self, lines):
        with self.host:
            return tool(*self.shell(lines), env=self.environment)
