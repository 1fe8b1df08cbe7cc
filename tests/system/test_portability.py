"""The same sources and package list, on the next Debian and for aarch64."""
import re

import pytest

from harness import ROOT, tool

on_debian_13 = pytest.mark.parametrize("debian", ["trixie"], indirect=True)


@on_debian_13
def test_debian_13_builds_it_and_passes_the_tests(fresh_machine):
    tool("git", "clone", ROOT, "root/ringpipe")
    last_line = fresh_machine("cd ringpipe; tests/run.sh").splitlines()[-1]
    print(last_line)
    assert re.match(r"[1-9]\d+ passed, 0 failed", last_line)


@on_debian_13
def test_the_unit_and_lfq_tests_pass_on_emulated_aarch64(fresh_machine):
    tool("git", "clone", ROOT, "root/ringpipe")
    output = fresh_machine("cd ringpipe; tests/system/aarch64.sh")
    assert len(re.findall(r"PASSED  \] [1-9]\d+ tests", output)) == 2 and "ARM aarch64" in output
