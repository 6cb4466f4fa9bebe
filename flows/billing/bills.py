"""Each home's bill for one settled day: its flows at the rates of its retail contract, plus its charges.

Settlement gives what a home cost the portfolio. Its bill is what the customer pays for the same flows.
"""

from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from flows.day.terms import fleet_on, retail_contracts, terms_on
from optimization.arrays import Floats
from optimization.market.rates import HomeRates
from optimization.options import Options
from optimization.sharing import allocate
from storage.errors import InputError
from storage.known import known_at
from storage.tables import isin_ids
from storage.text import listed
from storage.workspace import OpenedWorkspace

DEVICE_COSTS = ("aging_eur", "ev_aging_eur", "unserved_eur", "stock_eur")
"""The items of `home_costs` that the household bears itself. No bill has them."""
BILL_ITEMS = ("import_eur", "export_eur", "received_eur", "given_eur", "charges_eur")
"""The parts of `bill_eur`. What the home earns is negative."""


class ResultTables(NamedTuple):
    """Where one way of running the devices has its results in the lake."""

    strategy: str
    flows: str = "home_flows"
    costs: str = "home_costs"
    sharing: str = "sharing"

    @classmethod
    def own_rule_beside(cls, strategy: str) -> Self:
        """Return the tables of the own rule that was simulated beside a live strategy."""
        return cls(strategy, "own_rule_flows", "own_rule_costs", "own_rule_sharing")


class HomeFlows(NamedTuple):
    """The energy at each home's meter, and the part of it that was shared, as [home, step]."""

    flow_kwh: Floats
    received_kwh: Floats
    given_kwh: Floats
    counterflow_kwh: Floats | float = 0.0
    """What following the frequency within a step adds to both the import and the export that the meter counts."""


@dataclass(frozen=True, eq=False)
class BillingDay:
    """The homes of a settled day, with the rates that they are billed at."""

    workspace: OpenedWorkspace
    """With the settings that the day was settled on, and only its homes."""
    mode: str
    day: date
    starts: pd.DatetimeIndex
    rates: HomeRates
    """By the homes' retail contracts, whether the portfolio trades or not."""
    settled_import_fee: Floats
    """The import fee in `home_costs`, whose VAT is on the portfolio's price of energy."""

    @classmethod
    def load(cls, workspace: OpenedWorkspace, mode: str, day: date, strategy: str) -> Self:
        """Look up the rates of the homes that a strategy has settled on a day."""
        lake = workspace.lake
        settled_ids = lake.read("home_costs", day, day, mode, strategy, ["home_id"])["home_id"]
        portfolio = workspace.portfolio.on(day)
        unknown = settled_ids[~isin_ids(settled_ids, portfolio.homes.home_id)]
        if len(unknown):
            raise _stale_error(
                day, strategy, f"has homes that portfolio/homes.csv lacks on that day: {listed(unknown)}"
            )
        workspace = replace(workspace, portfolio=portfolio.only(settled_ids))

        steps = lake.read("settlements", day, day, mode, strategy, ["start", "price_eur_per_mwh"]).sort_values("start")
        options = Options(learn_premiums=False)
        terms = terms_on(workspace, day, options, cutoff=steps["start"].iloc[0])
        if not np.array_equal(steps["start"], terms.starts):
            raise _stale_error(day, strategy, "has other steps than flexbid.toml gives")

        contracts = retail_contracts(workspace)
        price_eur_per_mwh = steps["price_eur_per_mwh"].to_numpy(float)
        if contracts.needs_market_prices and not terms.trade.needs_market_prices:
            price_eur_per_mwh = _published_prices(workspace, day, terms.starts, terms.step_hours)
        homes = fleet_on(workspace, day, options).homes
        settled_rates = HomeRates.of(homes, terms, terms.starts, price_eur_per_mwh)
        homes = replace(homes, retail=workspace.portfolio.homes.retail.to_numpy(object))
        rates = HomeRates.of(homes, replace(terms, trade=contracts), terms.starts, price_eur_per_mwh)
        return cls(workspace, mode, day, terms.starts, rates, settled_rates.import_fee)

    @property
    def home_ids(self) -> pd.Index:
        return pd.Index(self.workspace.portfolio.homes.home_id)

    def read(self, table: str, strategy: str, columns: list[str] | None = None) -> pd.DataFrame:
        return self.workspace.lake.read(table, self.day, self.day, self.mode, strategy, columns)

    def on_grid(self, rows: pd.DataFrame, id_column: str, ids: pd.Index, name: str) -> Floats:
        """Return one column of a table with a row for each id and step as [id, step]. It is NaN where a row lacks."""
        values = np.full((len(ids), len(self.starts)), np.nan)
        if rows.empty:
            return values
        id_codes, distinct_ids = pd.factorize(rows[id_column])
        row = ids.get_indexer(distinct_ids)[id_codes]
        step = self.starts.get_indexer(pd.DatetimeIndex(rows["start"]))
        is_wanted = (row >= 0) & (step >= 0)
        values[row[is_wanted], step[is_wanted]] = rows[name].to_numpy(float)[is_wanted]
        return values

    def flows(self, tables: ResultTables) -> HomeFlows:
        rows = self.read(tables.flows, tables.strategy)
        flow_kwh = self.on_grid(rows, "home_id", self.home_ids, "flow_kwh")
        lacking = self.home_ids[np.isnan(flow_kwh).any(1)]
        if len(lacking):
            raise _stale_error(self.day, tables.strategy, f"lacks the {tables.flows} of {listed(lacking)}", self.mode)

        counterflow_kwh = np.zeros_like(flow_kwh)
        if "counterflow_kwh" in rows:
            counterflow_kwh = np.nan_to_num(self.on_grid(rows, "home_id", self.home_ids, "counterflow_kwh"))

        received_kwh = np.zeros_like(flow_kwh)
        given_kwh = np.zeros_like(flow_kwh)
        if members := self.rates.members:
            rows = self.read(tables.sharing, tables.strategy)
            if rows.empty:
                _, received_kwh[members.home], given_kwh[members.home] = allocate(members, flow_kwh[members.home])
            else:
                received_kwh = np.nan_to_num(self.on_grid(rows, "home_id", self.home_ids, "received_kwh"))
                given_kwh = np.nan_to_num(self.on_grid(rows, "home_id", self.home_ids, "given_kwh"))
        return HomeFlows(flow_kwh, received_kwh, given_kwh, counterflow_kwh)

    def bills(self, tables: ResultTables, flows: HomeFlows | None = None) -> pd.DataFrame:
        """Return `home_bills` for the results in these tables. Give their `flows` if they have been read already."""
        flows = flows or self.flows(tables)
        costs = self.read(tables.costs, tables.strategy).set_index("home_id").reindex(self.home_ids)
        return home_bills(self.rates, self.settled_import_fee, flows, costs)


