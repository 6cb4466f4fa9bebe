"""Refuses values that the portfolio or the market cannot have produced, and warns of doubtful ones.

Nearly always the cause is a wrong unit, or a production meter that was taken for consumption.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.device_kinds import DRAWS
from storage.errors import InputError, RowError, nearest
from storage.input_kinds import HELD_COLUMNS, METER_COLUMNS, InputKind
from storage.inputs.availability import gate_closures, reserve_gate_closures
from storage.inputs.instants import HOUR, UNSTATED, instants
from storage.known import known_at
from storage.markets import markets_of
from storage.notices import Notice
from storage.portfolio import Portfolio
from storage.portfolio.points import POINTS_FILE
from storage.readers.questions import Answer, OpenQuestionError
from storage.readers.sheet import Origin
from storage.settings.market import MarketSettings
from storage.tables import isin_ids, refuse_rows
from storage.text import listed, quote
from storage.workspace import OpenedWorkspace

# A home can exceed its contracted limit, and a limit can be set low on purpose. A wrong unit is off by far more.
_POWER_MARGIN = 3.0
_ALWAYS_PLAUSIBLE_KW = 25.0
_INVERTER_STANDBY_KW = 0.05
_MAX_SHARE_OF_CAPACITY = 1.02
# For each column: the lowest and the highest plausible value, and the unit that the message asks for.
_RANGES = {
    "ghi_w_per_m2": (-50.0, 1600.0, "W/m², or state its unit with --unit, such as J/m2"),
    "temperature_c": (-90.0, 60.0, "°C, or state its unit with --unit: F, K or 0.1C"),
    "short_price_eur_per_mwh": (-100_000.0, 100_000.0, "EUR/MWh"),
    "long_price_eur_per_mwh": (-100_000.0, 100_000.0, "EUR/MWh"),
    "price_eur_per_mwh": (-9999.0, 9999.0, "EUR/MWh"),
    "imbalance_price_eur_per_mwh": (-100_000.0, 100_000.0, "EUR/MWh"),
    "received_kwh": (0.0, 1e6, "kWh, as a positive number"),
    "given_kwh": (0.0, 1e6, "kWh, as a positive number"),
    "import_limit_kw": (0.0, 1000.0, "kW, as a positive number"),
    "export_limit_kw": (0.0, 1000.0, "kW, as a positive number"),
    "devices_limit_kw": (0.0, 1000.0, "kW, as a positive number"),
    "price_eur_per_mw_h": (0.0, 100_000.0, "EUR per MW and hour"),
    "mean_price_eur_per_mw_h": (0.0, 100_000.0, "EUR per MW and hour"),
    "volume_kw": (0.0, 1e7, "kW, as a positive number"),
    "share": (0.0, 1.0, "shares of the award, such as 0.25"),
    "frequency_hz": (47.0, 53.0, "Hz, such as 49.985"),
    **dict.fromkeys(HELD_COLUMNS, (0.0, 10_000.0, "kW, as a positive number")),
}

# Prices that never reach the first number are in EUR/kWh. A median below the second suggests ct/kWh.
_EUR_PER_KWH_BELOW = 1.5
_CT_PER_KWH_MEDIAN_BELOW = 15.0
_PRICE_HISTORY = pd.Timedelta(days=28)

# Hours on the local clock that are dark even in a Nordic June, and light even in December.
_NIGHT_HOURS = (23, 0, 1, 2)
_NOON_HOURS = (10, 11, 12, 13)
# A series looks like PV if its mean power at noon is above this, and at night below this share of that at noon.
_MIN_NOON_KW = 0.03
_MAX_NIGHT_SHARE = 0.02

_A_HOME = "a home in homes.csv"
_A_DEVICE = "a device of the portfolio"


# Ids and ranges


def check_rows(workspace: OpenedWorkspace, source: str, kind: InputKind, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows if they are plausible. An inverter's standby draw, which is PV just below zero, becomes zero."""
    portfolio = workspace.portfolio
    match kind.name:
        case "meters":
            return _check_meters(source, rows, portfolio)
        case "sessions":
            _check_levels(source, rows, portfolio.visitors, "an EV in evs.csv", kind.values)
            _check_session_times(source, rows)
        case "levels":
            _check_levels(source, rows, portfolio.devices, _A_DEVICE, kind.values)
        case "device_energy":
            _check_device_energy(source, rows, portfolio)
        case "forecasts":
            outside = (rows["quantile"] <= 0) | (rows["quantile"] >= 1)
            refuse_rows(
                source, rows, outside, lambda row: f"quantile is {row['quantile']:g}. Write a share, such as 0.9."
            )
        case "prices":
            # The default limits count too, so that narrower ones for bids do not refuse real prices.
            limits = [*markets_of(workspace.settings).day_ahead.price_limits, *MarketSettings().price_limits]
            floor = min(each.floor_eur_per_mwh for each in limits)
            cap = max(each.cap_eur_per_mwh for each in limits)
            _check_range(source, rows, "price_eur_per_mwh", floor, cap, "EUR/MWh, or widen market.price_limits")
        case "reserve_calls":  # Balancing energy has wider price limits than the auctions.
            _check_range(source, rows, "share", *_RANGES["share"])
            _check_range(source, rows, "price_eur_per_mwh", *_RANGES["imbalance_price_eur_per_mwh"])
        case _:
            if "home_id" in kind.ids:
                _locate_ids(source, rows, "home_id", portfolio.homes.home_id, _A_HOME)
            if "device_id" in kind.ids:
                _locate_ids(source, rows, "device_id", portfolio.devices.index, _A_DEVICE)
            if "volume_kwh" in kind.values:
                _check_volumes(source, rows, portfolio)
            for name in kind.values:
                if name in rows and name in _RANGES:
                    low, high, unit = _RANGES[name]
                    _check_range(source, rows, name, low, high, unit)
    return rows


