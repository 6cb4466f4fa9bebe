"""The commented workspace that `flexbid init` writes for the user to fill in."""

import json
import shlex
from pathlib import Path

from pydantic import ValidationError

from storage.device_kinds import BUILT_IN_KINDS
from storage.errors import InputError
from storage.settings.site import SiteSettings

# The city in each time zone's name, by the country code that a bidding zone's name starts with.
TIMEZONE_CITIES = {
    "AT": "Vienna", "BE": "Brussels", "CH": "Zurich", "CZ": "Prague", "DE": "Berlin", "DK": "Copenhagen",
    "ES": "Madrid", "FR": "Paris", "HR": "Zagreb", "HU": "Budapest", "IT": "Rome", "NL": "Amsterdam", "NO": "Oslo",
    "PL": "Warsaw", "SE": "Stockholm", "SI": "Ljubljana", "SK": "Bratislava",
    "PT": "Lisbon", "FI": "Helsinki", "EE": "Tallinn", "LV": "Riga", "LT": "Vilnius", "RO": "Bucharest",
    "BG": "Sofia", "GR": "Athens",
}  # fmt: skip
INBOXES = ("meters", "weather", "prices", "imbalance", "sessions")

# Frankfurt, until the user gives a place.
PLACEHOLDER_LATITUDE = 50.1
PLACEHOLDER_LONGITUDE = 8.7

SETTINGS = """\
# The settings of a flexbid workspace. docs/settings.md lists them all; those in comments show their defaults.

[site]
# The middle of the portfolio, for the sun's position and the weather.{place_note}
latitude = {latitude}
longitude = {longitude}
# The homes' clock. Delivery days are the auction's, from midnight Central European time.
timezone = "{timezone}"
# 15, 30 or 60. The auction has traded quarter hours since 2025-10-01, so later days need 15.
step_minutes = 15

[market]
# The bidding zone, such as "NL", "FR" or "DE-LU".
zone = {zone}
# Where no imbalance price is known, missing energy costs this much more than in the auction, and surplus earns less.
# short_premium_eur_per_mwh = 40
# long_discount_eur_per_mwh = 30
# Grid fees and taxes on what each home imports. They decide whether it pays to charge from the grid.
# import_fee_eur_per_kwh = 0

# Fuller bills. A home pays the table that it names in the column `charges` of homes.csv.
# These three are EXAMPLES: their figures are round, and you must check them against your homes' contracts.
# Netherlands: energy tax and the supplier's markup, VAT, and a fee on what is fed in.
# [charges.netherlands]
# import_fee_eur_per_kwh = 0.11
# export_fee_eur_per_kwh = 0.02
# vat = 0.21
#
# Germany: grid fee, levies and tax, with a grid fee that varies by time of day.
# [charges.germany]
# import_fee_eur_per_kwh = 0.15
# vat = 0.19
# [[charges.germany.periods]]
# import_fee_eur_per_kwh = 0.09
# hours = ["00:00-05:00"]
# [[charges.germany.periods]]
# import_fee_eur_per_kwh = 0.20
# hours = ["17:00-20:00"]
#
# Flanders: the capacity tariff on each month's highest quarter hour, here with its VAT.
# [charges.flanders]
# import_fee_eur_per_kwh = 0.10
# vat = 0.06
# peak_eur_per_kw_month = 4.4
# peak_floor_kw = 2.5

# An energy community of the homes that name it in the column `community` of homes.csv. The figures are examples.
# If the members stay with their own suppliers, also set trading = false under [market].
# [communities.village]
# key = "dynamic"
# price_eur_per_kwh = 0.11
# import_fee_eur_per_kwh = 0.03

[services]
# What is not fetched goes in inbox/prices, inbox/weather and inbox/imbalance.
# Energy-Charts needs no key. "entsoe" needs a token in the variable ENTSOE_API_TOKEN.
{prices}prices = "energy-charts"
# Open-Meteo is free for non-commercial use only. Customers put their key in OPEN_METEO_API_KEY.
{weather}weather = "open-meteo"
# imbalance = "entsoe"

[planning]
# strategy = "stochastic"

[operations]
# When `flexbid serve` bids, in Central European time. Gate closure is at 12:00, in Switzerland 11:00.
# run_cron = "0 10 * * *"
# To hear of fallbacks and failures, set webhook_url, or the variable FLEXBID_WEBHOOK_URL.

# How to read the files in inbox/meters that name no home. Repeat it for each home.
# [[files.meters]]
# pattern = "h01*"
# home = "h01"
"""