def home_bills(rates: HomeRates, settled_import_fee: Floats, flows: HomeFlows, costs: pd.DataFrame) -> pd.DataFrame:
    """Return each home's energy, its bill by item, and its costs. `costs` are its row of `home_costs`.

    `import_kwh` and `export_kwh` are what went to and from the supplier, so they leave out what was shared.
    `unshared_bill_eur` is the bill for the same flows with no community.
    """
    assert rates.retail is not None
    import_rate = rates.retail.import_eur_per_kwh
    export_rate = rates.retail.export_eur_per_kwh
    import_kwh = np.maximum(flows.flow_kwh, 0) + flows.counterflow_kwh - flows.received_kwh
    export_kwh = np.maximum(-flows.flow_kwh, 0) + flows.counterflow_kwh - flows.given_kwh

    community_price = np.zeros((len(costs), 1))
    fees_saved_eur = np.zeros(len(costs))
    if rates.members is not None:
        assert rates.received_fee is not None
        rows = rates.members.home
        community_price[rows, 0] = rates.members.price_eur_per_kwh
        fees_saved_eur[rows] = (flows.received_kwh[rows] * (rates.import_fee[rows] - rates.received_fee)).sum(1)

    # A customer owes VAT on the retail rate. The supplier passes on what that adds to the settled charges.
    retail_vat_eur = (import_kwh * (rates.import_fee - settled_import_fee)).sum(1)
    items = {
        "import_eur": (import_kwh * import_rate).sum(1),
        "export_eur": -(export_kwh * export_rate).sum(1),
        "received_eur": (flows.received_kwh * community_price).sum(1),
        "given_eur": -(flows.given_kwh * community_price).sum(1),
        "charges_eur": costs["fees_eur"].to_numpy() + retail_vat_eur,
    }
    bill_eur = sum(items.values())
    receiving_saved_eur = (flows.received_kwh * (import_rate - community_price)).sum(1) + fees_saved_eur
    giving_earned_eur = (flows.given_kwh * (community_price - export_rate)).sum(1)
    columns = {
        "import_kwh": import_kwh.sum(1),
        "export_kwh": export_kwh.sum(1),
        "received_kwh": flows.received_kwh.sum(1),
        "given_kwh": flows.given_kwh.sum(1),
        **items,
        "bill_eur": bill_eur,
        "unshared_bill_eur": bill_eur + receiving_saved_eur + giving_earned_eur,
        "retail_vat_eur": retail_vat_eur,
        "device_cost_eur": costs[list(DEVICE_COSTS)].sum(axis=1),
        "cost_eur": costs["total_eur"],
        "reserve_income_eur": 0.0 - costs.reindex(columns=["reserve_eur"]).sum(axis=1),
    }
    return pd.DataFrame(columns, costs.index)


def _published_prices(workspace: OpenedWorkspace, day: date, starts: pd.DatetimeIndex, step_hours: float) -> Floats:
    """Return the day-ahead prices of a day that was settled without them, as on a fixed tariff."""
    end = starts[-1] + pd.Timedelta(hours=step_hours)
    prices: Floats = known_at(workspace, None, starts[0], end).prices.to_numpy(float)
    if np.isnan(prices).any():
        raise InputError(
            f"A retail contract follows the day-ahead price, but the prices of {day} are not all in. "
            "Add them with `flexbid ingest prices FILE`."
        )
    return prices


def _stale_error(day: date, strategy: str, cause: str, mode: str = "backfill") -> InputError:
    command = f"resettle {day} {day} --apply" if mode == "live" else f"backfill {day} {day} --strategy {strategy}"
    return InputError(f"The result of {strategy} on {day} is stale: it {cause}. Run `flexbid {command}`.")
