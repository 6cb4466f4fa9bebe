"""Refuses values that the portfolio or the market cannot have produced. They are nearly always in the wrong unit."""

import numpy as np
import pandas as pd

from storage.device_kinds import DRAWS
from storage.errors import InputError, nearest
from storage.input_kinds import METER_COLUMNS, InputKind
from storage.inputs.availability import gate_closures
from storage.inputs.instants import HOUR, UNSTATED, instants
from storage.portfolio import Portfolio
from storage.readers.sheet import Origin, quote
from storage.settings.market import MarketSettings
from storage.tables import isin_ids, refuse_rows
from storage.workspace import OpenedWorkspace

# A home can pass its contracted limit, and a limit can be set low on purpose. A wrong unit is off by far more.
_MARGIN = 3.0
_ALWAYS_PLAUSIBLE_KW = 25.0
_INVERTER_STANDBY_KW = 0.05
_LEVEL_TOLERANCE = 1.02
_RANGES = {
    "ghi_w_per_m2": (-50.0, 1600.0, "W/m², or state its unit with --unit, such as J/m2"),
    "temperature_c": (-90.0, 60.0, "°C, or state its unit with --unit: F, K or 0.1C"),
    "short_price_eur_per_mwh": (-100_000.0, 100_000.0, "EUR/MWh"),
    "long_price_eur_per_mwh": (-100_000.0, 100_000.0, "EUR/MWh"),
    "price_eur_per_mwh": (-9999.0, 9999.0, "EUR/MWh"),
    "import_limit_kw": (0.0, 1000.0, "kW, as a positive number"),
    "export_limit_kw": (0.0, 1000.0, "kW, as a positive number"),
}