def _check_range(source: str, rows: pd.DataFrame, name: str, low: float, high: float, unit: str) -> None:
    outside = (rows[name] < low) | (rows[name] > high)
    refuse_rows(
        source, rows, outside, lambda row: f"{name} is {row[name]:g}, outside {low:g} to {high:g}. Give it in {unit}."
    )


def _locate_ids(source: str, rows: pd.DataFrame, column: str, known_ids: pd.Series | pd.Index, what: str) -> NDArray:
    """Return each row's position among the known ids, and refuse an unknown id as not being `what`."""
    ids = rows[column].cat
    positions = pd.Index(known_ids).get_indexer(ids.categories)[ids.codes]

    def explain(row: pd.Series) -> str:
        match = nearest(row[column], known_ids)
        hint = f' (the nearest is "{match}")' if match else ""
        remedy = f"Add it there, or correct the id{hint}. If it has left, keep its row and set leaves_on."
        return f'{column} "{row[column]}" is not {what}. {remedy}'

    refuse_rows(source, rows, positions < 0, explain)
    return np.asarray(positions)


def _hours(rows: pd.DataFrame) -> NDArray:
    return (instants(rows.end) - instants(rows.start)) / HOUR


def _check_meters(source: str, rows: pd.DataFrame, portfolio: Portfolio) -> pd.DataFrame:
    homes = portfolio.homes
    hours = _hours(rows)
    home = _locate_ids(source, rows, "home_id", homes.home_id, _A_HOME)
    if "pv_kwh" in rows:
        is_standby = rows.pv_kwh.between(-_INVERTER_STANDBY_KW * hours, 0)
        rows = rows.assign(pv_kwh=rows.pv_kwh.mask(is_standby, 0.0))
    connection_kw = np.maximum(homes.import_limit_kw, homes.export_limit_kw).to_numpy()
    plausible_kw = np.maximum(_POWER_MARGIN * np.maximum(connection_kw, homes.pv_kwp.to_numpy()), _ALWAYS_PLAUSIBLE_KW)

    def check_column(name: str, max_kw: NDArray) -> None:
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
            rows[name] > max_kw[home] * hours,
            lambda row: (
                f'{name} is {row[name]:g} in {hours[row.name] * 60:g} minutes, but home "{row.home_id}" has a '
                f"connection of {connection_kw[home[row.name]]:g} kW. If the column is in Wh or W, give --unit; if it "
                "is a counter, --values counter; if a row is longer, --step-minutes. Otherwise "
                "correct the reading, or the limit in homes.csv."
            ),
        )

    for name in rows.columns.intersection(METER_COLUMNS):
        check_column(name, plausible_kw + (DRAWS[name].beyond_connection_kw if name in DRAWS else 0.0))
    return rows


