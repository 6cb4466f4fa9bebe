"""Meter readings with their gaps filled, for delivery and settlement. Forecasts never see filled readings."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.calendar import local_day
from storage.device_kinds import DRAWS
from storage.inputs.instants import DAY
from storage.known.batches import Batches, ParallelMap
from storage.known.grid import Floats, Window
from storage.known.meters import QUANTITIES, MeterReader, digest
from storage.portfolio import Portfolio
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

Result = TypeVar("Result")

# A home whose submeter has been silent for longer counts as having none.
_SUBMETER_SILENCE_DAYS = 28
# A home whose connection meter has been silent for longer is estimated like any other home.
_CONNECTION_SILENCE_DAYS = 31


@dataclass(frozen=True, eq=False)
class Readings:
    """Frames with a row for each step, a column for every home, and no NaN."""

    load_kwh: pd.DataFrame
    pv_kwh: pd.DataFrame
    draws: Mapping[str, pd.DataFrame]
    """By meter column. Each is zero outside its `metered` homes, and can also be read as an attribute."""
    filled: int
    """The number of (step, home) pairs in which a reading was missing."""
    unfilled: int
    """How many of those had no reading on any earlier day either, and were estimated from the other homes."""
    arrived: bool
    """Whether any home has reported any of the steps."""
    fingerprint: str
    """A digest of the filled values, which tells whether they have changed."""
    metered: Mapping[str, pd.Index]
    """For each draw, the homes that are expected to report it."""
    reconstructed_homes: int = 0
    """How many homes' load rests on an estimate of what their battery did."""

    @property
    def estimated(self) -> bool:
        return self.filled > 0

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in DRAWS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.draws[name]


def readings(
    workspace: OpenedWorkspace, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, homes: Iterable[str] | None = None
) -> Readings:
    """Return the readings of consecutive steps, without gaps.

    A missing reading is replaced by that home's reading of 24 hours earlier, which is itself filled in the same way.
    With no earlier one, it is estimated from the other homes.

    `homes` defaults to those that take part on the first step's day.
    """
    if homes is None:
        day = local_day(workspace.settings.site, starts[0])
        homes = workspace.portfolio.on(day).homes.home_id
    return _OwnReadings.of(workspace, workspace.portfolio.only(homes), starts, as_of).completed_alone()


def readings_in_batches(
    use: Callable[[OpenedWorkspace, Readings], Result],
    batches: Batches,
    starts: pd.DatetimeIndex,
    as_of: pd.Timestamp | None,
    parallel_map: ParallelMap = map,
) -> Iterator[tuple[slice, Result]]:
    """Call `use` with each batch and its part of the `readings`, and yield the batch's rows with the result.

    The calls go through `parallel_map`. A batch that needs an estimate from the other homes is read a second time,
    once all have reported, so the batches come in no fixed order.
    """
    if len(batches) == 1:
        own = _OwnReadings.of(batches.workspace, batches.portfolio, starts, as_of)
        yield batches.rows[0], use(batches[0], own.completed_alone())
        return

    reported = np.zeros((2, len(QUANTITIES), len(starts)))
    waiting = []
    for number, (of_batch, results) in enumerate(parallel_map(partial(_use_batch, use, starts, as_of, None), batches)):
        reported += of_batch
        if results:
            yield batches.rows[number], results[0]
        else:
            waiting.append(number)
    second_reads = parallel_map(partial(_use_batch, use, starts, as_of, reported), map(batches.__getitem__, waiting))
    for number, (_, results) in zip(waiting, second_reads, strict=True):
        yield batches.rows[number], results[0]


def _use_batch(
    use: Callable[[OpenedWorkspace, Readings], Result],
    starts: pd.DatetimeIndex,
    as_of: pd.Timestamp | None,
    reported_by_all: Floats | None,
    batch: OpenedWorkspace,
) -> tuple[Floats, list[Result]]:
    """Return what a batch reported, and the result of `use`. There is none if that must wait for `reported_by_all`."""
    own = _OwnReadings.of(batch, batch.portfolio, starts, as_of)
    reported = own.reported()
    if own.unfilled and reported_by_all is None:
        return reported, []
    return reported, [use(batch, own.completed(reported_by_all))]


