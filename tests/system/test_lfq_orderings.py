import subprocess

from harness import ROOT

BUILD = ROOT / "build-lfq-model"
MODEL = "tests/model/lfq_model"


def test_the_model_checker_catches_weakened_orderings():
    subprocess.run([ROOT / "deploy/build.sh", BUILD, "-Ddaemon=false", "-Dtests=true", MODEL], check=True)
    assert subprocess.run(["/usr/bin/python3", ROOT / "tests/model/weaken.py", BUILD / MODEL]).returncode == 0
