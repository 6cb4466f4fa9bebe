"""The view of what was known at a given time. Forecasts and bids read inputs through it, so none can see the future."""

import hashlib
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.device_kinds import DRAWS
from storage.input_kinds import KINDS, LONGEST_ROW_DAYS, RESERVE_KINDS, kind_named
from storage.inputs.instants import DAY, instant
from storage.inputs.store import InputStore, empty_frame
from storage.known import events, reserves
from storage.known.grid import Floats, Window, read_series
from storage.known.meters import QUANTITIES, MeterReader, digest
from storage.markets import markets_of
from storage.portfolio import Portfolio
from storage.settings.site import AsMeasured
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

# These kinds are part of a fingerprint even when they are empty. Any other counts only once it has rows, so that adding
# a kind to flexbid leaves the fingerprints of stored days as they are. Do not extend this list.
_ALWAYS_FINGERPRINTED = (
    "meters",
    "weather",
    "prices",
    "imbalance",
    "sessions",
    "regressors",
    "forecasts",
    "levels",
    "device_energy",
)


@dataclass(frozen=True, eq=False)
class Known:
    """The last revision of each input, on the site's UTC grid with gaps as NaN. Each input is read when first used."""

    _meters: MeterReader
    _first: pd.Timestamp
    _end: pd.Timestamp

    @property
    def starts(self) -> pd.DatetimeIndex:
        return self._window.starts

    # Meter readings

    @cached_property
    def load_kwh(self) -> pd.DataFrame:
        """Each home's load without its controlled devices, with a column for each home."""
        return self._by_home("load_kwh")

    @cached_property
    def pv_kwh(self) -> pd.DataFrame:
        """PV production, with a column for each home. A home without PV has 0 wherever its load is known."""
        return self._by_home("pv_kwh")

    def __getattr__(self, name: str) -> pd.DataFrame:
        """Return a draw, such as `hot_water_kwh`, with a column for each home."""
        if name not in DRAWS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return vars(self).setdefault(name, self._by_home(name))

    @cached_property
    def totals(self) -> pd.DataFrame:
        """Sums over the homes that report, and how many do. Its memory does not grow with the portfolio."""
        return self._meters.totals()

    # Forecasts that came as inputs

    @cached_property
    def weather(self) -> pd.DataFrame:
        """The weather: for each day the version known at its gate closure, or if there was none, the last one."""
        return self._frame("weather")

    @cached_property
    def newest_weather(self) -> pd.DataFrame:
        """The last version of the weather, for plans and bids that are made after gate closure."""
        return self._frame("weather", newest=True)

    @cached_property
    def regressors(self) -> pd.DataFrame:
        """A column for each regressor. Versions are chosen as for the weather."""
        return self._frame("regressors")

    @cached_property
    def own_forecasts(self) -> pd.DataFrame:
        """The user's forecasts: `start`, `series`, `quantile` and `value`. Versions are chosen as for the weather."""
        columns = self._series("forecasts")
        if not columns:
            return _no_forecasts().copy(deep=False)
        values = np.array(list(columns.values())).reshape(len(columns), len(self.starts))
        which, step = np.nonzero(~np.isnan(values))
        ids = pd.DataFrame(list(columns), columns=["series", "quantile"]).astype({"series": "str", "quantile": float})
        rows = ids.iloc[which].assign(start=self.starts[step], value=values[which, step])
        key = ["start", "series", "quantile"]
        return rows[[*key, "value"]].sort_values(key, ignore_index=True)

    # Markets

    @cached_property
    def prices(self) -> pd.Series:
        """Day-ahead prices in EUR/MWh."""
        name = "price_eur_per_mwh"
        return pd.Series(self._series("prices").get(name, np.nan), self.starts, name=name, copy=False)

    @cached_property
    def intraday(self) -> pd.DataFrame:
        """A column of prices for each auction besides the day-ahead one. A step with a product missing is NaN."""
        return self._frame("intraday", columns=markets_of(self._workspace.settings).secondary_names)

    @cached_property
    def trades(self) -> pd.DataFrame:
        """`start`, `auction`, `volume_kwh`, `price_eur_per_mwh` and `cost_eur`, for the steps with a confirmation."""
        return events.trades(self._workspace, self._window)

    @cached_property
    def imbalance(self) -> pd.DataFrame:
        """The short and the long imbalance price in EUR/MWh."""
        return self._frame("imbalance", columns=KINDS["imbalance"].values)

    # Reserves, as rows with their own times. `start` and `end` default to those of the view.

    def reserve_prices(self, start: pd.Timestamp | None = None, end: pd.Timestamp | None = None) -> pd.DataFrame:
        """Return `start`, `end`, `product`, `price_eur_per_mw_h` and `mean_price_eur_per_mw_h`, which may be NaN."""
        return self._product_rows("reserve_prices", start, end)

    def reserve_awards(self, start: pd.Timestamp | None = None, end: pd.Timestamp | None = None) -> pd.DataFrame:
        """Return `start`, `end`, `product`, `volume_kw` and `price_eur_per_mw_h`. The rows of one block add up."""
        return self._product_rows("reserve_awards", start, end)

    def reserve_calls(self, start: pd.Timestamp | None = None, end: pd.Timestamp | None = None) -> pd.DataFrame:
        """Return `start`, `end`, `product`, `share` and `price_eur_per_mwh`."""
        return self._product_rows("reserve_calls", start, end)

    def frequency(self, start: pd.Timestamp | None = None, end: pd.Timestamp | None = None) -> pd.DataFrame:
        """Return `start` and `frequency_hz`, from the last reading before `start` if that is under a day old."""
        return reserves.frequency(self._workspace, self._window.as_of, start or self._first, end or self._end)

    def device_reserves(self, device_ids: Iterable[str]) -> Floats | None:
        """Return the recorded [product, device, step] holdings in kW, or None if the view has no such record."""
        return reserves.held_kw(self._workspace, self._window, pd.Index(list(device_ids)))

    # Devices

    @cached_property
    def device_energy(self) -> pd.DataFrame:
        """Recorded energy in kWh, with a column for each device that has a record."""
        devices = self._portfolio.devices.index
        energy = self._frame("device_energy", ids=devices)
        return energy.loc[:, isin_ids(energy.columns, devices)]

    @cached_property
    def sessions(self) -> pd.DataFrame:
        """The charging sessions that overlap the window, by `plug_in`. An unstated `ready_by` is `plug_out`."""
        return events.sessions(self._meters.batches, self._window.as_of, self._first, self._end)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """Measured levels as `time`, `device_id` and `level_kwh`, oldest first."""
        rows = events.levels(self._workspace, self._window.as_of, self._first, self._end)
        return rows[isin_ids(rows.device_id, self._portfolio.devices.index)].reset_index(drop=True)

    # Restrictions that touch the window, as rows with their own times

    @cached_property
    def limits(self) -> pd.DataFrame:
        return events.restrictions(self._workspace, "limits", self._window, self._meters.home_ids)

    @cached_property
    def outages(self) -> pd.DataFrame:
        return events.restrictions(self._workspace, "outages", self._window, self._portfolio.devices.index)

    @cached_property
    def absences(self) -> pd.DataFrame:
        return events.restrictions(self._workspace, "absences", self._window, self._meters.home_ids)

    # The same restrictions by step. One that covers part of a step counts for all of it.

    @cached_property
    def import_limit_kw(self) -> pd.DataFrame:
        """A column for each home with a temporary import limit, infinite where none applies."""
        return events.lowest_limits(self.limits, "import_limit_kw", self._window)

    @cached_property
    def export_limit_kw(self) -> pd.DataFrame:
        """A column for each home with a temporary export limit, infinite where none applies."""
        return events.lowest_limits(self.limits, "export_limit_kw", self._window)

    @cached_property
    def devices_limit_kw(self) -> pd.DataFrame:
        """A column for each home with a temporary cap on its devices alone, infinite where none applies."""
        return events.lowest_limits(self.limits, "devices_limit_kw", self._window)

    @cached_property
    def out_of_service(self) -> pd.DataFrame:
        """A column of flags for each device that is out of service at some time."""
        return events.in_state(self.outages, "out_of_service", self._window)

    @cached_property
    def held(self) -> pd.DataFrame:
        """A column of flags for each device that its owner overrides at some time, so that it follows its own rule."""
        return events.in_state(self.outages, "held", self._window)

    @cached_property
    def away(self) -> pd.DataFrame:
        """A column of flags for each home whose residents are away at some time."""
        return events.in_state(self.absences, "away", self._window)

    def fingerprint(self, kinds: Iterable[str] | None = None) -> str:
        """Return a digest that changes when, and only when, what this view shows of the given kinds does."""
        window = self._window
        names = list(KINDS) if kinds is None else [kind_named(name).name for name in kinds]
        state = hashlib.sha256(f"{window.first} {window.end} {window.step}".encode())
        for kind in sorted(names):
            if kind in _ALWAYS_FINGERPRINTED:
                state.update(kind.encode())
            state.update(self._content_digest(kind))
        return state.hexdigest()[:32]

    def _content_digest(self, kind: str) -> bytes:
        if kind == "meters":
            return repr(self._meters.home_ids.tolist()).encode() + b"".join(self._meters.digests())
        if kind == "device_reserves":
            held_kw = self.device_reserves(self._portfolio.devices.index)
            return b"" if held_kw is None else digest(held_kw)
        if kind in RESERVE_KINDS:
            rows = getattr(self, kind)()
            return digest(pd.util.hash_pandas_object(rows, index=False).to_numpy()) if len(rows) else b""
        if KINDS[kind].is_series and kind != "trades":
            return b"".join(repr(name).encode() + digest(values) for name, values in self._series(kind).items())
        rows = getattr(self, kind)
        if not len(rows) and kind not in _ALWAYS_FINGERPRINTED:
            return b""
        if kind == "sessions" and rows.ready_by.equals(rows.plug_out):
            rows = rows.drop(columns="ready_by")  # Like an optional kind, the column counts only once it is used.
        if kind == "limits" and rows.devices_limit_kw.isna().all():
            rows = rows.drop(columns="devices_limit_kw")
        return digest(pd.util.hash_pandas_object(rows, index=False).to_numpy())

    def _in_batches(self) -> Iterator["Known"]:
        """Yield the view of each batch of homes. One of several refers to nothing of the others."""
        return (Known(meters, self._first, self._end) for meters in self._meters.in_batches())

    @property
    def _workspace(self) -> OpenedWorkspace:
        return self._meters.workspace

    @property
    def _portfolio(self) -> Portfolio:
        return self._meters.portfolio

    @property
    def _window(self) -> Window:
        return self._meters.window

    @cached_property
    def _readings(self) -> NDArray:
        return self._meters.readings()

    def _by_home(self, quantity: str) -> pd.DataFrame:
        number = QUANTITIES.index(quantity)
        values = self._readings[number] if number < len(self._readings) else np.full_like(self._readings[0], np.nan)
        return pd.DataFrame(values, self.starts, self._meters.home_ids, copy=False)

    def _product_rows(self, kind: str, start: pd.Timestamp | None, end: pd.Timestamp | None) -> pd.DataFrame:
        return reserves.product_rows(self._workspace, kind, self._window.as_of, start or self._first, end or self._end)

    def _series(self, kind: str, newest: bool = False, ids: pd.Index | None = None) -> dict[Hashable, Floats]:
        return read_series(InputStore(self._workspace, KINDS[kind]), self._window, newest, ids)

    def _frame(
        self, kind: str, columns: tuple[str, ...] = (), newest: bool = False, ids: pd.Index | None = None
    ) -> pd.DataFrame:
        """Return a kind's series as a frame: exactly `columns` if they are given, and else those with a value."""
        series = self._series(kind, newest, ids)
        names = columns or list(series)
        values = np.empty((len(names), len(self.starts)))
        for row, name in enumerate(names):
            values[row] = series.get(name, np.nan)
        return pd.DataFrame(values.T, self.starts, pd.Index(names, dtype="str"), copy=False)


