"""How much `flexbid calibrate` improves the level six hours ahead, on measurements that it has not seen.

    python benchmarks/calibration.py MEASUREMENTS.parquet

The file has `start`, `device_id`, `capacity_kwh`, `energy_kwh` and `level_kwh` (at the step's start), at 15 minutes.
Its first half goes into a new workspace, which `flexbid calibrate --write` changes. The batteries.csv from before and
from after then each predict the second half from its recorded energy. Levels count as shares of the capacity, as
batteries report them, and errors are in kWh of the nominal capacity.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from flows.cli import main
from optimization.levels import is_running, next_level_kwh
from storage.workspace import open_workspace

STEP_HOURS = 0.25
STEPS_AHEAD = 24
SETTINGS = '[site]\nlatitude = 50.8\nlongitude = 4.4\ntimezone = "Europe/Brussels"\nstep_minutes = 15\n'


def write_workspace(root: Path, rows: pd.DataFrame) -> None:
    """Each battery has a home of its own, its nominal capacity, and the default losses."""
    for folder in ("portfolio", "inbox/levels", "inbox/device_energy"):
        (root / folder).mkdir(parents=True)
    (root / "flexbid.toml").write_text(SETTINGS)
    batteries = rows.groupby("device_id", as_index=False).capacity_kwh.first()
    batteries = batteries.assign(home_id="home-" + batteries.device_id, charge_kw=5)
    batteries.to_csv(root / "portfolio/batteries.csv", index=False)
    homes = batteries[["home_id"]].assign(import_limit_kw=17, export_limit_kw=17)
    homes.to_csv(root / "portfolio/homes.csv", index=False)
    levels = rows[["start", "device_id", "level_kwh"]].rename(columns={"start": "time"})
    levels.dropna().to_parquet(root / "inbox/levels/levels.parquet")
    rows[["start", "device_id", "energy_kwh"]].dropna().to_parquet(root / "inbox/device_energy/energy.parquet")


def mean_error_kwh(rows: pd.DataFrame, battery: pd.Series) -> float:
    """Run the level model from every recorded level, between empty and full, and compare where it ends."""
    scale = battery.capacity_kwh / rows.capacity_kwh.iloc[0]
    recorded_kwh = rows.level_kwh.to_numpy()
    level_kwh = scale * recorded_kwh[:-STEPS_AHEAD]
    for step in range(STEPS_AHEAD):
        energy_kwh = rows.energy_kwh.to_numpy()[step : step - STEPS_AHEAD]
        gain = np.where(energy_kwh > 0, battery.charge_efficiency, 1 / battery.discharge_efficiency)
        loss_kwh = battery.running_loss_kw * STEP_HOURS * is_running(energy_kwh)
        level_kwh = next_level_kwh(
            level_kwh, retention=1, draw_kwh=0, stored_kwh=gain * energy_kwh, running_loss_kwh=loss_kwh
        ).clip(0, battery.capacity_kwh)
    return float(np.nanmean(np.abs(level_kwh / scale - recorded_kwh[STEPS_AHEAD:])))


def compare(root: Path, measurements: Path) -> None:
    rows = pd.read_parquet(measurements).sort_values(["device_id", "start"])
    middle = rows.start.min() + (rows.start.max() - rows.start.min()) / 2
    write_workspace(root, rows[rows.start < middle])
    default = open_workspace(root).portfolio.batteries.set_index("device_id")
    assert main(["-w", str(root), "calibrate", "--write"]) == 0
    fitted = open_workspace(root).portfolio.batteries.set_index("device_id")

    errors = pd.DataFrame(columns=["default_kwh", "fitted_kwh"], dtype=float)
    for device_id, unseen in rows[rows.start >= middle].groupby("device_id"):
        errors.loc[device_id] = [mean_error_kwh(unseen, table.loc[device_id]) for table in (default, fitted)]
    errors["ratio"] = errors.fitted_kwh / errors.default_kwh
    print(f"\nThe error six hours ahead, on the second half:\n{errors.round(3)}")
    print(f"Mean of the ratios: {errors.ratio.mean():.1%}")
    print(f"Ratio of the means: {errors.fitted_kwh.mean() / errors.default_kwh.mean():.1%}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(scratch), Path(sys.argv[1]))
