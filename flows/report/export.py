"""`flexbid export`: the current rows of a table, as CSV."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

from flows.day.parameters import stored_names
from flows.report.formatting import to_csv
from storage.errors import InputError
from storage.export import EXPORTS, export_input
from storage.workspace import OpenedWorkspace, open_workspace

# The headings to print for a table that has no rows yet.
RESULT_COLUMNS = {
    "forecasts": "start,series,model,is_default,quantile,value",
    "bids": "start,end,price_eur_per_mwh,volume_kwh",
    "blocks": "group,block,limit_eur_per_mwh,start,end,volume_kwh",
    "intraday_bids": "start,end,price_eur_per_mwh,volume_kwh,auction",
    "bid_revisions": "start,end,price_eur_per_mwh,volume_kwh,revision,made_at,late,cause,rehearsal,fallback,version",
    "bid_exports": "revision,exported_at,format,auction,before_gate,rehearsal",
    "positions": "start,auction,volume_kwh,price_eur_per_mwh,cost_eur,position_kwh,confirmed",
    "plans": "start,reason",
    "setpoints": "start,device_id,energy_kwh,level_kwh",
    "deliveries": "start,device_id,energy_kwh,level_kwh,unserved_kwh",
    "settlements": "start,position_kwh,intraday_kwh,metered_kwh,curtailed_kwh,price_eur_per_mwh,"
    "short_price_eur_per_mwh,long_price_eur_per_mwh,day_ahead_eur,intraday_eur,imbalance_eur",
    "evaluations": "day_ahead_eur,intraday_eur,imbalance_eur,aging_eur,ev_aging_eur,unserved_eur,stock_eur,other_eur,"
    "total_eur",
    "decisions": "solver,rounds,expected_cost_eur,lower_bound_eur,gap,vss_eur,fallback,notes",
    "controls": "start,end,home_id,device_id,sent_kwh,heard_kwh,fault",
    "reserve_bids": "start,end,product,volume_kw,price_eur_per_mw_h",
    "reserve_bid_revisions": "start,end,product,volume_kw,price_eur_per_mw_h,revision,made_at",
    "reserve_decisions": "market,solver,rounds,expected_cost_eur,lower_bound_eur,gap,notes",
    "reserve_holdings": "start,device_id,held_kw,reserve_eur,product",
    "reserve_settlements": "start,product,awarded_kw,held_kw,price_eur_per_mw_h,called_kwh,penalty_eur,reserve_eur",
    "reserve_log": "start,end,product,awarded_kw,held_kw,batteries,base_kw,power_kw,dischargeable_kwh,chargeable_kwh",
    "home_flows": "start,home_id,flow_kwh,curtailed_kwh",
    "sharing": "start,home_id,received_kwh,given_kwh",
    "home_costs": "home_id,energy_eur,balancing_eur,aging_eur,ev_aging_eur,unserved_eur,stock_eur,fees_eur,total_eur",
}
RESULT_COLUMNS |= {
    "own_rule_flows": RESULT_COLUMNS["home_flows"],
    "own_rule_costs": RESULT_COLUMNS["home_costs"],
    "own_rule_sharing": RESULT_COLUMNS["sharing"],
}
TABLES_WITHOUT_STRATEGY = ("forecasts", "controls", "reserve_log")


def export_csv(
    root: Path, table: str, day: date | None, strategy: str | None, mode: str | None, file_format: str
) -> Iterator[str]:
    """Yield a table as CSV. A result comes a day at a time, so that a large one need not fit in memory."""
    workspace = open_workspace(root)
    require_table(workspace, table, "desk")
    if file_format != "csv":
        raise InputError(f"--format {file_format} is for `flexbid export desk` only.")
    if table in EXPORTS:
        yield to_csv(export_input(workspace, table, day))
    else:
        yield from _result_csv(workspace, table, day, strategy, mode)


def require_table(workspace: OpenedWorkspace, table: str, *extra_names: str) -> None:
    """Refuse a name that is neither a result, an input, nor one of `extra_names`."""
    known = dict.fromkeys([*RESULT_COLUMNS, *workspace.lake.tables(), *EXPORTS, *extra_names])
    if table not in known:
        raise InputError(f'"{table}" is not a table. Use one of: {", ".join(known)}.')


def empty_table_columns(table: str) -> list[str]:
    """Return the columns to show for a result table that has no rows yet."""
    columns = [*RESULT_COLUMNS[table].split(","), "delivery_day", "mode"]
    return columns if table in TABLES_WITHOUT_STRATEGY else [*columns, "strategy"]


def _result_csv(
    workspace: OpenedWorkspace, table: str, day: date | None, strategy: str | None, mode: str | None
) -> Iterator[str]:
    lake = workspace.lake
    names = stored_names(workspace, table, strategy)
    if table not in lake.tables():
        yield ",".join(empty_table_columns(table)) + "\n"
        return
    # No day has this date, so the read gives the table's columns and no rows.
    header = to_csv(lake.read(table, date.max, date.max))
    yield header
    days = [day] if day else lake.days(table, mode)
    for delivery_day in days:
        rows = lake.read(table, delivery_day, delivery_day, mode)
        if names and "strategy" in rows:
            rows = rows[rows["strategy"].isin(names)]
        yield to_csv(rows).removeprefix(header)