@cache
def _no_forecasts() -> pd.DataFrame:
    """Return an empty table of the user's forecasts. It is cached, because most workspaces have none."""
    return empty_frame(KINDS["forecasts"])[["start", "series", "quantile", "value"]]


def known_at(
    workspace: OpenedWorkspace,
    as_of: pd.Timestamp | None,
    first: pd.Timestamp,
    end: pd.Timestamp,
    homes: Iterable[str] | None = None,
) -> Known:
    """Return the view of the inputs for [first, end) that were available by `as_of`, or of all if it is None.

    `homes` narrows the view to some homes and their devices. Readings from before a home joined are kept, as history.
    """
    portfolio = workspace.portfolio if homes is None else workspace.portfolio.only(homes)
    window = Window.of(workspace.settings.site, as_of, first, end)
    return Known(MeterReader(workspace, portfolio, window), first, end)


def as_measured(workspace: OpenedWorkspace) -> OpenedWorkspace:
    """Return a workspace in which a reading is known when its interval ends, or at its own later `available_at`."""
    rules = AsMeasured.model_construct(**dict(workspace.settings.availability))
    return replace(workspace, settings=workspace.settings.model_copy(update={"availability": rules}))


def fingerprint(
    workspace: OpenedWorkspace,
    as_of: pd.Timestamp | None,
    first: pd.Timestamp,
    end: pd.Timestamp,
    kinds: Iterable[str] | None = None,
) -> str:
    """Return the `Known.fingerprint` of a view."""
    return known_at(workspace, as_of, first, end).fingerprint(kinds)


