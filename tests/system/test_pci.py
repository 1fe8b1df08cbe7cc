"""Boots Debian's kernel in QEMU, and forwards between two emulated NICs that are bound to DPDK.

The NICs' links are socket pairs whose other ends are here, so no packet reaches any network.
"""
import json
import pathlib
import re
import shutil
import socket
import struct
import subprocess

import pytest

from harness import BINARY, ROOT, balanced_books, tool, write_config
from packets import frame, in_vxlan

CONFIG = {
    "ports": {"in": {"pci": "00:05.0", "descriptors": 256}, "out": {"pci": "0000:00:06.0", "descriptors": 256}},
    "rules": [{"from": "in", "match": {"port": 873}, "drop": True}, {"apply": "decap", "forward": "out"}],
    "control": {"socket": "/tmp/control"},
}


@pytest.fixture(scope="module")
def kernel():
    """Unpacked, not installed."""
    root = ROOT / "build-system/kernel"
    if not root.exists():
        root.parent.mkdir(exist_ok=True)
        name = re.search(r"linux-image-\d\S+", tool("apt-cache", "depends", "linux-image-amd64"))[0]
        tool("apt-get", "download", name, cwd=root.parent)
        tool("dpkg-deb", "-x", next(root.parent.glob(f"{name}*.deb")), root)
        tool("depmod", "-b", root, name.removeprefix("linux-image-"))
    return root


def make_initramfs(kernel, kernel_driver, dpdk_driver):
    def add(source, inside=None):
        target = pathlib.Path("guest", str(inside or source).lstrip("/"))
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, target)
        return target

    (modules,) = (kernel / "lib/modules").iterdir()
    needed = tool(
        "modprobe",
        "-d",
        kernel,
        "-S",
        modules.name,
        "--show-depends",
        "-a",
        kernel_driver,
        "vfio-pci",
        "vfio_iommu_type1",
    )
    for path in modules / "modules.dep", *map(pathlib.Path, re.findall(r"insmod (\S+)", needed)):
        add(path, path.relative_to(kernel))
    plugins = pathlib.Path(tool("pkg-config", "--variable=libdir", "libdpdk").strip(), "dpdk").glob(
        f"pmds-*/librte_net_{dpdk_driver}.so.*.*"
    )
    for program in add(BINARY, "ringpipe"), add(next(plugins)):
        for library in re.findall(r"(/\S+) \(", tool("ldd", program)):
            add(library)
    add(shutil.which("busybox"), "bin/busybox")
    pathlib.Path("guest/bin/sh").symlink_to("busybox")
    add(ROOT / "tests/system/guest_init.sh", "init").chmod(0o755)
    write_config(CONFIG, "guest/ringpipe.yaml")
    pathlib.Path("guest/kernel_driver").write_text(kernel_driver)
    subprocess.run("find . | cpio --quiet -o -H newc >../initramfs", shell=True, cwd="guest", check=True)


@pytest.mark.parametrize(
    "device, kernel_driver, dpdk_driver, largest",
    [
        ("e1000", "e1000", "e1000", 8000),
        ("virtio-net-pci,disable-legacy=on,iommu_platform=on", "virtio_pci", "virtio", 8000),
    ],
)
def test_packets_cross_two_pci_nics(kernel, processes, device, kernel_driver, dpdk_driver, largest):
    make_initramfs(kernel, kernel_driver, dpdk_driver)
    links, nics = [socket.socketpair() for _ in range(2)], []
    for number, (ours, theirs) in enumerate(links):
        ours.settimeout(60)
        nics += [
            "-netdev",
            f"socket,id=n{number},fd={theirs.fileno()}",
            "-device",
            f"{device},netdev=n{number},addr={5 + number},romfile=",
        ]
    guest = processes.start(
        "timeout",
        "--foreground",
        400,
        "qemu-system-x86_64",
        "-accel",
        "tcg",
        "-machine",
        "q35",
        "-cpu",
        "Westmere",
        "-m",
        1536,
        "-nodefaults",
        "-display",
        "none",
        "-serial",
        "stdio",
        "-no-reboot",
        "-device",
        "intel-iommu",
        *nics,
        "-kernel",
        next(kernel.glob("boot/vmlinuz*")),
        "-initrd",
        "initramfs",
        "-append",
        "console=ttyS0 quiet panic=-1 intel_iommu=on vfio_iommu_type1.allow_unsafe_interrupts=1",
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        errors="replace",
        pass_fds=[theirs.fileno() for _, theirs in links],
    )
    console = ""
    while not console.endswith("forwarding\n") and (line := guest.stdout.readline()):
        print(line, end="")
        console += line
    assert re.search(r"still bound to the kernel's .*dpdk-devbind.py --bind=vfio-pci 0000:00:05.0\nstatus 1", console)
    assert re.search(r"huge pages.*sysctl vm.nr_hugepages=\d+\nstatus 1", console)

    out = links[1][0].makefile("rb")
    for batch in range(100):
        frames = [
            frame(sport=batch, dport=i, payload=bytes([i]) * size)
            for i, size in enumerate((18, 500, 1400, largest) * 5)
        ]
        sent = [frame(dport=873), *frames[:10], *map(in_vxlan, frames[10:])]
        links[0][0].sendall(b"".join(struct.pack("!I", len(data)) + data for data in sent))
        assert [out.read(struct.unpack("!I", out.read(4))[0]) for _ in frames] == frames
    ending = guest.communicate("\n")[0]
    assert "status 0" in ending, ending
    pathlib.Path("summary.json").write_text(re.search(r"\{.*\}", ending)[0])
    summary = balanced_books()
    assert (summary["received"], summary["dropped"]) == (2100, {"rule": 100}), json.dumps(summary)
