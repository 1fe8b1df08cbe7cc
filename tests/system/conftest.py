import os
import pathlib
import re
import shutil
import subprocess

import pytest

import suricata
from debian_archive import CACHE, debian_mirror
from harness import ROOT, tool


@pytest.fixture(scope="session")
def suricata_on_path():
    suricata.put_on_path()


@pytest.fixture(scope="session")
def kubernetes_on_path():
    """Debian has no Kubernetes, so what is not on the path comes from conda-forge."""
    home = CACHE / "kubernetes"
    os.environ["PATH"] = f"{home}/bin:{os.environ['PATH']}"
    if all(map(shutil.which, "etcd helm kubectl kubelet kube-apiserver kube-proxy".split())):
        return
    if not shutil.which("micromamba"):
        pytest.skip("needs Kubernetes, etcd and Helm on the path, or micromamba to fetch them")
    packages = [f"kubernetes-{part}" for part in ("server", "node", "client", "helm")]
    fetching = "micromamba", "create", "-y", "-p", home, "--override-channels", "-c", "conda-forge"
    subprocess.run([*fetching, *packages, "etcd"], stdout=subprocess.DEVNULL, check=True)


@pytest.fixture(scope="session")
def kernel():
    """Debian's, unpacked and not installed."""
    root = CACHE / "kernel"
    if not root.exists():
        CACHE.mkdir(exist_ok=True)
        name = re.search(r"linux-image-\d\S+", tool("apt-cache", "depends", "linux-image-amd64"))[0]
        tool("apt-get", "download", name, cwd=CACHE)
        tool("dpkg-deb", "-x", next(CACHE.glob(f"{name}*.deb")), root)
        tool("depmod", "-b", root, name.removeprefix("linux-image-"))
    return root


@pytest.fixture(scope="session")
def debian(request):
    """A minimal Debian, 12 unless a test names another, made once and never changed, as slim as a base image."""
    suite = getattr(request, "param", "bookworm")
    root = CACHE / suite
    if not root.exists():
        partial = CACHE / f"partial-{suite}"
        shutil.rmtree(partial, ignore_errors=True)
        CACHE.mkdir(exist_ok=True)
        subprocess.run(
            ["debootstrap", "--variant=minbase", suite, partial, debian_mirror()],
            stdout=subprocess.DEVNULL,
            check=True,
        )
        for settings in pathlib.Path("/etc/apt/apt.conf.d").glob("*prox*"):
            shutil.copy(settings, partial / "etc/apt/apt.conf.d")
        unwanted = "usr/share/doc/* usr/share/locale/* usr/share/man/* usr/share/info/*"
        subprocess.run(f"rm -rf {unwanted} var/cache/apt/* var/lib/apt/lists/*", shell=True, cwd=partial, check=True)
        (partial / "etc/dpkg/dpkg.cfg.d/slim").write_text(
            "".join(f"path-exclude /{path}\n" for path in unwanted.split())
        )
        partial.rename(root)
    return root


@pytest.fixture(scope="session")
def package():
    CACHE.mkdir(exist_ok=True)
    subprocess.run(
        [ROOT / "deploy/debian/build.sh", CACHE],
        env={"BUILD": "build"} | os.environ,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return max(CACHE.glob("ringpipe_*.deb"), key=os.path.getmtime)


@pytest.fixture
def fresh_machine(debian):
    """A copy of that Debian in ./root, and a function that runs shell commands in it."""
    subprocess.run(["cp", "-a", debian, "root"], check=True)

    def run(commands):
        # The mounts are private, and go when the commands end.
        mounts = "mount --rbind root root && for d in proc sys dev; do mount --rbind /$d root/$d; done"
        enter = 'cd root && pivot_root . mnt && cd / && exec env -i HOME=/root PATH=/usr/sbin:/usr/bin $1 sh -ec "$0"'
        proxies = " ".join(f"{name}={value}" for name, value in os.environ.items() if name.lower().endswith("_proxy"))
        done = subprocess.run(
            ["unshare", "--mount", "sh", "-c", f"{mounts} && {enter}", commands, proxies],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert done.returncode == 0, done.stdout[-6000:]
        return done.stdout

    pathlib.Path("root/usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")  # start no service
    os.chmod("root/usr/sbin/policy-rc.d", 0o755)
    pathlib.Path("root/etc/hosts").write_text("127.0.0.1 localhost\n")  # the installer makes this; debootstrap does not
    yield run
    shutil.rmtree("root")
