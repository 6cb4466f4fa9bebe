import numpy as np
import pytest

from storage import InputError, open_workspace
from tests.flows.workspaces import backfill, configure, make, table

OWN = "tests.flows.extensions.own"


def test_a_kind_of_device_and_a_strategy_from_outside_backfill_a_day_on_the_fast_path(tmp_path):
    root = make(tmp_path)
    configure(root, f'[extensions]\ndevices = ["{OWN}:FLOW_BATTERY"]\n[strategies.buyer]\nbase = "{OWN}:BUYER"\n')
    (root / "portfolio/flow_batteries.csv").write_text(
        "device_id,home_id,capacity_kwh,stack_kw,round_trip\nvat,h01,20,3,0.9\n"
    )
    backfill(root, strategy="buyer")

    assert table(root, "decisions").solver.tolist() == ["fast"]
    assert table(root, "bids").volume_kwh.min() == 0
    rows = table(root, "deliveries", device_id="vat")
    energy = rows.energy_kwh.to_numpy()
    assert -3 - 1e-9 <= energy.min() < -1 < 1 < energy.max() <= 3 + 1e-9
    assert rows.level_kwh.to_numpy() == pytest.approx(np.where(energy > 0, 0.9 * energy, energy).cumsum())


@pytest.mark.parametrize(("name", "fault"), [("nowhere:KIND", "cannot be imported"), (f"{OWN}:BUYER", "no DeviceKind")])
def test_an_extension_that_is_missing_or_something_else_is_named(tmp_path, name, fault):
    configure(make(tmp_path, history=1), f'[extensions]\ndevices = ["{name}"]\n')
    with pytest.raises(InputError, match=f"extensions.devices.*{fault}"):
        open_workspace(tmp_path)
