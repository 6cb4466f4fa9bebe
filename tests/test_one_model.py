"""A kind of device is known to its declaration and its forecast, and hardly anywhere else."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_apart_from_its_forecast_the_heat_pump_takes_at_most_six_files():
    paths = [path for name in ("flexbid", "flows", "optimization", "storage") for path in (ROOT / name).rglob("*.py")]
    # A migration only repeats the names that an earlier format stored for the forecast. The audit is a second
    # implementation, which must not share the declaration.
    paths = [path for path in paths if path.parent.name not in ("migrations", "audit")]
    naming = [path for path in paths if re.search("heat.?pump", path.read_text(encoding="utf-8"), re.IGNORECASE)]
    assert ROOT / "storage/device_kinds.py" in naming
    assert len(naming) <= 6, naming
