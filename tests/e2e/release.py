"""The first release, built from this repository's history."""
import functools
import subprocess

from harness import ROOT

COMMIT = "8e23805"


@functools.cache
def release_binary():
    tree = ROOT / "build-release"
    binary = tree / "build/ringpipe"
    if not binary.exists():
        tree.mkdir(exist_ok=True)
        steps = f"rm -rf build && git -C .. archive {COMMIT} | tar -x && meson setup build && ninja -C build ringpipe"
        subprocess.run(steps, shell=True, cwd=tree, stdout=subprocess.DEVNULL, check=True)
    return binary
