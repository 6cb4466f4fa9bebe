"""Tells prices in ct/kWh or EUR/kWh from prices in EUR/MWh, which only their size gives away."""

import pandas as pd

from storage.errors import InputError
from storage.known import known_at
from storage.workspace import OpenedWorkspace

_EUR_PER_KWH_BELOW = 1.5
_CT_PER_KWH_MEDIAN_BELOW = 15.0


def check_price_unit(workspace: OpenedWorkspace, source: str, rows: pd.DataFrame) -> list[str]:
    """Refuse prices that are very likely in another unit, and warn of those that may be.

    Real prices can stay near zero for a windy day or two, so a short file is judged against the stored prices.
    """
    rows = rows.dropna(subset="price_eur_per_mwh")
    prices, hours = rows.price_eur_per_mwh, (rows.end - rows.start).sum() / pd.Timedelta(hours=1)
    size = prices.abs()
    if hours < 12 or prices.nunique() < 3:
        return []
    if size.max() < _EUR_PER_KWH_BELOW:
        raise _refusal(source, f"is never above {size.max():g}", "EUR/kWh")

    first, end = rows.start.min() - pd.Timedelta(days=28), rows.end.max()
    stored = known_at(workspace, None, first, end).prices
    ratio = (prices / stored.reindex(rows.start).to_numpy()).dropna()
    if len(ratio) >= 12 and ratio.between(0.09, 0.11).mean() > 0.5:
        raise _refusal(source, "is a tenth of the prices stored for the same times", "ct/kWh")
    usual = stored.median()
    if size.median() >= _CT_PER_KWH_MEDIAN_BELOW or usual < 2 * _CT_PER_KWH_MEDIAN_BELOW:
        return []
    # A glut takes real prices down to zero. A whole day that hovers about a tenth of the usual is a wrong unit.
    if hours >= 7 * 24 or (prices.min() > 0.03 * usual and prices.max() < 0.3 * usual):
        raise _refusal(source, f"has a median of {prices.median():g}", "ct/kWh")
    return [f"{source}: price_eur_per_mwh has a median of only {prices.median():g}. If it is in ct/kWh, give --unit."]


def _refusal(source: str, evidence: str, unit: str) -> InputError:
    return InputError(
        f"{source}: price_eur_per_mwh {evidence}, which looks like {unit}. Give --unit {unit} to convert it, or "
        "--unit EUR/MWh if the prices are right. Prices in another currency must be converted first."
    )
