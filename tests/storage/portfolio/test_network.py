import pytest

from flows.examples.microgrid import portfolio
from storage.errors import InputError
from storage.portfolio.loading import load_portfolio


def loaded(folder, **changes):
    for name, table in portfolio().items():
        if (table := changes.get(name, lambda same: same)(table)) is not None:
            table.to_csv(folder / f"{name}.csv", index=False)
    return load_portfolio(folder)


def setting(column, value, row=0):
    def change(table):
        table = table.reset_index(drop=True).astype(object)
        table.loc[row, column] = value
        return table

    return change


def test_the_network_stays_whole_when_homes_leave(tmp_path):
    kept = loaded(tmp_path).only(["bus-5"])
    assert (kept.homes.bus_id.tolist(), len(kept.network.buses), len(kept.network.lines)) == (["5"], 6, 11)


def cut_off(lines):
    return lines[lines.from_bus.isin(["5", "6"]) == lines.to_bus.isin(["5", "6"])]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lines": setting("to_bus", "9", 3)}, r'lines.csv, line 5: line "2-3" ends at bus "9", which is not in buses'),
        ({"lines": cut_off}, 'buses.csv, line 6: the island of buses "5", "6" has no source'),
        ({"buses": setting("grid", False)}, 'the island of buses "1", "2", "3", "4", "5", "6" has no source'),
        ({"buses": setting("nominal_kv", 0.4, 5)}, 'line "2-6" joins buses of different nominal_kv'),
        ({"buses": setting("min_voltage_pu", 95)}, "min_voltage_pu is 95, but must be at least 0.5 and at most 1.5"),
        ({"buses": lambda table: None}, "lines.csv needs a network. Add buses.csv"),
        ({"homes": setting("bus_id", "7")}, 'home "bus-2" is at bus "7", which is not in buses.csv'),
        ({"homes": lambda table: table.drop(columns="bus_id")}, "homes.csv: the column bus_id is missing"),
        ({"generators": setting("min_kw", 6000)}, 'min_kw of "thermal" is above its max_kw'),
        ({"shiftable_loads": setting("device_id", "battery-2")}, 'the device_id "battery-2" is used twice'),
    ],
)
def test_a_fault_in_the_network_is_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, **changes)
