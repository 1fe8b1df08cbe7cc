"""Builds the Dockerfile with podman on a local base image, and runs it locked down."""
import json
import os
import subprocess

import pytest

from harness import get, tool, until, write_config
from images import LIMITS, PODMAN, build_image
from network import INLINE, inline_hosts, transfer

URL = "http://127.0.0.1:9464"


@pytest.fixture(scope="module")
def image(debian):
    return build_image(debian, "ringpipe-test")


@pytest.fixture
def container(image):
    started = []

    def start(host, options=(), arguments=()):
        started.append(
            tool(
                *PODMAN,
                "run",
                "--detach",
                *LIMITS,
                f"--network=ns:{host.path}",
                "--read-only",
                "--read-only-tmpfs=false",
                "--cap-drop=ALL",
                "--security-opt=no-new-privileges",
                f"--cpuset-cpus={max(os.sched_getaffinity(0))}",
                *options,
                image,
                *arguments,
            ).strip()
        )
        with host:
            until(lambda: get(URL + "/readyz")[0] == 200)
        return started[-1]

    yield start
    for name in started:
        tool(*PODMAN, "rm", "--force", name)


def stop(name):
    tool(*PODMAN, "stop", name)
    log = subprocess.run([*PODMAN, "logs", name], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
    assert json.loads(tool(*PODMAN, "inspect", name))[0]["State"]["ExitCode"] == 0, log
    return log


def test_the_image_is_small_and_not_root(image):
    details = json.loads(tool(*PODMAN, "image", "inspect", image))[0]
    print(f"the image has {details['Size'] / 1e6:.0f} MB")
    assert details["Size"] < 200e6 and details["Config"]["User"] == "65532:65532"


def test_the_demo_needs_no_capability_and_warns_of_a_small_cpu_quota(container, namespace):
    name = container(namespace(), ["--cpus=0.8"])
    tool(*PODMAN, "healthcheck", "run", name)
    log = stop(name)
    assert "CPU quota of 0.8 is below the 3 lcores" in log and log.count("warning") == 1 and "\nsent " in log


def test_tcp_crosses_the_container_with_only_net_raw(container, namespace):
    middle, left, right = inline_hosts(namespace)
    config = write_config(INLINE | {"metrics": {"listen": "127.0.0.1:9464"}}).absolute()
    name = container(middle, ["--cap-add=NET_RAW", f"--volume={config}:/c.yaml:ro"], ["run", "-c", "/c.yaml"])
    transfer(left, right, "192.0.2.2", 100)
    with middle:
        (sample,) = (
            line
            for line in get(URL + "/metrics")[1].splitlines()
            if line.startswith('ringpipe_port_sent_bytes_total{port="right"}')
        )
    assert float(sample.split()[1]) > 100e6
    stop(name)
