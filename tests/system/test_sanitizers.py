"""The end-to-end tests against builds under AddressSanitizer with UBSan, and under ThreadSanitizer."""
import os
import pathlib
import subprocess

import pytest

from harness import ROOT

# These bound ringpipe's memory, to which a sanitizer adds its own.
LEFT_OUT = "expands_without_end or prints_the_memory or cgroups_limit or demo_fits or a_thousand_reloads"


@pytest.mark.parametrize("sanitizers", ["address,undefined", "thread"])
def test_the_end_to_end_tests_pass_with_no_report(sanitizers):
    build = f"build-{sanitizers[0]}san"
    options = f"-Db_sanitize={sanitizers} -Doptimization=1 -Dcpp_args=-g1 -Ddebug=false".split()
    subprocess.run([ROOT / "deploy/build.sh", build, *options, "ringpipe"], check=True)
    # Reports go to files, so that one is noticed even where a test expects ringpipe to fail.
    common = f"log_path={os.getcwd()}/report:print_suppressions=0"
    environment = {
        "RINGPIPE": ROOT / build / "ringpipe",
        "RINGPIPE_SLOWNESS": "3",
        "ASAN_OPTIONS": common,
        "UBSAN_OPTIONS": f"{common}:print_stacktrace=1",
        "LSAN_OPTIONS": f"suppressions={ROOT}/tests/system/leaks.supp",
        "TSAN_OPTIONS": f"{common}:suppressions={ROOT}/tests/system/races.supp",
    }
    # ThreadSanitizer has a thread that ringpipe cannot pin, and is too slow for three tests that need a certain pace.
    too_slow = " or lcores_are_pinned or two_demos or paused_reader_finds or never_read_torn"
    left_out = LEFT_OUT + too_slow * (sanitizers == "thread")
    tests = "/usr/bin/python3", "-m", "pytest", "-k", f"not ({left_out})"
    status = subprocess.run(tests, cwd=ROOT, env=os.environ | environment).returncode
    assert [report.read_text() for report in pathlib.Path().glob("report.*")] == [] and status == 0
