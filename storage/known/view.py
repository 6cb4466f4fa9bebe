"""What was known at a given time. Whatever decides a bid is given this, and never the lake."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.calendar import INTRADAY_AUCTIONS
from storage.ids import among
from storage.inputs.kinds import KINDS, kind_named
from storage.inputs.store import Store
from storage.known import events
from storage.known.gridding import Window
from storage.known.meters import QUANTITIES, Meters, digest
from storage.known.series import quantile_rows, series, wide
from storage.portfolio.kinds import DRAWS
from storage.settings.availability import AsMeasured
from storage.workspace import Workspace

_FIRST_KINDS = tuple(KINDS)[: tuple(KINDS).index("intraday")]


@dataclass(frozen=True, eq=False)
class Known:
    """The last revision of each input, on the site's UTC grid with gaps as NaN. Each is read when first used."""

    _meters: Meters
    _first: pd.Timestamp
    _end: pd.Timestamp

    @property
    def starts(self) -> pd.DatetimeIndex:
        return self._meters.window.starts

    @cached_property
    def load_kwh(self) -> pd.DataFrame:
        """A column a home, without its controlled devices."""
        return self._by_home(0)

    @cached_property
    def pv_kwh(self) -> pd.DataFrame:
        """A column a home. A home with no PV has 0 wherever its load is known."""
        return self._by_home(1)

    def __getattr__(self, name: str) -> pd.DataFrame:
        """Each meter column that devices serve, such as `hot_water_kwh`, has a column a home too."""
        if name not in DRAWS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return vars(self).setdefault(name, self._by_home(QUANTITIES.index(name)))

    @cached_property
    def totals(self) -> pd.DataFrame:
        """Sums over the homes that report, and how many do. Its memory does not grow with the portfolio."""
        return self._meters.totals()

    @cached_property
    def weather(self) -> pd.DataFrame:
        """For each day the version known at its gate closure, or where there was none, the last one."""
        return wide(self._series("weather"), self._meters.window)

    @cached_property
    def newest_weather(self) -> pd.DataFrame:
        """The last version, for plans and bids that are made after gate closure."""
        window = self._meters.window
        return wide(series(Store(self._meters.workspace, KINDS["weather"]), window, newest=True), window)

    @cached_property
    def regressors(self) -> pd.DataFrame:
        """Versions are chosen as for the weather."""
        return wide(self._series("regressors"), self._meters.window)

    @cached_property
    def own_forecasts(self) -> pd.DataFrame:
        """`start`, `series`, `quantile` and `value`. Versions are chosen as for the weather."""
        return quantile_rows(self._series("forecasts"), self._meters.window)

    @cached_property
    def prices(self) -> pd.Series:
        return wide(self._series("prices"), self._meters.window, KINDS["prices"].values).price_eur_per_mwh

    @cached_property
    def intraday(self) -> pd.DataFrame:
        """A column of prices for each intraday auction. A step with a product missing has none."""
        return wide(self._series("intraday"), self._meters.window, INTRADAY_AUCTIONS)

    @cached_property
    def trades(self) -> pd.DataFrame:
        """`start`, `auction`, `volume_kwh`, `price_eur_per_mwh` and `cost_eur`, for the steps with a confirmation."""
        return events.trades(self._meters.workspace, self._meters.window)

    @cached_property
    def imbalance(self) -> pd.DataFrame:
        return wide(self._series("imbalance"), self._meters.window, KINDS["imbalance"].values)

    @cached_property
    def device_energy(self) -> pd.DataFrame:
        """A column for each device that has a record."""
        energy = wide(self._series("device_energy"), self._meters.window)
        return energy.loc[:, among(energy.columns, self._meters.portfolio.devices.index)]

    @cached_property
    def sessions(self) -> pd.DataFrame:
        """Those that overlap the window, by `plug_in`. Where no `ready_by` is stated, it is `plug_out`."""
        rows = events.sessions(self._meters.workspace, self._meters.window.as_of, self._first, self._end)
        return rows[among(rows.device_id, self._meters.portfolio.visitors.index)].reset_index(drop=True)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """`time`, `device_id` and `level_kwh`, oldest first."""
        rows = events.levels(self._meters.workspace, self._meters.window.as_of, self._first, self._end)
        return rows[among(rows.device_id, self._meters.portfolio.devices.index)].reset_index(drop=True)

    @cached_property
    def limits(self) -> pd.DataFrame:
        """This, `outages` and `absences` are the notices that touch the window, with their own times."""
        return self._notices("limits", self._meters.home_ids)

    @cached_property
    def outages(self) -> pd.DataFrame:
        return self._notices("outages", self._meters.portfolio.devices.index)

    @cached_property
    def absences(self) -> pd.DataFrame:
        return self._notices("absences", self._meters.home_ids)

    @cached_property
    def import_limit_kw(self) -> pd.DataFrame:
        """A column for each home with a temporary limit, infinite where none holds. Part of a step counts as all."""
        return events.lowest(self.limits, "import_limit_kw", self._meters.window)

    @cached_property
    def export_limit_kw(self) -> pd.DataFrame:
        return events.lowest(self.limits, "export_limit_kw", self._meters.window)

    @cached_property
    def out_of_service(self) -> pd.DataFrame:
        """A column of flags for each device that is so at some time. Part of a step counts as all."""
        return events.in_state(self.outages, "out_of_service", self._meters.window)

    @cached_property
    def held(self) -> pd.DataFrame:
        """The same for devices that their owners hold, and that follow their own rule."""
        return events.in_state(self.outages, "held", self._meters.window)

    @cached_property
    def away(self) -> pd.DataFrame:
        """The same for homes whose people are away."""
        return events.in_state(self.absences, "away", self._meters.window)

    def fingerprint(self, kinds: Iterable[str] | None = None) -> str:
        """Changes when, and only when, what this view shows of the given kinds does."""
        window = self._meters.window
        state = hashlib.sha256(f"{window.first} {window.end} {window.step}".encode())
        for kind in sorted(KINDS if kinds is None else (kind_named(name).name for name in kinds)):
            # A later kind leaves the fingerprints of stored days as they are, until it has rows.
            state.update(kind.encode() * (kind in _FIRST_KINDS))
            if kind == "meters":
                state.update(repr(self._meters.home_ids.tolist()).encode() + b"".join(self._meters.digests()))
            elif KINDS[kind].is_series and kind != "trades":
                for name, values in self._series(kind).items():
                    state.update(repr(name).encode() + digest(values))
            elif len(rows := getattr(self, kind)) or kind in _FIRST_KINDS:
                if kind == "sessions" and rows.ready_by.equals(rows.plug_out):
                    rows = rows.drop(columns="ready_by")
                state.update(digest(pd.util.hash_pandas_object(rows, index=False).to_numpy()))
        return state.hexdigest()[:32]

    @cached_property
    def _readings(self) -> NDArray:
        return self._meters.readings()

    def _by_home(self, quantity: int) -> pd.DataFrame:
        values = self._readings[quantity] if quantity < len(self._readings) else np.full_like(self._readings[0], np.nan)
        return pd.DataFrame(values, self.starts, self._meters.home_ids, copy=False)

    def _notices(self, kind: str, ids: pd.Index) -> pd.DataFrame:
        return events.notices(self._meters.workspace, kind, self._meters.window, ids)

    def _series(self, kind: str) -> dict:
        return series(Store(self._meters.workspace, KINDS[kind]), self._meters.window)


def known_at(
    workspace: Workspace,
    as_of: pd.Timestamp | None,
    first: pd.Timestamp,
    end: pd.Timestamp,
    homes: Iterable[str] | None = None,
) -> Known:
    """The inputs for [first, end) that were available by `as_of`, or all of them if it is None.

    `homes` narrows the view to some homes and their devices. Readings from before a home joined are kept, as history.
    """
    portfolio = workspace.portfolio if homes is None else workspace.portfolio.only(homes)
    return Known(Meters(workspace, portfolio, Window.of(workspace.settings.site, as_of, first, end)), first, end)


def as_measured(workspace: Workspace) -> Workspace:
    """The workspace in whose views a reading is known when its interval ends, or at its own later `available_at`."""
    rules = AsMeasured.model_construct(**dict(workspace.settings.availability))
    return replace(workspace, settings=workspace.settings.model_copy(update={"availability": rules}))


def fingerprint(
    workspace: Workspace,
    as_of: pd.Timestamp | None,
    first: pd.Timestamp,
    end: pd.Timestamp,
    kinds: Iterable[str] | None = None,
) -> str:
    return known_at(workspace, as_of, first, end).fingerprint(kinds)