def _check_volumes(source: str, rows: pd.DataFrame, portfolio: Portfolio) -> None:
    connections_kw = portfolio.homes[["import_limit_kw", "export_limit_kw"]].max(axis=1).sum()
    plausible_kw = max(_POWER_MARGIN * connections_kw, _ALWAYS_PLAUSIBLE_KW)
    refuse_rows(
        source,
        rows,
        rows.volume_kwh.abs() > plausible_kw * _hours(rows),
        lambda row: (
            f"volume_kwh is {row.volume_kwh:g}, but the homes' connections add up to {connections_kw:g} kW. "
            "Give this portfolio's part of the trade, in kWh."
        ),
    )


def _check_levels(source: str, rows: pd.DataFrame, devices: pd.DataFrame, what: str, columns: tuple[str, ...]) -> None:
    device = _locate_ids(source, rows, "device_id", devices.index, what)
    capacity = devices.capacity_kwh.to_numpy()[device]
    levels = rows[list(columns)]
    outside = (levels < 0) | levels.gt(_MAX_SHARE_OF_CAPACITY * capacity, axis=0)

    def explain(row: pd.Series) -> str:
        name = outside.loc[row.name].idxmax()
        return f'{name} is {row[name]:g}, but "{row.device_id}" holds 0 to {capacity[row.name]:g} kWh. Give it in kWh.'

    refuse_rows(source, rows, outside.any(axis=1), explain)


def _check_session_times(source: str, rows: pd.DataFrame) -> None:
    key = ["device_id", "plug_in"]
    latest = rows.sort_values([*key, "available_at"], na_position="first").drop_duplicates(key, keep="last")
    previous_plug_out = latest.groupby("device_id", observed=True).plug_out.shift()
    refuse_rows(
        source,
        rows,
        rows.index.isin(latest.index[latest.plug_in < previous_plug_out]),
        lambda row: (
            f'the session of "{row.device_id}" overlaps the one before, which lasts until '
            f"{previous_plug_out[row.name]:%Y-%m-%d %H:%M} UTC. Remove one, or correct their times."
        ),
    )
    too_early = rows.ready_by <= rows.plug_in
    refuse_rows(source, rows, too_early, lambda _: "ready_by is not after plug_in. Correct it, or leave it empty.")


def _check_device_energy(source: str, rows: pd.DataFrame, portfolio: Portfolio) -> None:
    devices = portfolio.devices
    device = _locate_ids(source, rows, "device_id", devices.index, _A_DEVICE)
    rated_kw = devices[["charge_kw", "discharge_kw"]].max(axis=1).to_numpy()[device]
    hours = _hours(rows)
    refuse_rows(
        source,
        rows,
        rows.energy_kwh.abs() > np.maximum(_POWER_MARGIN * rated_kw, _ALWAYS_PLAUSIBLE_KW) * hours,
        lambda row: (
            f'energy_kwh is {row.energy_kwh:g} in {hours[row.name] * 60:g} minutes, but "{row.device_id}" has '
            f"{rated_kw[row.name]:g} kW. If the column is in Wh or W, give --unit."
        ),
    )


# Availability


def check_availability(workspace: OpenedWorkspace, kind: InputKind, rows: pd.DataFrame) -> list[Notice]:
    """Warn if rows claim to have been known before they can have been, which would flatter a backtest."""
    stated = instants(rows.available_at)
    start = instants(rows[kind.time])
    if kind.name in ("meters", "imbalance", "device_energy", "levels", "reserve_calls", "frequency"):
        earliest = start
        event = "they were measured"
    elif "product" in kind.ids:
        earliest = reserve_gate_closures(workspace.settings, start, rows["product"]) + 1
        event = "their auction closed"
    elif "auction" in kind.ids or (kind.name == "prices" and markets_of(workspace.settings).main.takes_orders):
        earliest = gate_closures(workspace.settings, start, rows.get("auction")) + 1
        event = "their auction closed"
    else:
        return []
    count = int(((stated != UNSTATED) & (stated < earliest)).sum())
    if not count:
        return []
    text = f"{count:,} rows have an available_at before {event}. Bids may see the future."
    return [Notice.warning("known_too_early", text)]


# The unit of prices


