"""`flexbid export`: the current rows of a table, as text."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

from flows.day.parameters import stored_names
from flows.report.spreadsheet import to_csv
from storage.errors import InputError
from storage.export import EXPORTS, export_input
from storage.workspace import OpenedWorkspace, open_workspace

# The headings to print for a table that has no rows yet.
RESULTS = {
    "forecasts": "start,series,model,is_default,quantile,value",
    "bids": "start,end,price_eur_per_mwh,volume_kwh",
    "blocks": "group,block,limit_eur_per_mwh,start,end,volume_kwh",
    "intraday_bids": "start,end,price_eur_per_mwh,volume_kwh,auction",
    "bid_revisions": "start,end,price_eur_per_mwh,volume_kwh,revision,made_at,cause,rehearsal,fallback,version",
    "bid_exports": "revision,exported_at,format",
    "positions": "start,auction,volume_kwh,price_eur_per_mwh,cost_eur,position_kwh,confirmed",
    "plans": "start,reason",
    "setpoints": "start,device_id,energy_kwh,level_kwh",
    "deliveries": "start,device_id,energy_kwh,level_kwh,unserved_kwh",
    "settlements": "start,position_kwh,intraday_kwh,metered_kwh,curtailed_kwh,price_eur_per_mwh,"
    "short_price_eur_per_mwh,long_price_eur_per_mwh",
    "evaluations": "day_ahead_eur,intraday_eur,imbalance_eur,aging_eur,ev_aging_eur,unserved_eur,stock_eur,other_eur,"
    "total_eur",
    "decisions": "solver,rounds,expected_cost_eur,lower_bound_eur,gap,vss_eur,fallback,notes",
    "controls": "start,end,home_id,device_id,sent_kwh,heard_kwh,fault",
    "home_flows": "start,home_id,flow_kwh,curtailed_kwh",
    "home_costs": "home_id,energy_eur,balancing_eur,aging_eur,ev_aging_eur,unserved_eur,stock_eur,fees_eur,total_eur",
}


def export_text(
    workspace: Path, table: str, day: date | None, strategy: str | None, mode: str | None, form: str
) -> Iterator[str]:
    """In pieces of a day each, so that a large table need not fit in memory."""
    site = open_workspace(workspace)
    require_table(site, table, "desk")
    if form != "csv":
        raise InputError(f"--format {form} is for `flexbid export desk` only.")
    elif table in EXPORTS:
        yield to_csv(export_input(site, table, day))
    else:
        yield from _results(site, table, day, strategy, mode)


def require_table(site: OpenedWorkspace, table: str, *others: str) -> None:
    known = dict.fromkeys([*RESULTS, *site.lake.tables(), *EXPORTS, *others])
    if table not in known:
        raise InputError(f'"{table}" is not a table. Use one of: {", ".join(known)}.')


def _results(
    site: OpenedWorkspace, table: str, day: date | None, strategy: str | None, mode: str | None
) -> Iterator[str]:
    lake, names = site.lake, stored_names(site, table, strategy)
    if table not in lake.tables():
        yield f"{RESULTS[table]},delivery_day,mode{',strategy' * (table not in ('forecasts', 'controls'))}\n"
        return
    header = to_csv(lake.read(table, date.max, date.max))
    yield header
    for each in [day] if day else lake.days(table, mode):
        rows = lake.read(table, each, each, mode)
        if names and "strategy" in rows:
            rows = rows[rows["strategy"].isin(names)]
        yield to_csv(rows).removeprefix(header)
