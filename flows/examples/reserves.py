"""The example `reserves`: homes whose batteries sell FCR and aFRR, on synthetic prices, frequency and calls."""

import shlex
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from flows.examples.synthetic.series import Floats
from flows.examples.synthetic.workspace import write_table, write_workspace
from storage.markets import reserve_blocks

HOMES = 25
FIRST_DAY = date(2025, 3, 1)
DAYS = 75

USUAL_PRICE_EUR_PER_MW_H = {
    "fcr": (8.0, 9.0, 14.0, 20.0, 14.0, 8.0),
    "afrr_up": (4.0, 7.0, 9.0, 5.0, 16.0, 9.0),
    "afrr_down": (6.0, 5.0, 11.0, 25.0, 6.0, 3.0),
}
"""By block. The figures are invented, and of the size that German auctions had in 2024."""
FREQUENCY_SECONDS = 10
FREQUENCY_DEVIATION_HZ = 0.02
FREQUENCY_MEMORY_SECONDS = 240
CALLED_SHARE_OF_QUARTER_HOURS = 0.15
CALL_PRICE_EUR_PER_MWH = {"afrr_up": 160.0, "afrr_down": 10.0}

SETTINGS = """
# The capacity prices, the frequency and the calls in the inbox are synthetic too.
[reserves]
# The share of the capacity pay that the prequalified provider keeps.
provider_share = 0.2

[strategies.fcr]
reserves = ["fcr"]

[strategies.all-reserves]
reserves = ["fcr", "afrr_up", "afrr_down"]
"""


def write_reserves_example(root: Path) -> str:
    """Write the example, and return what to try next."""
    write_workspace(root, homes=HOMES, first_day=FIRST_DAY, days=DAYS)
    write_reserve_inputs(root, FIRST_DAY, DAYS)
    with (root / "flexbid.toml").open("a", encoding="utf-8") as settings:
        settings.write(SETTINGS)
    return (
        f"Wrote {HOMES} synthetic homes with synthetic reserve markets to {root}. Try:\n"
        f"  flexbid -w {shlex.quote(str(root))} backfill 2025-05-05 2025-05-11"
        " --strategy self-consumption,stochastic,fcr,all-reserves"
    )


def write_reserve_inputs(root: Path, first_day: date, days: int, seed: int = 0) -> None:
    """Add synthetic capacity prices, frequency and aFRR calls for these days to a workspace's inbox."""
    price_rng, frequency_rng, call_rng = np.random.default_rng(seed).spawn(3)
    blocks = [block for number in range(days) for block in reserve_blocks(first_day + timedelta(number))]
    first = blocks[0][0]
    end = blocks[-1][1]
    write_table(root / "inbox/reserve_prices/synthetic.parquet", _capacity_prices(price_rng, blocks))
    write_table(root / "inbox/frequency/synthetic.parquet", _frequency(frequency_rng, first, end))
    write_table(root / "inbox/reserve_calls/synthetic.parquet", _calls(call_rng, first, end))


def _capacity_prices(rng: np.random.Generator, blocks: list[tuple[pd.Timestamp, pd.Timestamp]]) -> pd.DataFrame:
    """Return prices that follow each product's usual shape, at a level that drifts from day to day."""
    times = pd.DataFrame(blocks, columns=["start", "end"])
    tables = []
    for product, usual in USUAL_PRICE_EUR_PER_MW_H.items():
        days = len(blocks) // len(usual)
        level = 0.3 * _persistent_noise(rng, days, persistence=0.8)
        price = (np.array(usual) * np.exp(level[:, None] + rng.normal(0, 0.15, (days, len(usual))))).ravel().round(2)
        mean_price = np.nan if product == "fcr" else (0.7 * price).round(2)
        tables.append(times.assign(product=product, price_eur_per_mw_h=price, mean_price_eur_per_mw_h=mean_price))
    return pd.concat(tables, ignore_index=True)


def _frequency(rng: np.random.Generator, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    starts = pd.date_range(first, end, freq=f"{FREQUENCY_SECONDS}s", inclusive="left")
    noise = _persistent_noise(rng, len(starts), persistence=np.exp(-FREQUENCY_SECONDS / FREQUENCY_MEMORY_SECONDS))
    return pd.DataFrame({"start": starts, "frequency_hz": (50 + FREQUENCY_DEVIATION_HZ * noise).round(3)})


def _calls(rng: np.random.Generator, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """Return a row for each direction and quarter hour. At most one direction is called at a time."""
    starts = pd.date_range(first, end, freq="15min", inclusive="left")
    times = pd.DataFrame({"start": starts, "end": starts + pd.Timedelta(minutes=15)})
    share = rng.uniform(0.05, 0.6, len(starts)).round(3) * (rng.random(len(starts)) < CALLED_SHARE_OF_QUARTER_HOURS)
    called = rng.choice(list(CALL_PRICE_EUR_PER_MWH), len(starts))
    tables = [
        times.assign(product=product, share=share * (called == product), price_eur_per_mwh=price)
        for product, price in CALL_PRICE_EUR_PER_MWH.items()
    ]
    return pd.concat(tables, ignore_index=True)


def _persistent_noise(rng: np.random.Generator, count: int, persistence: float) -> Floats:
    """Return a first-order autoregressive series with a standard deviation of 1."""
    return np.asarray(lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], rng.standard_normal(count)))
