"""Writes a whole workspace of synthetic data."""

from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from flows.examples.catalog import MARKER
from flows.examples.synthetic.clock import make_clock
from flows.examples.synthetic.heat_pumps import heat_pump_kw, make_heat_pumps
from flows.examples.synthetic.market import make_imbalance, make_prices
from flows.examples.synthetic.meters import DrawKw, meter_batches
from flows.examples.synthetic.portfolio import make_portfolio
from flows.examples.synthetic.sessions import make_sessions
from flows.examples.synthetic.weather import Weather, make_weather, weather_forecasts

LATITUDE, LONGITUDE, TIMEZONE = 52.1, 5.1, "Europe/Amsterdam"
QUARTER_HOURS_FROM = date(2025, 10, 1)
LOOK_AHEAD_DAYS = 2

SETTINGS = """\
# A synthetic workspace: flexbid generated its homes, weather and prices from seed {seed}.

[site]
latitude = {latitude}
longitude = {longitude}
timezone = "{timezone}"
step_minutes = {step_minutes}

[market]
zone = "NL"
short_premium_eur_per_mwh = 25
long_discount_eur_per_mwh = 20
"""
HOURLY_MARKET = "quarter_hour_products_from = 2100-01-01  # this synthetic market trades whole hours\n"
CHARGES = """
# What the homes pay on their own meters. The figures are invented. portfolio/homes.csv says who pays which.
[charges.flat]
import_fee_eur_per_kwh = 0.11
vat = 0.21

[charges.timed]
import_fee_eur_per_kwh = 0.12
export_fee_eur_per_kwh = 0.01
vat = 0.21

[[charges.timed.periods]]
import_fee_eur_per_kwh = 0.07
hours = ["00:00-06:00"]
"""


def write_workspace(
    root: Path,
    *,
    homes: int = 12,
    step_minutes: int = 60,
    first_day: date = date(2025, 3, 1),
    days: int = 70,
    seed: int = 0,
    charges: bool = False,
    heat_pump_share: float = 0.0,
) -> Path:
    """Settings, a portfolio and an inbox with `days` days of every input, and weather forecasts for two more.

    Nothing is ingested. The same arguments give the same data. With `charges`, homes pay fees and VAT, a third of them
    by the time of day. Neither they nor heat pumps change the rest of the data.
    """
    root = Path(root)
    portfolio_rng, weather_rng, market_rng, meter_rng, session_rng, pump_rng = np.random.default_rng(seed).spawn(6)
    clock = make_clock(first_day, days, step_minutes, TIMEZONE)
    longer = make_clock(first_day, days + LOOK_AHEAD_DAYS, step_minutes, TIMEZONE)
    last_day = first_day + timedelta(days - 1)

    settings = SETTINGS.format(
        seed=seed, latitude=LATITUDE, longitude=LONGITUDE, timezone=TIMEZONE, step_minutes=step_minutes
    )
    hourly_market = step_minutes > 15 and last_day + timedelta(LOOK_AHEAD_DAYS) >= QUARTER_HOURS_FROM
    portfolio, draws = make_portfolio(portfolio_rng, homes), dict[str, DrawKw]()
    if heat_pump_share:
        home_ids = portfolio["homes"]["home_id"]
        portfolio["heat_pumps"] = pumps = make_heat_pumps(pump_rng, home_ids, heat_pump_share)
        draws["heat_pump_kwh"] = partial(heat_pump_kw, pumps, home_ids, clock.hours)
    if charges:
        portfolio["homes"]["charges"] = np.where(np.arange(homes) % 3 == 2, "timed", "flat")
    description = f"{homes} homes, {first_day} to {last_day}, seed {seed}"
    start_workspace(root, description, settings + HOURLY_MARKET * hourly_market + CHARGES * charges, portfolio)

    weather = make_weather(weather_rng, longer, LATITUDE, LONGITUDE)
    write_table(root / "inbox/weather/synthetic.parquet", weather_forecasts(weather_rng, longer, weather))
    weather = Weather(**{name: series[: len(clock)] for name, series in vars(weather).items()})

    quarter_hours = (clock.day >= (QUARTER_HOURS_FROM - first_day).days) & (step_minutes == 15)
    prices = make_prices(market_rng, clock, weather, np.where(quarter_hours, 15, 60))
    write_table(root / "inbox/prices/synthetic.parquet", prices)
    write_table(root / "inbox/imbalance/synthetic.parquet", make_imbalance(market_rng, clock, prices))

    sessions = make_sessions(session_rng, portfolio["evs"], first_day, days, TIMEZONE)
    write_table(root / "inbox/sessions/synthetic.parquet", sessions)
    for batch in meter_batches(meter_rng, clock, weather, portfolio, draws):
        day = batch["start"].iloc[0].tz_convert(TIMEZONE).date()
        write_table(root / f"inbox/meters/synthetic-{day}.parquet", batch)
    return root


def start_workspace(root: Path, description: str, settings: str, portfolio: dict[str, pd.DataFrame]) -> None:
    """With the note by which the report and the artifacts know to say that their figures are synthetic."""
    for name, table in portfolio.items():
        write_table(root / "portfolio" / f"{name}.csv", table)
    note = f"This workspace holds synthetic data ({description}).\nIts results say nothing about real savings.\n"
    (root / MARKER).write_text(note, encoding="utf-8")
    (root / "flexbid.toml").write_text(settings, encoding="utf-8")


def write_table(path: Path, table: pd.DataFrame) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".csv":
        table.to_csv(path, index=False)
    else:
        table.to_parquet(path, index=False)
