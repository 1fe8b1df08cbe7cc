"""usage: tidy_batches.py BUILD SOURCE...

Runs clang-tidy on several sources as one, since most of its time goes on the headers that they share.
The sources of a batch that does not pass are checked one by one, and only that result counts.
"""
import concurrent.futures
import dataclasses
import json
import os
import pathlib
import re
import shlex
import subprocess
import sys
import tempfile

BATCH_SIZE = 8
# What a file declares outside classes and functions, which clang-format leaves at the margin.
DECLARATION = re.compile(r"^(?:class|struct|enum(?: class)?|using) (\w+)|^\w.*?[ ,&*](\w+)(?:\(|\{| =)", re.M)


@dataclasses.dataclass
class Batch:
    flags: list[str]
    sources: list[pathlib.Path] = dataclasses.field(default_factory=list)
    names: set[str] = dataclasses.field(default_factory=set)


def flags_by_source(build: pathlib.Path) -> dict[pathlib.Path, list[str]]:
    entries = json.loads((build / "compile_commands.json").read_text())
    return {
        (build / entry["file"]).resolve(): shlex.split(entry["command"].split(" -MD ")[0])[1:] for entry in entries
    }


def batches_of(build: pathlib.Path, sources: list[pathlib.Path]) -> list[Batch]:
    """Sources go together if they are compiled alike and declare no name twice."""
    known, batches = flags_by_source(build), list[Batch]()
    for source in sources:
        flags = known.get(source.resolve(), [])
        names = {kind or other for kind, other in DECLARATION.findall(source.read_text())}
        fitting = (it for it in batches if it.flags == flags and len(it.sources) < BATCH_SIZE and not it.names & names)
        batch = next(fitting, None) if flags else None
        if batch is None:
            batches.append(batch := Batch(flags))
        batch.sources.append(source)
        batch.names |= names
    return batches


def tidy(*arguments: str | pathlib.Path, folder: pathlib.Path | None = None) -> str:
    """Its complaints, which are empty only if it passed."""
    command = ["clang-tidy", "--quiet", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    return f"{done.stdout}{arguments[0]} did not pass\n" if done.returncode else ""


def passes_as_one(build: pathlib.Path, batch: Batch) -> bool:
    with tempfile.NamedTemporaryFile("w", suffix=".cpp", dir=build.resolve()) as joined:
        joined.writelines(source.read_text() for source in batch.sources)
        joined.flush()
        # One file's constant would shadow another's variable; the compiler checks each file for that.
        return not tidy(joined.name, "--", *batch.flags, "-Wno-shadow", folder=build)


def complaints_of(build: pathlib.Path, batch: Batch) -> str:
    if len(batch.sources) > 1 and passes_as_one(build, batch):
        return ""
    return "".join(tidy(source, "-p", build) for source in batch.sources)


def main() -> int:
    build, *sources = map(pathlib.Path, sys.argv[1:])
    with concurrent.futures.ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        complaints = "".join(pool.map(lambda batch: complaints_of(build, batch), batches_of(build, sources)))
    print(complaints, end="")
    return 1 if complaints else 0


if __name__ == "__main__":
    sys.exit(main())
