"""All that was forecast for one day, from which any strategy takes the scenarios or quantiles it needs."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Floats, nested, part
from forecasting.devices.hot_water import HotWater
from forecasting.devices.sessions import Sessions
from forecasting.errors import ForecastError
from forecasting.names import HOT_WATER, LOAD, NET_LOAD, PAPER, PRICE, PV
from forecasting.quantiles import LEVELS, difference
from forecasting.scenarios import paths
from forecasting.scenarios.copula import Errors
from forecasting.scenarios.types import Draws, Scenarios
from forecasting.site import Site, day_number

FORMAT = 1
"""Raise it with any change to what an outlook holds, so that stored ones are made again."""
FORMER_NAMES = {"course": "sample"}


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
    load_share: Floats
    """[home, step], as is `pv_share`."""
    pv_share: Floats
    diversity: dict[str, Floats]
    """By series, [step, level]: the sum of the homes' own quantiles less the portfolio's."""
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
        self, kind: str = "joint", count: int | None = None, models: Mapping[str, str] | None = None
    ) -> Scenarios:
        """`kind` is "joint", "grid" (the study's nine) or "median". `models` chooses a model for any series."""
        marginals = self.marginals({**PAPER, **(models or {})} if kind == "grid" else models)
        if kind == "joint":
            made, hot_water_ranks, charging_ranks = paths.joint(
                marginals, self.errors, self.starts, count or self.scenario_count, seed=day_number(self.day)
            )
            hot_water, sessions = self.hot_water.scenarios(hot_water_ranks), self.sessions.scenarios(charging_ranks)
        elif kind in ("grid", "median"):
            made = paths.grid(marginals) if kind == "grid" else paths.median(marginals)
            hot_water, sessions = self.hot_water.mean(), self.sessions.typical(len(made[0]))
        else:
            raise ForecastError(f'"{kind}" is no kind of scenarios. Use "joint", "grid" or "median".')
        load, pv, price = made
        return Scenarios(
            starts=self.starts,
            probability=np.full(len(price), 1 / len(price)),
            price_eur_per_mwh=price,
            home_ids=self.home_ids,
            home_load_kwh=np.multiply(self.load_share[:, None], load, dtype=np.float32),
            home_pv_kwh=np.multiply(self.pv_share[:, None], pv, dtype=np.float32),
            draws={HOT_WATER: Draws(self.tank_home_ids, hot_water.astype(float), self.hot_water.past_days())},
            temperature_c=self.temperature_c,
            sessions=sessions,
        )

    def marginals(self, models: Mapping[str, str] | None = None) -> paths.Marginals:
        """The quantiles of a choice of models. Unless it is chosen too, net load follows from load and PV."""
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
        arrays = {
            "about": np.array(json.dumps(about)),
            "fingerprint": np.array(self.fingerprint),
            "starts": self.starts.tz_localize(None).to_numpy(),
            "home_ids": np.array(self.home_ids, dtype=str),
            "tank_home_ids": np.array(self.tank_home_ids, dtype=str),
            "load_share": self.load_share,
            "pv_share": self.pv_share,
            "temperature_c": self.temperature_c,
        }
        for name in ("hot_water", "sessions", "errors"):
            record = getattr(self, name)
            arrays |= nested(name, {field.name: getattr(record, field.name) for field in fields(record)})
        arrays |= nested("diversity", self.diversity)
        for series, models in self.forecasts.items():
            arrays |= nested(f"forecasts.{series}", models)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Outlook":
        about: dict[str, Any] = json.loads(str(arrays["about"]))
        return cls(
            site=Site(**about.pop("site")),
            day=date.fromisoformat(about.pop("day")),
            starts=pd.DatetimeIndex(arrays["starts"], tz="UTC"),
            forecasts={series: part(f"forecasts.{series}", arrays) for series in about["defaults"]},
            home_ids=tuple(arrays["home_ids"].tolist()),
            load_share=arrays["load_share"],
            pv_share=arrays["pv_share"],
            diversity=part("diversity", arrays),
            tank_home_ids=tuple(arrays["tank_home_ids"].tolist()),
            hot_water=HotWater(**part("hot_water", arrays)),
            sessions=Sessions(
                **{FORMER_NAMES.get(name, name): each for name, each in part("sessions", arrays).items()}
            ),
            errors=Errors(**part("errors", arrays)),
            temperature_c=arrays.get("temperature_c", np.full(len(arrays["starts"]), np.nan)),
            fingerprint=str(arrays["fingerprint"]),
            **about,
        )
