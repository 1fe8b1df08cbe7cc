"""Builds the Dockerfile with podman, on a local base image."""
import subprocess

from harness import ROOT

PODMAN = "podman", "--runtime", "runc"
LIMITS = "--ulimit", "nofile=4096:4096", "--ulimit", "nproc=4096:4096"


def build_image(debian, tag, *options):
    if subprocess.run([*PODMAN, "image", "exists", "ringpipe-test-base"]).returncode != 0:
        subprocess.run(f"tar -C {debian} -c . | podman import - ringpipe-test-base", shell=True, check=True)
    local = "--format=docker", "--network=host", "--pull-never", "--build-arg=BASE=ringpipe-test-base"
    subprocess.run(
        [*PODMAN, "build", *local, *LIMITS, *options, f"--tag={tag}", ROOT], stdout=subprocess.DEVNULL, check=True
    )
    return tag
