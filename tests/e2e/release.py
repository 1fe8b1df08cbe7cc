"""The releases, built from this repository's history."""
import functools
import subprocess

from harness import ROOT

COMMITS = {"0.1.0": "8e23805", "0.2.0": "7c8bccc"}  # The oldest comes first.


def unpack(version, tree):
    subprocess.run(["sh", "-c", 'git -C "$0" archive "$1" | tar -x', ROOT, COMMITS[version]], cwd=tree, check=True)


@functools.cache
def release_binary(version="0.1.0"):
    tree = ROOT / f"build-release-{version}"
    binary = tree / "build/ringpipe"
    if not binary.exists():
        tree.mkdir(exist_ok=True)
        unpack(version, tree)
        steps = "rm -rf build && meson setup build && ninja -C build ringpipe"
        subprocess.run(steps, shell=True, cwd=tree, stdout=subprocess.DEVNULL, check=True)
    return binary
