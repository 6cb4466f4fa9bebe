"""The examples of `flexbid init --example`."""

from pathlib import Path
from pkgutil import resolve_name

SYNTHETIC_MARKER = "SYNTHETIC.txt"
"""The file that labels a workspace of generated data."""

# The functions are given by name and imported on use, because `flexbid --help` reads this table.
EXAMPLES = {
    "homes": "flows.examples.synthetic.workspace:write_homes_example",
    "building": "flows.examples.building:write_building",
    "community": "flows.examples.community:write_community",
    "microgrid": "flows.examples.microgrid:write_microgrid",
    "reserves": "flows.examples.reserves:write_reserves_example",
}


def write_example(name: str, root: Path) -> str:
    """Write an example into `root`, and return a message that says what to try next."""
    return str(resolve_name(EXAMPLES[name])(root))