def count_rows(
    workspace: OpenedWorkspace,
    kind: str,
    as_of: pd.Timestamp | None,
    first: pd.Timestamp,
    end: pd.Timestamp,
    portfolio: Portfolio,
) -> int:
    """Count the revisions known by `as_of` that touch [first, end), for the portfolio's homes and devices.

    Stored rows are never changed or repeated, so the count tells whether a period has a new input. Unlike a
    fingerprint, it stays the same under any later release, and whichever homes join later.
    """
    store = InputStore(workspace, KINDS[kind])
    first_instant = instant(first)
    end_instant = instant(end)
    own_ids = None
    if store.kind.ids == ("home_id",):
        own_ids = pd.Index(portfolio.homes.home_id)
    elif store.kind.ids == ("device_id",):
        own_ids = portfolio.devices.index
    # An event with a duration is filed only in the partition in which it begins.
    look_back = LONGEST_ROW_DAYS * DAY if store.kind.end and not store.kind.is_series else 0
    count = 0
    for partition in store.partitions(first_instant - look_back, end_instant):
        for piece in store.pieces(partition):
            rows = piece.known_by(instant(as_of))
            counted = (rows.start < end_instant) & (rows.end > first_instant)
            if own_ids is not None:
                counted &= (own_ids.get_indexer(rows.ids) >= 0)[rows.id_codes]
            count += int(counted.sum())
    return count