def check_price_unit(workspace: OpenedWorkspace, source: str, rows: pd.DataFrame) -> list[Notice]:
    """Refuse prices that are very likely in ct/kWh or EUR/kWh, and warn of those that may be.

    Only their size gives them away. Real prices can stay near zero for a windy day or two, so a short file is judged
    against the stored prices.
    """
    rows = rows.dropna(subset="price_eur_per_mwh")
    prices = rows.price_eur_per_mwh
    magnitude = prices.abs()
    hours = (rows.end - rows.start).sum() / pd.Timedelta(hours=1)
    if hours < 12 or prices.nunique() < 3:  # Too little to judge by.
        return []
    if magnitude.max() < _EUR_PER_KWH_BELOW:
        raise _price_unit_error(source, f"is never above {magnitude.max():g}", "EUR/kWh")

    stored = known_at(workspace, None, rows.start.min() - _PRICE_HISTORY, rows.end.max()).prices
    ratio = (prices / stored.reindex(rows.start).to_numpy()).dropna()
    if len(ratio) >= 12 and ratio.between(0.09, 0.11).mean() > 0.5:
        raise _price_unit_error(source, "is a tenth of the prices stored for the same times", "ct/kWh")
    usual = stored.median()
    if magnitude.median() >= _CT_PER_KWH_MEDIAN_BELOW or usual < 2 * _CT_PER_KWH_MEDIAN_BELOW:
        return []
    # A glut takes real prices down to zero. A whole day that hovers about a tenth of the usual is a wrong unit.
    hovers_at_a_tenth = prices.min() > 0.03 * usual and prices.max() < 0.3 * usual
    if hours >= 7 * 24 or hovers_at_a_tenth:
        raise _price_unit_error(source, f"has a median of {prices.median():g}", "ct/kWh")
    text = f"price_eur_per_mwh has a median of only {prices.median():g}. If it is in ct/kWh, give --unit."
    return [Notice.warning("doubtful_price_unit", text)]


def _price_unit_error(source: str, evidence: str, unit: str) -> InputError:
    return OpenQuestionError(
        source,
        f"price_eur_per_mwh {evidence}, which looks like {unit}. Give --unit {unit} to convert it, or "
        "--unit EUR/MWh if the prices are right. Prices in another currency must be converted first.",
        (Answer("unit", unit),),
    )


# The columns of a meter file


def check_meter_columns(source: str, rows: pd.DataFrame, portfolio: Portfolio, origins: dict[str, Origin]) -> None:
    """Refuse a file that lacks load or PV. A lost column is more likely than a file meant to hold one quantity."""
    if "load_kwh" in rows:
        homes_with_pv = portfolio.homes.home_id[portfolio.homes.pv_kwp > 0]
        missing = "pv_kwh" if "pv_kwh" not in rows and isin_ids(rows.home_id, homes_with_pv).any() else None
    elif "pv_kwh" in rows and isin_ids(rows.home_id, portfolio.homes.home_id[~portfolio.homes.has_load]).all():
        missing = None
    else:
        missing = None if "import_kwh" in rows or "export_kwh" in rows else "load_kwh"
    if missing:
        options = " ".join(f"--column {name}={quote(origin.heading)}" for name, origin in origins.items())
        raise OpenQuestionError(
            source,
            f"the column {missing} is missing. Add it. If another file holds it, confirm what this one "
            f"holds with {options or '--column NAME=HEADING'}.",
            tuple(Answer("column", f"{name}={origin.heading}") for name, origin in origins.items()),
        )


def check_direction(source: str, table: pd.DataFrame, origins: dict[str, Origin], timezone: str) -> list[Notice]:
    """Question import or load that follows the sun, because many portals head a production meter's file like any other.

    If the direction was only guessed, the file is refused. If the file or the map states it, there is a warning.
    """
    meters = table["metering_point" if "metering_point" in table else "home_id"].astype("category").cat
    has_several_meters = len(meters.categories) > 1
    notices = []
    for name, opposite in (("import_kwh", "export_kwh"), ("load_kwh", "pv_kwh")):
        origin = origins.get(name, Origin(name, "name"))
        if name not in table or origin.basis == "option":
            continue
        suspects = _meters_like_pv(table, name, meters.codes.to_numpy(), timezone)
        heading = quote(origin.heading)
        if not len(suspects):
            if origin.basis == "assumed":
                _require_evidence_of_import(source, table, origin, timezone)
            continue
        whose = listed(meters.categories[suspects])
        doubt = f"{heading} of {whose} is nothing at night and high at noon, as production is"

        stated_by_map = "direction" in table and table.direction[meters.codes.isin(suspects)].ne("").all()
        could_be_battery = opposite in table and _mostly_idle_at_night(table, opposite, timezone)
        stated_by_heading = origin.basis == "name" or (
            origin.basis == "words" and (could_be_battery or has_several_meters)
        )
        if stated_by_map or stated_by_heading:
            notices.append(Notice.warning("doubtful_direction", f"{doubt}, but is taken as {name}"))
        elif has_several_meters:
            message = f"{source}: {doubt}. Give each metering point its direction in {POINTS_FILE}."
            raise RowError(message, [(meter, None) for meter in meters.categories[suspects]])
        else:
            swapped = f" with --column {name}={quote(origins[opposite].heading)}" if opposite in origins else ""
            raise OpenQuestionError(
                source,
                f"{doubt}. Pass --column export_kwh={heading}{swapped} if it went to the grid, --column "
                f"pv_kwh={heading} if it is all that the PV made, or --column {name}={heading} if the home used it.",
                (_direction_answer(origin),),
            )
    return notices


