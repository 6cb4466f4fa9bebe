"""All that was forecast for one day, from which any strategy takes the scenarios or quantiles it needs."""

import json
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Floats, Ints, flattened, part, ratio, record
from forecasting.devices.heat_pumps import split_heat_pumps
from forecasting.devices.hot_water import HotWater
from forecasting.devices.sessions import Sessions
from forecasting.errors import ForecastError
from forecasting.homes.forecast import HomePaths
from forecasting.homes.samples import Samples
from forecasting.names import HEAT_PUMP, HOT_WATER, LOAD, NET_LOAD, PAPER, PRICE, PV
from forecasting.quantiles import LEVELS, MEDIAN, difference
from forecasting.scenarios import paths
from forecasting.scenarios.copula import Errors
from forecasting.scenarios.types import Draws, Scenarios
from forecasting.site import Site, day_number
from forecasting.threads import single_threaded

FORMAT = 2
"""Raise it with any change to what an outlook holds, so that stored ones are made again."""
BY_ROWS = ("homes.load.codes", "homes.pv.codes", "homes.heat_pump.codes", "hot_water.measured_kwh")
"""The arrays that are read only by whole rows, and so may stay on disk."""


@dataclass(frozen=True)
class Outlook:
    site: Site
    day: date
    starts: pd.DatetimeIndex
    """The delivery day's steps, then the look-ahead's."""
    forecasts: dict[str, dict[str, Floats]]
    """By series and model: [step, level]."""
    defaults: dict[str, str]
    home_ids: tuple[str, ...]
    homes: HomePaths
    tank_home_ids: tuple[str, ...]
    hot_water: HotWater
    sessions: Sessions
    errors: Errors
    temperature_c: Floats
    scenario_count: int
    notes: list[str]
    """A label for each fallback that was used."""
    fingerprint: str = ""
    """Of the inputs and settings behind the default models."""

    def quantiles(self, series: str, model: str | None = None) -> pd.DataFrame:
        """Steps, with the look-ahead, by quantile level."""
        return pd.DataFrame(self._of(series, model), index=self.starts, columns=LEVELS)

    def scenarios(
        self,
        kind: str = "joint",
        count: int | None = None,
        models: Mapping[str, str] | None = None,
        homes: slice = slice(None),
    ) -> Scenarios:
        """`kind` is "joint", "grid" (the study's nine) or "median". `models` chooses a model for any series.

        A run of `homes` gets exactly its part of the whole portfolio's scenarios, but the sessions of all EVs.
        """
        marginals = self._metered({**PAPER, **(models or {})} if kind == "grid" else models)
        first, home_ids = homes.indices(len(self.home_ids))[0], self.home_ids[homes]
        tanks = np.flatnonzero(
            pd.Index(home_ids, dtype=object).get_indexer(pd.Index(self.tank_home_ids, dtype=object)) >= 0
        )
        if kind == "joint":
            count = count or self.scenario_count
            (load, pv, price), samples, *ranks = deepcopy(self._joint(count, marginals, repr(models or {})))
            hot_water, sessions = self.hot_water.scenarios(ranks[0], tanks), self.sessions.scenarios(ranks[1])
            chosen = samples if count > 1 else None
        elif kind in ("grid", "median"):
            (load, pv, price), chosen = paths.grid(marginals) if kind == "grid" else paths.median(marginals), None
            hot_water, sessions = self.hot_water.mean(tanks), self.sessions.typical(len(price))
        else:
            raise ForecastError(f'"{kind}" is no kind of scenarios. Use "joint", "grid" or "median".')
        tank_home_ids = tuple(self.tank_home_ids[row] for row in tanks)
        draws = {HOT_WATER: Draws(tank_home_ids, hot_water, self.hot_water.past_days(tanks))}
        home_load = self.homes.load.adding_up_to(load, chosen, homes)
        if len(self.homes.metered_rows) or len(self.homes.estimated_rows):
            steps = len(self.site.starts(self.day, self.day))
            home_load, draws[HEAT_PUMP] = split_heat_pumps(self.homes, home_load, chosen, first, home_ids, steps)
        return Scenarios(
            starts=self.starts,
            probability=np.full(len(price), 1 / len(price)),
            price_eur_per_mwh=price,
            home_ids=home_ids,
            home_load_kwh=home_load,
            home_pv_kwh=self.homes.pv.adding_up_to(pv, chosen, homes),
            draws=draws,
            temperature_c=self.temperature_c,
            sessions=sessions,
        )

    def _joint(self, count: int, marginals: paths.Marginals, models: str) -> tuple[paths.Paths, Ints, Ints, Ints]:
        """A bid and its plan ask for the same."""
        if (count, models) not in self._drawn:
            with single_threaded():
                given = marginals, self.errors, self.homes, self.starts, count, day_number(self.day)
                self._drawn[count, models] = paths.joint(*given)
        return self._drawn[count, models]

    @cached_property
    def _drawn(self) -> dict[tuple[int, str], tuple[paths.Paths, Ints, Ints, Ints]]:
        return {}

    @single_threaded()
    def price_paths(self, count: int, models: Mapping[str, str] | None = None) -> Floats:
        """[path, step], equally likely. They cost next to nothing, however many homes there are."""
        return paths.prices(self._metered(models).price, self.errors, self.starts, count, day_number(self.day))

    def marginals(self, models: Mapping[str, str] | None = None) -> paths.Marginals:
        """The quantiles behind the scenarios of a choice of models: without what heat pumps are estimated to take."""
        metered, homes = self._metered(models), self.homes
        estimated = (homes.estimated_share * homes.load.kwh(homes.estimated_rows).mean(axis=1)).sum(axis=0)
        share = ratio(estimated, homes.load.total_kwh.mean(axis=0), otherwise=0.0)[:, None]
        net_load = metered.net_load - share * metered.load[:, [MEDIAN]]
        return replace(metered, load=(1 - share) * metered.load, net_load=net_load)

    def _metered(self, models: Mapping[str, str] | None) -> paths.Marginals:
        """Unless it is chosen too, net load follows from load and PV."""
        chosen = {**self.defaults, **(models or {})}
        load, pv, net_load, price = (self._of(series, chosen.get(series)) for series in (LOAD, PV, NET_LOAD, PRICE))
        if NET_LOAD not in (models or {}) and any(chosen[series] != self.defaults[series] for series in (LOAD, PV)):
            net_load = difference(load, pv, self.errors.load_pv_correlation())
        return paths.Marginals(load, pv, net_load, price)

    def table(self) -> pd.DataFrame:
        """The rows of the `forecasts` table: the delivery day without the look-ahead."""
        starts = self.site.starts(self.day, self.day)
        names = [(series, model) for series, models in self.forecasts.items() for model in models]
        size = len(starts) * len(LEVELS)
        columns = {
            "start": starts[np.tile(np.arange(size) // len(LEVELS), len(names))],
            "series": np.repeat([series for series, _ in names], size),
            "model": np.repeat([model for _, model in names], size),
            "is_default": np.repeat([self.defaults[series] == model for series, model in names], size),
            "quantile": np.tile(LEVELS, len(starts) * len(names)),
            "value": np.concatenate([self.forecasts[series][model][: len(starts)].ravel() for series, model in names]),
        }
        return pd.DataFrame(columns)

    def _of(self, series: str, model: str | None) -> Floats:
        if series == PRICE and series not in self.forecasts:
            return np.zeros((len(self.starts), len(LEVELS)))
        models = self.forecasts.get(series, {})
        name = model or self.defaults.get(series)
        if name not in models:
            raise ForecastError(
                f'There is no forecast of {series} by the model "{name}" for {self.day}. Choose one of '
                f"{', '.join(models) or 'another series'}, or add the model to `extra_models` in [forecast]."
            )
        return models[name]

    def to_arrays(self) -> Arrays:
        plain = {name: getattr(self, name) for name in ("defaults", "scenario_count", "notes")}
        about = plain | {"site": asdict(self.site), "day": self.day.isoformat()}
        arrays = {name: np.array(getattr(self, name), dtype=str) for name in ("fingerprint", *_ID_FIELDS)}
        arrays |= {"about": np.array(json.dumps(about)), "starts": self.starts.tz_localize(None).to_numpy()}
        return arrays | flattened({name: getattr(self, name) for name in _ARRAY_FIELDS})

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Outlook":
        about: dict[str, Any] = json.loads(str(arrays["about"]))
        arrays = _from_format_1(arrays) if "load_share" in arrays else arrays
        about |= {name: tuple(arrays[name].tolist()) for name in _ID_FIELDS}
        return cls(
            site=Site(**about.pop("site")),
            day=date.fromisoformat(about.pop("day")),
            starts=pd.DatetimeIndex(arrays["starts"], tz="UTC"),
            forecasts={series: part(f"forecasts.{series}", arrays) for series in about["defaults"]},
            temperature_c=arrays["temperature_c"],
            fingerprint=str(arrays["fingerprint"]),
            **{name: record(kind, part(name, arrays)) for name, kind in _RECORDS.items()},
            **about,
        )


_ID_FIELDS = ("home_ids", "tank_home_ids")
_RECORDS = {"homes": HomePaths, "hot_water": HotWater, "sessions": Sessions, "errors": Errors}
_ARRAY_FIELDS = ("forecasts", "temperature_c", *_RECORDS)


def _from_format_1(arrays: Arrays) -> Arrays:
    """There each home was a fixed share of the total, with no heat pump, absence or `ready_by`."""
    steps, none = len(arrays["starts"]), np.zeros(0, dtype=int)
    load, pv = (Samples.of_shares(arrays[name]) for name in ("load_share", "pv_share"))
    homes = HomePaths(load, pv, Samples.of(np.zeros((0, 1, steps))), none, none, np.zeros((0, steps)), np.zeros(0))
    added = {
        "homes": homes,
        "temperature_c": np.full(steps, np.nan),
        "hot_water.away": np.zeros((len(arrays["tank_home_ids"]), steps), dtype=bool),
        "sessions.sample": arrays.get("sessions.course", none),
        "sessions.ready_by": arrays["sessions.plug_out"],
    }
    return flattened(added) | arrays
