"""The outlook: all forecasts for one delivery day, from which each strategy takes the scenarios or quantiles it needs.

An outlook is stored as flat arrays whose names are the field names of `Outlook` and of the dataclasses inside it.
Renaming one of those fields changes the stored format.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Floats, Ints, flatten, ratio, under_prefix, unflatten
from forecasting.devices.hot_water import HotWaterForecast
from forecasting.devices.sessions import SESSION_ARRAYS, SessionForecast
from forecasting.errors import ForecastError
from forecasting.homes.heating import heat_pump_part
from forecasting.homes.samples import HomePaths
from forecasting.names import HEAT_PUMP, HOT_WATER, LOAD, NET_LOAD, PAPER, PRICE, PV
from forecasting.quantiles import LEVELS, MEDIAN, net_load_quantiles
from forecasting.scenarios.copula import PastErrors
from forecasting.scenarios.paths import Marginals, draw_joint, draw_prices, grid_paths, median_paths
from forecasting.scenarios.types import Draws, Scenarios
from forecasting.site import Site, day_number
from forecasting.threads import single_threaded

FORMAT = 2
"""Raise it with any change to what an outlook holds, so that stored ones are made again."""
ROW_WISE_ARRAYS = (
    "homes.load.codes",
    "homes.pv.codes",
    "homes.heat_pump.codes",
    "homes.estimated_share",
    "hot_water.measured_kwh",
    *(f"sessions.{name}" for name in SESSION_ARRAYS),
)
"""The stored arrays that are read only by whole rows, and so may stay on disk."""


@dataclass(frozen=True)
class Outlook:
    """The portfolio's quantiles, the samples of each home and device, and the past errors linking them."""

    site: Site
    day: date
    starts: pd.DatetimeIndex
    """The delivery day's steps, then the look-ahead's."""
    forecasts: dict[str, dict[str, Floats]]
    """By series and model: [step, level]."""
    defaults: dict[str, str]
    """By series: the name of its default model."""
    home_ids: tuple[str, ...]
    homes: HomePaths
    tank_home_ids: tuple[str, ...]
    hot_water: HotWaterForecast
    sessions: SessionForecast
    errors: PastErrors
    temperature_c: Floats
    """[step]"""
    scenario_count: int
    """The default number of joint scenarios."""
    notes: list[str]
    """A message for each fallback that was used."""
    fingerprint: str = ""
    """A digest of the inputs and settings behind the default models."""

    def quantiles(self, series: str, model: str | None = None) -> pd.DataFrame:
        """Return a series' quantiles, with a row per step, the look-ahead included, and a column per level."""
        return pd.DataFrame(self._quantile_array(series, model), index=self.starts, columns=LEVELS)

    def scenarios(
        self,
        kind: str = "joint",
        count: int | None = None,
        models: Mapping[str, str] | None = None,
        homes: slice = slice(None),
    ) -> Scenarios:
        """Return equally likely scenarios of the delivery day and its look-ahead.

        `kind` is "joint", "grid" (the nine of Correa-Florez et al. 2018) or "median". `models` chooses a model for any
        series. A slice of `homes` gets exactly its part of the whole portfolio's scenarios, but all EVs' sessions.
        """
        # The grid defaults to the models of that paper.
        marginals = self._metered_marginals({**PAPER, **(models or {})} if kind == "grid" else models)
        home_ids = self.home_ids[homes]
        tank_rows = pd.Index(home_ids, dtype=object).get_indexer(pd.Index(self.tank_home_ids, dtype=object))
        tanks = np.flatnonzero(tank_rows >= 0)

        samples = None  # Without a sample for each scenario, each home gets its mean share.
        if kind == "joint":
            count = count or self.scenario_count
            draw = draw_joint(marginals, self.errors, self.homes, self.starts, count, seed=day_number(self.day))
            paths = draw.paths
            hot_water_kwh = self.hot_water.scenarios(draw.hot_water_ranks, tanks)
            sessions = self.sessions.scenarios(draw.charging_ranks)
            if count > 1:
                samples = draw.home_samples
        elif kind in ("grid", "median"):
            paths = grid_paths(marginals) if kind == "grid" else median_paths(marginals)
            hot_water_kwh = self.hot_water.mean(tanks)
            sessions = self.sessions.typical(len(paths.price))
        else:
            raise ForecastError(f'"{kind}" is no kind of scenarios. Use "joint", "grid" or "median".')

        tank_home_ids = tuple(self.tank_home_ids[tank] for tank in tanks)
        draws = {HOT_WATER: Draws(tank_home_ids, hot_water_kwh, self.hot_water.past_days(tanks))}
        home_load_kwh = self.homes.load.disaggregate(paths.load, samples, homes)
        if len(self.homes.metered_rows) or len(self.homes.estimated_rows):
            draws[HEAT_PUMP] = self._split_off_heat_pumps(home_load_kwh, samples, homes)
        return Scenarios(
            starts=self.starts,
            probability=np.full(len(paths.price), 1 / len(paths.price)),
            price_eur_per_mwh=paths.price,
            home_ids=home_ids,
            home_load_kwh=home_load_kwh,
            home_pv_kwh=self.homes.pv.disaggregate(paths.pv, samples, homes),
            draws=draws,
            temperature_c=self.temperature_c,
            sessions=sessions,
        )

    @single_threaded()
    def price_paths(self, count: int, models: Mapping[str, str] | None = None) -> Floats:
        """Return equally likely prices [path, step]. They are cheap to draw, however many homes there are."""
        quantiles = self._metered_marginals(models).price
        return draw_prices(quantiles, self.errors, self.starts, count, seed=day_number(self.day))

    def marginals(self, models: Mapping[str, str] | None = None) -> Marginals:
        """Return the quantiles behind the scenarios. As in those, load excludes the unmetered heat pumps' estimate.

        A heat pump without a meter of its own is part of its home's metered load. Scenarios list its demand separately.
        """
        metered = self._metered_marginals(models)
        mean_load_kwh = self.homes.load.kwh(self.homes.estimated_rows).mean(axis=1)
        heat_pumps_kwh = (self.homes.estimated_share[:] * mean_load_kwh).sum(axis=0)
        share = ratio(heat_pumps_kwh, self.homes.load.total_kwh.mean(axis=0), otherwise=0.0)[:, None]
        net_load = metered.net_load - share * metered.load[:, [MEDIAN]]
        return replace(metered, load=(1 - share) * metered.load, net_load=net_load)

    def table(self) -> pd.DataFrame:
        """Return the rows of the `forecasts` table, which holds the delivery day without the look-ahead."""
        starts = self.site.starts(self.day, self.day)
        pairs = [(series, model) for series, models in self.forecasts.items() for model in models]
        rows_per_pair = len(starts) * len(LEVELS)
        pair_of_row = np.arange(len(pairs)).repeat(rows_per_pair)
        columns = {
            "start": starts[np.tile(np.arange(rows_per_pair) // len(LEVELS), len(pairs))],
            "series": pd.array([series for series, _ in pairs], dtype="str").take(pair_of_row),
            "model": pd.array([model for _, model in pairs], dtype="str").take(pair_of_row),
            "is_default": np.repeat([self.defaults[series] == model for series, model in pairs], rows_per_pair),
            "quantile": np.tile(LEVELS, len(starts) * len(pairs)),
            "value": np.concatenate([self.forecasts[series][model][: len(starts)].ravel() for series, model in pairs]),
        }
        return pd.DataFrame(columns)

    def to_arrays(self) -> Arrays:
        """Return the stored form. What is not an array goes into the JSON text "about"."""
        about = {
            "defaults": self.defaults,
            "scenario_count": self.scenario_count,
            "notes": self.notes,
            "site": asdict(self.site),
            "day": self.day.isoformat(),
        }
        return flatten(
            {
                "fingerprint": np.array(self.fingerprint, dtype=str),
                "home_ids": np.array(self.home_ids, dtype=str),
                "tank_home_ids": np.array(self.tank_home_ids, dtype=str),
                "about": np.array(json.dumps(about)),
                "starts": self.starts.tz_localize(None).to_numpy(),
                "forecasts": self.forecasts,
                "temperature_c": self.temperature_c,
                "homes": self.homes,
                "hot_water": self.hot_water,
                "sessions": self.sessions,
                "errors": self.errors,
            }
        )

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Outlook":
        """Rebuild an outlook from its stored form."""
        about: dict[str, Any] = json.loads(str(arrays["about"]))
        return cls(
            site=Site(**about["site"]),
            day=date.fromisoformat(about["day"]),
            starts=pd.DatetimeIndex(arrays["starts"], tz="UTC"),
            forecasts={series: under_prefix(f"forecasts.{series}", arrays) for series in about["defaults"]},
            defaults=about["defaults"],
            home_ids=tuple(arrays["home_ids"].tolist()),
            homes=unflatten(HomePaths, under_prefix("homes", arrays)),
            tank_home_ids=tuple(arrays["tank_home_ids"].tolist()),
            hot_water=unflatten(HotWaterForecast, under_prefix("hot_water", arrays)),
            sessions=unflatten(SessionForecast, under_prefix("sessions", arrays)),
            errors=unflatten(PastErrors, under_prefix("errors", arrays)),
            temperature_c=arrays["temperature_c"],
            scenario_count=about["scenario_count"],
            notes=about["notes"],
            fingerprint=str(arrays["fingerprint"]),
        )

    def _quantile_array(self, series: str, model: str | None) -> Floats:
        """Return [step, level]. Where prices were not forecast, as under a fixed tariff, they are zero."""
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

    def _metered_marginals(self, models: Mapping[str, str] | None) -> Marginals:
        """Return the chosen models' quantiles, with load as metered, so including unmetered heat pumps.

        If `models` changes the model of load or PV and names none for net load, net load is derived from those two.
        """
        models = models or {}
        chosen = {**self.defaults, **models}
        load = self._quantile_array(LOAD, chosen.get(LOAD))
        pv = self._quantile_array(PV, chosen.get(PV))
        net_load = self._quantile_array(NET_LOAD, chosen.get(NET_LOAD))
        price = self._quantile_array(PRICE, chosen.get(PRICE))
        if NET_LOAD not in models and any(chosen[series] != self.defaults[series] for series in (LOAD, PV)):
            net_load = net_load_quantiles(load, pv, self.errors.load_pv_correlation())
        return Marginals(load, pv, net_load, price)

    def _split_off_heat_pumps(self, load_kwh: Floats, samples: Ints | None, homes: slice) -> Draws:
        """Return the heat pumps' demand in a slice of homes, and subtract that of unmetered pumps from `load_kwh`.

        `load_kwh` is [home of the slice, scenario, step], and is changed in place. A scenario's demand comes from the
        same past day as its load, or with no `samples` is the mean demand.
        """
        paths = self.homes
        first, end, _ = homes.indices(len(self.home_ids))

        metered = np.flatnonzero((paths.metered_rows >= first) & (paths.metered_rows < end))
        metered_samples_kwh = paths.heat_pump.kwh(metered)
        if samples is None:
            metered_kwh = metered_samples_kwh.mean(axis=1, keepdims=True).repeat(load_kwh.shape[1], 1)
        else:
            metered_kwh = metered_samples_kwh[:, samples]

        estimated = np.flatnonzero((paths.estimated_rows >= first) & (paths.estimated_rows < end))
        estimated_rows = paths.estimated_rows[estimated]
        share = paths.estimated_share[estimated]
        max_kwh = paths.estimated_most_kwh[estimated]
        estimated_samples_kwh = heat_pump_part(paths.load.kwh(estimated_rows), share, max_kwh)
        estimated_kwh = heat_pump_part(load_kwh[estimated_rows - first], share, max_kwh)
        load_kwh[estimated_rows - first] -= estimated_kwh

        day_steps = len(self.site.starts(self.day, self.day))
        return Draws(
            home_ids=tuple(self.home_ids[row] for row in (*paths.metered_rows[metered], *estimated_rows)),
            kwh=np.concatenate([metered_kwh, estimated_kwh]),
            past_kwh=np.concatenate([metered_samples_kwh, estimated_samples_kwh])[..., :day_steps],
        )
