"""The examples of `flexbid init --example`."""

from importlib import import_module
from pathlib import Path

# Each function fills the folder that it is given, and returns what to try next. They are named and not imported,
# because `flexbid --help` reads this table.
EXAMPLES = {
    "homes": "flows.examples.homes:write_homes",
    "building": "flows.examples.building:write_building",
    "microgrid": "flows.examples.microgrid:write_microgrid",
}


def write_example(name: str, root: Path) -> str:
    module, function = EXAMPLES[name].split(":")
    return str(getattr(import_module(module), function)(root))
