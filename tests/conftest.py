import contextlib
import functools
import os
import pathlib
import shutil
import tempfile

import pytest

from harness import BINARY, CAPTURES, PUBLIC_CAPTURES, Daemon, Processes
from network import Namespace


@pytest.fixture(autouse=True)
def own_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def processes():
    with Processes() as started:
        yield started


@pytest.fixture
def daemon(processes):
    return functools.partial(Daemon, processes)


@pytest.fixture
def namespace():
    try:
        Namespace().close()
    except PermissionError:
        pytest.skip("making network namespaces needs root")
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(contextlib.closing(Namespace(**options)))


@pytest.fixture
def tapped(namespace):
    """A namespace with the interface tap0, and the one at its other end."""
    host, source = namespace(), namespace()
    host.connect("tap0", source, mtu=9000)
    return host, source


@pytest.fixture
def captures():
    if not PUBLIC_CAPTURES:
        pytest.skip(f"no public captures in {CAPTURES}; set RINGPIPE_CAPTURES")
    return PUBLIC_CAPTURES


@pytest.fixture
def unprivileged(monkeypatch):
    """Options that run ringpipe as an ordinary user, with at most the given capability."""
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o777)
        monkeypatch.chdir(directory)
        binary = pathlib.Path(shutil.copy(BINARY, directory))

        def options(capability=None):
            kept = [f"--{kind}-caps=+{capability}" for kind in ("inh", "ambient") if capability]
            prefix = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", *kept]
            return {"binary": binary, "prefix": prefix if os.geteuid() == 0 else []}

        yield options
