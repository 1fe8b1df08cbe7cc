"""Boots Debian's own kernel under QEMU's software emulation. The guest has no network but what a test gives it."""
import pathlib
import re
import shutil
import subprocess

from harness import ROOT, tool


class Guest:
    def __init__(self, kernel, init, modules):
        """`init` is a script in tests/system, which may modprobe the given modules."""
        self.kernel = kernel
        (folder,) = (kernel / "lib/modules").iterdir()
        needed = tool("modprobe", "-d", kernel, "-S", folder.name, "--show-depends", "-a", *modules)
        for path in folder / "modules.dep", *map(pathlib.Path, re.findall(r"insmod (\S+)", needed)):
            self.add(path, path.relative_to(kernel))
        self.add(shutil.which("busybox"), "bin/busybox")
        pathlib.Path("guest/bin/sh").symlink_to("busybox")
        pathlib.Path("guest/modules").write_text("".join(f"{module}\n" for module in modules))
        self.add(ROOT / "tests/system" / init, "init").chmod(0o755)

    def add(self, source, inside=None):
        target = pathlib.Path("guest", str(inside or source).lstrip("/"))
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, target)
        return target

    def boot(self, processes, seconds, options, kernel_options="", **popen):
        """The process, whose standard input and output are the guest's console."""
        subprocess.run("find . | cpio --quiet -o -H newc >../initramfs", shell=True, cwd="guest", check=True)
        machine = "-accel tcg -machine q35 -cpu Westmere -m 3072 -nodefaults -display none -serial stdio -no-reboot"
        return processes.start(
            *f"timeout --foreground {seconds} setpriv --pdeathsig KILL".split(),  # or it would outlive a failed test
            *f"qemu-system-x86_64 {machine} -initrd initramfs".split(),
            *options,
            *("-kernel", next(self.kernel.glob("boot/vmlinuz*"))),
            *("-append", f"console=ttyS0 quiet panic=-1 {kernel_options}"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            errors="replace",
            **popen,
        )


def run_in_root(kernel, processes, root, first_process, seconds, modules=()):
    """What the console shows of a guest that has `root`, which it cannot change, as its file system."""
    guest = Guest(kernel, "shared_root_init.sh", ["virtio_pci", "9pnet_virtio", "9p", "overlay", *modules])
    pathlib.Path("guest/first_process").write_text(first_process)
    pathlib.Path("guest/first_process").chmod(0o755)
    share = f"local,path={root},mount_tag=root,security_model=none,readonly=on,multidevs=remap"
    console = ""
    for line in guest.boot(processes, seconds, ["-smp", 2, "-virtfs", share]).stdout:
        print(line, end="")
        console += line
    return console
