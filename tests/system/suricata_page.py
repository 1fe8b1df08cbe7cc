"""What docs/suricata.md tells its reader to write and to run, as changes to the configuration of docs/tap.md."""
import collections
import re

import yaml

from harness import ROOT
from task_pages import TAP

TEXT = (ROOT / "docs/suricata.md").read_text()
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", TEXT, re.DOTALL)
CONFIG = yaml.safe_load(TAP.config)
(RULE,) = CONFIG["rules"]
SENSOR, OTHER_SENSOR = RULE["balance"]["ports"]

Way = collections.namedtuple("Way", "port lines")

# A way in is a port's settings, and the block of shell that follows them.
WAYS = [
    Way(yaml.safe_load(settings)[SENSOR], lines)
    for (language, settings), (_, lines) in zip(BLOCKS, BLOCKS[1:])
    if language == "yaml" and settings.startswith(f"{SENSOR}:")
]


def command(start):
    """The page's one block of shell that starts so."""
    (lines,) = (lines for language, lines in BLOCKS if language == "sh" and lines.startswith(start))
    return lines