def _require_evidence_of_import(source: str, table: pd.DataFrame, origin: Origin, timezone: str) -> None:
    """Refuse a column that nothing in its file calls import, unless it has energy at night, as no PV has."""
    if "direction" in table:
        table = table[table.direction == ""]  # The map of metering points states the others' direction.
    energy_kwh = table.import_kwh.to_numpy()
    hours = _hours(table)
    has_value = ~np.isnan(energy_kwh)
    if not (energy_kwh > 0).any():
        return
    at_night = has_value & (hours <= 1) & _starts_in_hours(table, timezone, _NIGHT_HOURS)
    mean_kw = energy_kwh[has_value].sum() / hours[has_value].sum()
    # An inverter on standby may count a little at night.
    if at_night.any() and energy_kwh[at_night].sum() / hours[at_night].sum() > _MAX_NIGHT_SHARE * mean_kw:
        return
    heading = quote(origin.heading)
    raise OpenQuestionError(
        source,
        f"nothing says what {heading} measures, and it shows no energy at night, so it may be an inverter's yield. "
        f"Pass --column pv_kwh={heading} if it is all that the PV made, --column export_kwh={heading} if it went to "
        f"the grid, or --column import_kwh={heading} if it came from the grid.",
        (_direction_answer(origin),),
    )


def _direction_answer(origin: Origin) -> Answer:
    return Answer("column", f"pv_kwh={origin.heading}", f"PV_KWH_OR_EXPORT_KWH_OR_IMPORT_KWH={origin.heading}")


def _mostly_idle_at_night(table: pd.DataFrame, name: str, timezone: str) -> bool:
    """Return whether a column is mostly 0 at night, as both directions are with a battery that charges at noon."""
    at_night = table[name][_starts_in_hours(table, timezone, _NIGHT_HOURS)]
    return not (at_night > 0).mean() > 0.5


def _starts_in_hours(table: pd.DataFrame, timezone: str, hours: tuple[int, ...]) -> NDArray:
    codes, distinct_starts = pd.factorize(table.start)
    return np.asarray(distinct_starts.tz_convert(timezone).hour.isin(hours)[codes])


def _meters_like_pv(table: pd.DataFrame, name: str, meter_codes: NDArray, timezone: str) -> NDArray:
    """Return the codes of the meters that are steadily above zero at noon, and next to nothing at night."""
    energy = table[name].to_numpy()
    hours = _hours(table)
    usable = ~np.isnan(energy) & (hours <= 1)
    night = _starts_in_hours(table, timezone, _NIGHT_HOURS) & usable
    noon = _starts_in_hours(table, timezone, _NOON_HOURS) & usable

    def sum_by_meter(values: NDArray, rows: NDArray) -> NDArray:
        return np.bincount(meter_codes[rows], weights=values[rows], minlength=meter_codes.max() + 1)

    night_hours = sum_by_meter(hours, night)
    noon_hours = sum_by_meter(hours, noon)
    night_kw = sum_by_meter(energy, night) / night_hours.clip(min=1)
    noon_kw = sum_by_meter(energy, noon) / noon_hours.clip(min=1)
    # Inverters often log nothing while they are off. Then the nights are missing between several noons.
    lacks_nights = (night_hours == 0) & (noon_hours > len(_NOON_HOURS))
    has_enough_data = ((night_hours >= 2) & (noon_hours >= 2)) | lacks_nights
    is_steady = sum_by_meter(hours, noon & (energy > 0)) > 0.5 * noon_hours
    follows_sun = (noon_kw > _MIN_NOON_KW) & (night_kw < _MAX_NIGHT_SHARE * noon_kw)
    return np.flatnonzero(has_enough_data & is_steady & follows_sun)
