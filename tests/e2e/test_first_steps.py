"""Runs the commands of docs/first-steps.md as they stand."""
import os
import re

from harness import BINARY, ROOT, tool


def test_the_pages_commands_work_and_show_what_it_says(namespace):
    build, *steps = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/first-steps.md").read_text(), re.DOTALL)
    assert build.startswith("deploy/quickstart.sh")  # tests/system runs that on a fresh machine
    environment = os.environ | {"PATH": f"{BINARY.parent}:{os.environ['PATH']}", "TMPDIR": os.getcwd()}
    # A /run of its own for the namespace's name, and a PID namespace so that nothing outlives a failure.
    private = "unshare --mount --pid --kill-child --mount-proc bash -ec".split()
    with namespace():
        output = tool(*private, "mount -t tmpfs run /run\n" + "".join(steps), env=environment)
    assert "received 1,000 + copied 0" in output and re.search(r"^backups +[\d,]+ +[1-9]", output, re.MULTILINE)
    assert int(re.search(r"RX:.*\n +\d+ +(\d+)", output)[1]) > 200
    assert re.search(r"rules +backups\n +dropped +rule\n", output)
