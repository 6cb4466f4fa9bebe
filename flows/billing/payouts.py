"""Divides a home's saving between its customer and the supplier.

    gain   = own-rule bill − bill − wear + payout
    payout = the least, not below zero, that brings the gain to the customer's share of the saving, and to zero

The supplier keeps the rest of the saving, and so bears the rounding.
"""

import numpy as np
import pandas as pd

from flows.billing.bills import BILL_ITEMS, BillingDay
from flows.billing.cents import apportion, to_cents
from storage.settings.tariff import DEFAULT_GAIN_SHARE

_COMPARED = ("bill_eur", "retail_vat_eur", "device_cost_eur", "cost_eur")


def gain_shares(day: BillingDay) -> pd.Series:
    """Return the share of its saving that each home's contract promises."""
    shares = {name: contract.gain_share for name, contract in day.workspace.settings.retail.items()}
    contracts = day.workspace.portfolio.homes.retail.set_axis(day.home_ids)
    return contracts.map(shares | {"": DEFAULT_GAIN_SHARE}).astype(float)


def beside_own_rule(bills: pd.DataFrame, own_rule: pd.DataFrame, gain_share: pd.Series) -> pd.DataFrame:
    """Return a day's bills with those of the own rule, and `promised_eur`: the customer's share of the saving.

    All columns can be summed over days, also if a home changes its contract.
    """
    compared = bills.join(own_rule[list(_COMPARED)].add_prefix("own_rule_"))
    return compared.assign(promised_eur=gain_share * (own_rule["cost_eur"] - bills["cost_eur"]))


def gain_before_payout_eur(totals: pd.DataFrame) -> pd.Series:
    """Return what each customer gains over the own rule on the contract alone. `totals` sums `beside_own_rule`."""
    wear_eur = totals["device_cost_eur"] - totals["own_rule_device_cost_eur"]
    return totals["own_rule_bill_eur"] - totals["bill_eur"] - wear_eur


def unrounded_payout_eur(totals: pd.DataFrame) -> pd.Series:
    return _payout(totals["promised_eur"], gain_before_payout_eur(totals))


def amounts_in_cents(totals: pd.DataFrame) -> pd.DataFrame:
    """Return each home's amounts for a period. The columns have their final names, but hold whole cents.

    Every column that is rounded adds up to its rounded sum, and the others follow from those exactly.
    """

    def rounded(name: str) -> np.ndarray:
        return apportion(totals[name])

    def own_rule_excess(name: str) -> np.ndarray:
        """Round the difference itself, so that it is zero for a home in which steering changed nothing."""
        own_rule = totals[f"own_rule_{name}"]
        return apportion(own_rule - totals[name], to_cents(own_rule.sum()) - to_cents(totals[name].sum()))

    bill = rounded("bill_eur")
    bill_saved = own_rule_excess("bill_eur")
    wear = -own_rule_excess("device_cost_eur")
    saving = own_rule_excess("cost_eur")
    payout = _payout(to_cents(totals["promised_eur"]), bill_saved - wear)
    gain = bill_saved - wear + payout

    cost = rounded("cost_eur")
    device_cost = rounded("device_cost_eur")
    retail_vat = rounded("retail_vat_eur")
    items = apportion(totals[list(BILL_ITEMS)], bill)
    amounts = {
        "bill_eur": bill,
        "own_rule_bill_eur": bill + bill_saved,
        "wear_eur": wear,
        "payout_eur": payout,
        "gain_eur": gain,
        **dict(zip(BILL_ITEMS, items.T, strict=True)),
        "saving_eur": saving,
        "supplier_gain_eur": saving - gain + own_rule_excess("retail_vat_eur"),
        "margin_eur": bill - payout - retail_vat - (cost - device_cost),
        "cost_eur": cost,
        "device_cost_eur": device_cost,
        "retail_vat_eur": retail_vat,
    }
    return pd.DataFrame(amounts, totals.index)


def _payout(promised: np.ndarray | pd.Series, gain_before: np.ndarray | pd.Series) -> np.ndarray | pd.Series:
    return np.maximum(np.maximum(promised, 0) - gain_before, 0)
