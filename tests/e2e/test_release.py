"""What has been released keeps working. The expected values were recorded from a build of the release."""
import json

import pytest

from harness import BINARY, ROOT, tool
from surface import PARTS, STORED, build_api_user, facts

RECORDED = json.loads((STORED / "facts.json").read_text())


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_nothing_is_gone_or_has_changed_meaning(part):
    expected = RECORDED[part.__name__]
    assert expected and sorted(set(expected) - set(facts(part, BINARY))) == []


def test_a_program_written_for_the_released_lfq_still_works():
    assert tool(build_api_user(ROOT / "lfq/include")) == ""
