"""Fetches packages from the Debian mirror that this machine uses, and leaves its apt as it is."""
import pathlib
import platform
import re
import subprocess
import tempfile

from harness import ROOT, tool

CACHE = ROOT / "build-system"
CODENAME = platform.freedesktop_os_release().get("VERSION_CODENAME")
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"


def debian_mirror():
    """The one that this machine uses."""
    sites = subprocess.check_output(
        ["apt-get", "indextargets", "--format", "$(REPO_URI)", f"Codename: {CODENAME}", "Origin: Debian"], text=True
    )
    return re.search(r"\S+", sites)[0]


def unpack_with_backports(group, destination):
    """Unpacks a group of packages.txt, with whatever it needs that this machine lacks."""
    names = tool(ROOT / "deploy/packages.sh", "--list", group).split()
    backports = f"{CODENAME}-backports"
    with tempfile.TemporaryDirectory() as directory:
        state = pathlib.Path(directory)
        state.chmod(0o755)  # apt downloads as a user of its own
        for folder in "lists/partial", "archives/partial":
            (state / folder).mkdir(parents=True)
        (state / "sources.list").write_text(
            "".join(f"deb [signed-by={KEYRING}] {debian_mirror()} {suite} main\n" for suite in (CODENAME, backports))
        )
        # The host's hooks would refresh the host's own caches from these lists.
        (state / "apt.conf").write_text(
            "#clear APT::Update::Post-Invoke;\n#clear APT::Update::Post-Invoke-Success;\n"
            f'Dir::Etc::SourceList "{state}/sources.list";\nDir::Etc::SourceParts "-";\n'
            f'Dir::State::Lists "{state}/lists";\nDir::Cache "{state}";\nDebug::NoLocking "true";\n'
        )
        apt = "apt-get", "-c", state / "apt.conf", "-qq"
        tool(*apt, "update", "--error-on=any")
        tool(*apt, "install", "--download-only", "--reinstall", "--no-install-recommends", "-t", backports, *names)
        for package in state.glob("archives/*.deb"):
            tool("dpkg-deb", "-x", package, destination)