@dataclass(frozen=True, eq=False)
class _OwnReadings:
    """Readings with the gaps filled that each home's own earlier days can fill. The counts are as in `Readings`."""

    meters: MeterReader
    values: Floats
    """[quantity, step, home]"""
    is_metered: Mapping[str, NDArray]
    filled: int
    unfilled: int
    arrived: bool

    @classmethod
    def of(
        cls, workspace: OpenedWorkspace, portfolio: Portfolio, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None
    ) -> "_OwnReadings":
        site = workspace.settings.site
        day = local_day(site, starts[0])
        # Devices that have left stay in, because a gap may be filled from a day on which they were there.
        portfolio = portfolio.joined_by(day)
        meters = MeterReader(workspace, portfolio, Window.of_steps(site, as_of, starts))
        values = meters.readings(exact=True)
        arrived = not np.isnan(values[0]).all()

        # What a site does not have is never missing.
        has_no_roof = meters.has_no_load & (portfolio.homes.pv_kwp.to_numpy() == 0)
        for quantity, lacking in ((values[0], meters.has_no_load), (values[1], has_no_roof)):
            quantity[:, lacking] = np.nan_to_num(quantity[:, lacking])

        is_metered = {name: _is_metered(name, meters, values, day) for name in DRAWS}
        values = _with_expected_draws(values, is_metered)
        filled = _count_gaps(values)
        if filled:
            _fill_from_earlier_days(values, meters)
        return cls(meters, values, is_metered, filled, _count_gaps(values) if filled else 0, arrived)

    @property
    def _weights(self) -> list[Floats]:
        """[home] for each quantity. Load and each draw are shared equally among the homes that have them, PV by kWp."""
        weights = [~self.meters.has_no_load, self.meters.portfolio.homes.pv_kwp, *self.is_metered.values()]
        return [np.asarray(weight, float) for weight in weights]

    def reported(self) -> Floats:
        """Return [kWh or weight, quantity, step], summed over the homes that have a value."""
        sums = np.zeros((2, len(QUANTITIES), self.values.shape[1]))
        for number, (quantity, weight) in enumerate(zip(self.values, self._weights, strict=False)):
            has_value = ~np.isnan(quantity)
            sums[0, number] = np.where(has_value & (weight > 0), quantity, 0.0).sum(axis=1)
            sums[1, number] = has_value @ weight
        return sums

    def completed_alone(self) -> Readings:
        """Fill the remaining gaps from these homes alone, which are all that were asked for."""
        return self.completed(self.reported() if self.unfilled else None)

    def completed(self, reported: Floats | None) -> Readings:
        """Fill the remaining gaps in place, by each home's weight and what all homes `reported`, or else with 0."""
        meters = self.meters
        values = self.values
        if reported is not None:
            kwh, reporting_weight = reported
            per_weight = np.divide(kwh, reporting_weight, out=np.zeros_like(kwh), where=reporting_weight > 0)
            for quantity, kwh_per_weight, weight in zip(values, per_weight, self._weights, strict=False):
                np.copyto(quantity, np.outer(kwh_per_weight, weight), where=np.isnan(quantity))

        description = repr((meters.window.first, meters.home_ids.tolist(), self.filled, self.arrived))
        frames = {}
        for number, name in enumerate(QUANTITIES):
            array = values[number] if number < len(values) else np.zeros(values.shape[1:])
            frames[name] = pd.DataFrame(array, meters.window.starts, meters.home_ids, copy=False)
        return Readings(
            load_kwh=frames["load_kwh"],
            pv_kwh=frames["pv_kwh"],
            draws={name: frames[name] for name in DRAWS},
            filled=self.filled,
            unfilled=self.unfilled,
            arrived=self.arrived,
            fingerprint=hashlib.sha256(description.encode() + digest(values)).hexdigest()[:32],
            metered={name: meters.home_ids[self.is_metered[name]] for name in DRAWS},
            reconstructed_homes=_count_reconstructed_homes(meters),
        )


def connection_kwh(
    workspace: OpenedWorkspace, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, homes: Iterable[str]
) -> pd.DataFrame:
    """Return import less export at each home's grid connection, with the devices and any curtailment included.

    It is NaN where load and PV are metered instead. A missing reading is replaced by the latest one at the same time on
    an earlier day.
    """
    meters = _meter_reader(workspace, starts, as_of, homes)
    if not any(meters.has_column_recently(name, _CONNECTION_SILENCE_DAYS) for name in ("import_kwh", "export_kwh")):
        return pd.DataFrame(np.nan, starts, meters.home_ids)
    net, is_missing = _read_connections(meters)
    for days in range(1, _CONNECTION_SILENCE_DAYS + 1):
        if not is_missing.any():
            break
        earlier_window = replace(meters.window, first=meters.window.first - days * DAY)
        earlier_net, was_missing = _read_connections(replace(meters, window=earlier_window))
        net = np.where(is_missing, earlier_net, net)
        is_missing = is_missing & was_missing
    return pd.DataFrame(net, starts, meters.home_ids)