PORTFOLIO_README = """\
# The portfolio

homes.csv needs a row for each home. The other files take a row for each device, and may stay empty. A device
needs only its capacity and its power. What you leave empty gets a default, and each run says which. For example:

homes.csv

    home_id,import_limit_kw,export_limit_kw,pv_kwp,pv_curtailable
    h01,17,17,5,false
"""
HOMES_HEADING = "home_id,import_limit_kw,export_limit_kw,pv_kwp,pv_curtailable"


def require_no_workspace(root: Path) -> None:
    if root.exists() and not root.is_dir():
        raise InputError(f"{root} is a file. Name a folder for the workspace.")
    for name in ("flexbid.toml", "portfolio", "lake"):
        if (root / name).exists():
            raise InputError(f"{root} already has {name}. Name a new folder. Nothing was changed.")


def write_blank(
    root: Path, zone: str | None, latitude: float | None, longitude: float | None, timezone: str | None
) -> str:
    """Write the workspace, and return the next steps. Prices are fetched only with a zone, and weather with a place."""
    if (latitude is None) != (longitude is None):
        raise InputError("Give both --latitude and --longitude, or neither.")
    located = latitude is not None
    site = _validated_site(
        latitude=latitude if located else PLACEHOLDER_LATITUDE,
        longitude=longitude if located else PLACEHOLDER_LONGITUDE,
        timezone=timezone or _timezone_of(zone),
    )
    settings = SETTINGS.format(
        **site.model_dump(),
        zone=json.dumps(zone or "", ensure_ascii=False),
        place_note="" if located else " Replace these with yours.",
        prices="" if zone else "# ",
        weather="" if located else "# ",
    )
    for folder in ("portfolio", *(f"inbox/{kind}" for kind in INBOXES)):
        (root / folder).mkdir(parents=True, exist_ok=True)
    _write_portfolio(root / "portfolio")
    (root / "flexbid.toml").write_text(settings, encoding="utf-8")
    next_steps = (
        f"Wrote a workspace to {root}. Next, after `cd {shlex.quote(str(root))}`:\n"
        "  1. In flexbid.toml, check the place, and give the homes' charges and their zone, or else a tariff.\n"
        "  2. List your homes and devices in portfolio/. Its README.md has examples.\n"
        "  3. flexbid ingest meters FILE --home ID\n"
        "  4. flexbid backfill FIRST LAST --strategy idle,self-consumption,stochastic,hindsight\n"
        "  5. flexbid report"
    )
    if located:
        next_steps += "\nWeather comes from Open-Meteo, which is free for non-commercial use only."
    return next_steps


def _write_portfolio(folder: Path) -> None:
    (folder / "homes.csv").write_text(HOMES_HEADING + "\n", encoding="utf-8")
    readme = PORTFOLIO_README
    for kind in BUILT_IN_KINDS:
        names = [column.name for column in kind.columns]
        example = dict(kind.example, home_id="h01")
        heading = ",".join(names)
        row = ",".join(str(example.get(name, "")) for name in names)
        (folder / f"{kind.file}.csv").write_text(heading + "\n", encoding="utf-8")
        readme += f"\n{kind.file}.csv: {kind.advice}\n\n    {heading}\n    {row}\n"
    (folder / "README.md").write_text(readme, encoding="utf-8")


def _timezone_of(zone: str | None) -> str:
    city = TIMEZONE_CITIES.get((zone or "DE")[:2].upper())
    if city is None:
        raise InputError(f'The time zone of the bidding zone "{zone}" is not known. Give it with --timezone.')
    return f"Europe/{city}"


def _validated_site(latitude: float | None, longitude: float | None, timezone: str) -> SiteSettings:
    try:
        return SiteSettings.model_validate(
            {"latitude": latitude, "longitude": longitude, "timezone": timezone, "step_minutes": 15}
        )
    except ValidationError as error:
        detail = error.errors()[0]
        raise InputError(f"--{detail['loc'][0]}: {detail['msg'].removeprefix('Value error, ')}.") from None
