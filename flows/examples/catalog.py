"""The examples of `flexbid init --example`."""

from pathlib import Path
from pkgutil import resolve_name

MARKER = "SYNTHETIC.txt"
"""The file that labels a workspace of generated data."""

# Each function fills the folder that it is given, and returns what to try next. They are named and not imported,
# because `flexbid --help` reads this table.
EXAMPLES = {
    "homes": "flows.examples.homes:write_homes",
    "building": "flows.examples.building:write_building",
    "microgrid": "flows.examples.microgrid:write_microgrid",
}


def write_example(name: str, root: Path) -> str:
    return str(resolve_name(EXAMPLES[name])(root))
