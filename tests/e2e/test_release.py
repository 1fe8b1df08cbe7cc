"""What has been released keeps working. The expected values were recorded from a build of each release."""
import json

import pytest

from harness import BINARY, ROOT, tool
from release import COMMITS
from surface import HERE, build_api_user, facts, parts_of

RECORDED = {version: json.loads((HERE / version / "facts.json").read_text()) for version in COMMITS}


def expected_of(version, part):
    """What was recorded, but with the right results in place of those that corrections.json gives as wrong."""
    expected, path = set(RECORDED[version][part.__name__]), HERE / version / "corrections.json"
    for correction in json.loads(path.read_text()).get(part.__name__, ()) if path.exists() else ():
        assert correction["why"] and correction["now"] and expected.issuperset(correction["was"])
        expected = expected.difference(correction["was"]).union(correction["now"])
    return expected


def test_every_release_folder_and_every_recorded_part_is_checked():
    assert {path.parent.name for path in HERE.glob("*/facts.json")} == set(COMMITS)
    for version, recorded in RECORDED.items():
        assert set(recorded) == {part.__name__ for part in parts_of(version)}


@pytest.mark.parametrize(
    "version, part",
    [pytest.param(version, part, id=f"{version}-{part.__name__}") for version in COMMITS for part in parts_of(version)],
)
def test_nothing_is_gone_or_has_changed_meaning(version, part):
    expected = expected_of(version, part)
    assert expected and sorted(expected - set(facts(part, BINARY, version))) == []


@pytest.mark.parametrize("version", COMMITS)
def test_a_program_written_for_the_released_lfq_still_works(version):
    assert tool(build_api_user(version, ROOT / "lfq/include")) == ""