def check_rows(workspace: OpenedWorkspace, source: str, kind: InputKind, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, if they pass. An inverter's standby draw, a hair below zero, becomes zero."""
    portfolio = workspace.portfolio
    match kind.name:
        case "meters":
            return _check_meters(source, rows, portfolio)
        case "sessions":
            _check_levels(source, rows, portfolio.visitors.reset_index(), "an EV in evs.csv", kind.values)
            _check_overlaps(source, rows)
            early = rows.ready_by <= rows.plug_in
            refuse_rows(source, rows, early, lambda _: "ready_by is not after plug_in. Correct it, or leave it empty.")
        case "levels":
            _check_levels(source, rows, portfolio.devices.reset_index(), "a device of the portfolio", kind.values)
        case "device_energy":
            _check_device_energy(source, rows, portfolio)
        case "forecasts":
            outside = (rows["quantile"] <= 0) | (rows["quantile"] >= 1)
            refuse_rows(
                source, rows, outside, lambda row: f"quantile is {row['quantile']:g}. Write a share, such as 0.9."
            )
        case "prices":
            limits = [workspace.settings.market.price_limits, MarketSettings().price_limits]
            floor = min(each.floor_eur_per_mwh for group in limits for each in group)
            cap = max(each.cap_eur_per_mwh for group in limits for each in group)
            unit = "EUR/MWh, or widen market.price_limits"
            _check_range(source, rows, "price_eur_per_mwh", floor, cap, unit)
        case _:
            if "home_id" in kind.ids:
                _positions(source, rows, "home_id", portfolio.homes.home_id, "a home in homes.csv")
            if "device_id" in kind.ids:
                _positions(source, rows, "device_id", portfolio.devices.index.to_series(), "a device of the portfolio")
            if "volume_kwh" in kind.values:
                _check_volumes(source, rows, portfolio)
            for name in kind.values:
                if name in rows and name in _RANGES:
                    _check_range(source, rows, name, *_RANGES[name])
    return rows


def check_meter_columns(source: str, rows: pd.DataFrame, portfolio: Portfolio, origins: dict[str, Origin]) -> None:
    """A file that lacks load or PV more often lost a column than means to add one quantity."""
    with_pv = portfolio.homes.home_id[portfolio.homes.pv_kwp > 0]
    if "load_kwh" in rows:
        missing = "pv_kwh" if "pv_kwh" not in rows and isin_ids(rows.home_id, with_pv).any() else None
    else:
        missing = None if {"import_kwh", "export_kwh"} & set(rows) else "load_kwh"
    if missing:
        options = " ".join(f"--column {name}={quote(origin.heading)}" for name, origin in origins.items())
        raise InputError(
            f"{source}: the column {missing} is missing. Add it. If another file holds it, confirm what this one "
            f"holds with {options or '--column NAME=HEADING'}."
        )


def early_rows(workspace: OpenedWorkspace, source: str, kind: InputKind, rows: pd.DataFrame) -> list[str]:
    """A warning if rows claim to have been known before they can have been, which would flatter a backfill."""
    stated, start = instants(rows.available_at), instants(rows[kind.time])
    if kind.name in ("meters", "imbalance", "device_energy", "levels"):
        earliest, event = start, "they were measured"
    elif "auction" in kind.ids or (kind.name == "prices" and workspace.settings.tariff is None):
        earliest, event = gate_closures(workspace.settings, start, rows.get("auction")) + 1, "their auction closed"
    else:
        return []
    count = int(((stated != UNSTATED) & (stated < earliest)).sum())
    return [f"{source}: {count:,} rows have an available_at before {event}. Bids may see the future."] if count else []


def _check_range(source: str, rows: pd.DataFrame, name: str, low: float, high: float, unit: str) -> None:
    outside = (rows[name] < low) | (rows[name] > high)
    refuse_rows(
        source, rows, outside, lambda row: f"{name} is {row[name]:g}, outside {low:g} to {high:g}. Give it in {unit}."
    )


def _positions(source: str, rows: pd.DataFrame, name: str, known: pd.Series, what: str) -> np.ndarray:
    """Each row's place among the known ids."""
    positions = pd.Index(known).get_indexer(rows[name].cat.categories)[rows[name].cat.codes]

    def explain(row: pd.Series) -> str:
        match = nearest(row[name], known)
        return f'{name} "{row[name]}" is not {what}. Add it there, or correct the id' + (
            f' (the nearest is "{match}").' if match else "."
        )

    refuse_rows(source, rows, positions < 0, explain)
    return positions


def _hours(rows: pd.DataFrame) -> np.ndarray:
    return (instants(rows.end) - instants(rows.start)) / HOUR


def _check_meters(source: str, rows: pd.DataFrame, portfolio: Portfolio) -> pd.DataFrame:
    homes, hours = portfolio.homes, _hours(rows)
    home = _positions(source, rows, "home_id", homes.home_id, "a home in homes.csv")
    if "pv_kwh" in rows:
        rows = rows.assign(pv_kwh=rows.pv_kwh.mask(rows.pv_kwh.between(-_INVERTER_STANDBY_KW * hours, 0), 0.0))
    connection_kw = np.maximum(homes.import_limit_kw, homes.export_limit_kw).to_numpy()
    power_kw = np.maximum(_MARGIN * np.maximum(connection_kw, homes.pv_kwp.to_numpy()), _ALWAYS_PLAUSIBLE_KW)

    def check(name: str, most_kw: np.ndarray) -> None:
        refuse_rows(
            source,
            rows,
            rows[name] < 0,
            lambda row: (
                f"{name} is {row[name]:g}, but cannot be negative. Give what a home feeds in as pv_kwh or export_kwh, "
                "and leave a missing reading empty."
            ),
        )
        refuse_rows(
            source,
            rows,
            rows[name] > most_kw[home] * hours,
            lambda row: (
                f'{name} is {row[name]:g} in {hours[row.name] * 60:g} minutes, but home "{row.home_id}" has a '
                f"connection of {connection_kw[home[row.name]]:g} kW. If the column is in Wh or W, give --unit; if it "
                "is a counter, --values counter; if a row is longer, --step-minutes. Otherwise "
                "correct the reading, or the limit in homes.csv."
            ),
        )

    for name in rows.columns.intersection(METER_COLUMNS):
        check(name, power_kw + (DRAWS[name].beyond_connection_kw if name in DRAWS else 0.0))
    return rows


def _check_volumes(source: str, rows: pd.DataFrame, portfolio: Portfolio) -> None:
    connections_kw = portfolio.homes[["import_limit_kw", "export_limit_kw"]].max(axis=1).sum()
    refuse_rows(
        source,
        rows,
        rows.volume_kwh.abs() > max(_MARGIN * connections_kw, _ALWAYS_PLAUSIBLE_KW) * _hours(rows),
        lambda row: (
            f"volume_kwh is {row.volume_kwh:g}, but the homes' connections add up to {connections_kw:g} kW. "
            "Give this portfolio's part of the trade, in kWh."
        ),
    )


def _check_levels(source: str, rows: pd.DataFrame, devices: pd.DataFrame, what: str, names: tuple[str, ...]) -> None:
    capacity = devices.capacity_kwh.to_numpy()[_positions(source, rows, "device_id", devices.device_id, what)]
    levels = rows[list(names)]
    outside = (levels < 0) | levels.gt(_LEVEL_TOLERANCE * capacity, axis=0)

    def explain(row: pd.Series) -> str:
        name = outside.loc[row.name].idxmax()
        return f'{name} is {row[name]:g}, but "{row.device_id}" holds 0 to {capacity[row.name]:g} kWh. Give it in kWh.'

    refuse_rows(source, rows, outside.any(axis=1), explain)


def _check_overlaps(source: str, rows: pd.DataFrame) -> None:
    key = ["device_id", "plug_in"]
    last = rows.sort_values([*key, "available_at"], na_position="first").drop_duplicates(key, keep="last")
    before = last.groupby("device_id", observed=True).plug_out.shift()
    refuse_rows(
        source,
        rows,
        rows.index.isin(last.index[last.plug_in < before]),
        lambda row: (
            f'the session of "{row.device_id}" overlaps the one before, which lasts until '
            f"{before[row.name]:%Y-%m-%d %H:%M} UTC. Remove one, or correct their times."
        ),
    )


def _check_device_energy(source: str, rows: pd.DataFrame, portfolio: Portfolio) -> None:
    ids, rated_kw = (
        portfolio.devices.index.to_series(),
        portfolio.devices[["charge_kw", "discharge_kw"]].max(axis=1).to_numpy(),
    )
    power_kw, hours = rated_kw[_positions(source, rows, "device_id", ids, "a device of the portfolio")], _hours(rows)
    refuse_rows(
        source,
        rows,
        rows.energy_kwh.abs() > np.maximum(_MARGIN * power_kw, _ALWAYS_PLAUSIBLE_KW) * hours,
        lambda row: (
            f'energy_kwh is {row.energy_kwh:g} in {hours[row.name] * 60:g} minutes, but "{row.device_id}" has '
            f"{power_kw[row.name]:g} kW. If the column is in Wh or W, give --unit."
        ),
    )