def setpoints_stand_in(
    workspace: OpenedWorkspace, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, homes: Iterable[str]
) -> bool:
    """Return whether any load in these steps is derived from live setpoints, because device energy was not recorded."""
    whole = _meter_reader(workspace, starts, as_of, homes)
    for partition in filter(whole.setpoints_version, whole.partitions):
        _, steps = whole.window.overlap(partition)
        for meters in whole.in_batches():
            at_connection = ~np.isnan(meters.registers(partition)["import_kwh"][steps])
            if at_connection.any() and (at_connection & meters.relies_on_setpoints(partition)[steps]).any():
                return True
    return False


def _meter_reader(
    workspace: OpenedWorkspace, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, homes: Iterable[str]
) -> MeterReader:
    window = Window.of_steps(workspace.settings.site, as_of, starts)
    return MeterReader(workspace, workspace.portfolio.only(homes), window)


def _read_connections(meters: MeterReader) -> tuple[Floats, NDArray]:
    """Return the net import in kWh, [step, home], and a mask of where neither it nor the load has a reading."""
    net = np.full((len(meters.window.starts), len(meters.home_ids)), np.nan)
    load = net.copy()
    for partition in meters.partitions:
        in_window, in_partition = meters.window.overlap(partition)
        registers = meters.registers(partition, prefer_connection=True)
        net[in_window] = (registers["import_kwh"] - registers["export_kwh"])[in_partition]
        load[in_window] = registers["load_kwh"][in_partition]
    return net, np.isnan(net) & np.isnan(load)


def _count_reconstructed_homes(meters: MeterReader) -> int:
    if not meters.portfolio.has_running_batteries:
        return 0
    is_reconstructed = np.zeros(len(meters.home_ids), bool)
    for partition in meters.partitions:
        _, steps = meters.window.overlap(partition)
        is_reconstructed |= meters.reconstructed(partition)[steps].any(axis=0)
    return int(is_reconstructed.sum())


def _is_metered(draw: str, meters: MeterReader, values: Floats, day: date) -> NDArray:
    """Return which homes are expected to report a draw: all that have its device, or for a submeter, those with one."""
    portfolio = meters.portfolio
    has_left = np.zeros(len(meters.home_ids), bool)
    if portfolio.has_dated_devices:
        former = set(portfolio.homes_drawing(draw)) - set(portfolio.on(day).homes_drawing(draw))
        has_left = isin_ids(meters.home_ids, list(former))
    if not DRAWS[draw].in_load:
        return np.asarray(isin_ids(meters.home_ids, portfolio.homes_drawing(draw)) & ~has_left)
    row = QUANTITIES.index(draw)
    reports_now = ~np.isnan(values[row : row + 1]).all(axis=(0, 1))  # The slice is empty if no file has the draw.
    return np.asarray((meters.reported_recently(draw, _SUBMETER_SILENCE_DAYS) | reports_now) & ~has_left)


def _with_expected_draws(values: Floats, is_metered: Mapping[str, NDArray]) -> Floats:
    """Add a layer of gaps for each expected draw that no file has, and set draws to 0 in homes that report none."""
    expected_counts = [QUANTITIES.index(name) + 1 for name, homes in is_metered.items() if homes.any()]
    lacking = max(expected_counts, default=0) - len(values)
    if lacking > 0:
        values = np.concatenate([values, np.full((lacking, *values.shape[1:]), np.nan)])
    _load, _pv, *draws = values
    for draw, homes in zip(draws, is_metered.values(), strict=False):
        draw[:, ~homes] = 0.0
    return values


def _count_gaps(values: Floats) -> int:
    return int(np.isnan(values).any(axis=0).sum())


def _fill_from_earlier_days(values: Floats, meters: MeterReader) -> None:
    """Fill gaps in place: the first 24 hours from the stored days, and each later 24 hours from those before it."""
    window = meters.window
    steps_per_day = DAY // window.step
    first_day = values[:, :steps_per_day]
    step_of_day = (window.first // window.step + np.arange(first_day.shape[1])) % steps_per_day
    if np.isnan(first_day).any():
        for partition, stored in meters.earlier_days():
            is_before_window = partition.first + step_of_day * window.step < window.first
            target = first_day[: len(stored)]  # The quantities that both have.
            source = stored[: len(first_day), step_of_day]
            np.copyto(target, source, where=np.isnan(target) & is_before_window[:, None])
            if not np.isnan(first_day).any():
                break
    for first in range(steps_per_day, values.shape[1], steps_per_day):
        day = values[:, first : first + steps_per_day]
        day_before = values[:, first - steps_per_day :][:, : day.shape[1]]
        np.copyto(day, day_before, where=np.isnan(day))
