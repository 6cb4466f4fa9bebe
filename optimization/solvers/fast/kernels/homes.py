"""The local price of a home whose limits can bind or that pays a fee.

A home's state is a line for each step: its flow would be `intercept − slope × price` if it curtailed nothing.
"""

from optimization.compiled import subroutine
from optimization.solvers.fast.kernels.lanes import Rows, Vector, clip, greater, if_less, lesser, rows, single
from optimization.solvers.fast.kernels.tables import HOME_ROWS, TERM_ROWS, Home, Tables, Term

LEAST_SLOPE = 0.05
"""In kWh for 1 EUR/kWh. It keeps the line defined where a home has nothing plugged in."""
RAMP_EUR_PER_KWH = 0.01


@subroutine
def line_rows(tables: Tables, group: int, scenario: int) -> int:
    """Where a group of homes begins in an array with one row for each of its steps."""
    return (scenario * tables.homes.shape[0] + group) * tables.terms.shape[1]


@subroutine
def connection(tables: Tables, group: int, scenario: int, step: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Load less PV, the PV that may be curtailed, and the least and the most flow."""
    home, own = rows(tables.homes) + group * HOME_ROWS, rows(tables.own) + 2 * line_rows(tables, group, scenario)
    terms = rows(tables.terms) + (group * tables.terms.shape[1] + step) * TERM_ROWS
    net, pv = own[2 * step], greater(own[2 * step + 1], 0.0) * home[Home.CURTAILABLE]
    return net, pv, lesser(-terms[Term.EXPORT], net), greater(terms[Term.IMPORT], net)


@subroutine
def fees(tables: Tables, group: int, scenario: int, step: int) -> tuple[Vector, Vector]:
    """On a kWh imported, and on one exported."""
    terms = rows(tables.terms) + (group * tables.terms.shape[1] + step) * TERM_ROWS
    return terms[Term.IMPORT_FEE], terms[Term.EXPORT_FEE]


@subroutine
def spill(
    on_import: Vector, on_export: Vector, price: Vector, pool_fee: float, least: Vector, most: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """What a home curtails at this price, how fast that falls with the price, and what it leaves to the two pools.

    The market takes from the pools just what it needs: first what is free, then what pays `pool_fee`. A home with
    other fees curtails by itself, along a short ramp around the price at which that begins to pay.
    """
    unpaid = clip(single(0.0), least, most)
    apart = on_export * on_export + lesser(on_import, 0.0) * on_import
    free = if_less(apart, 1e-14, unpaid - least, 0.0)
    paid = if_less(apart + (on_import - pool_fee) * (on_import - pool_fee), 1e-14, most - unpaid, 0.0)
    exported, imported = unpaid - least - free, most - unpaid - paid
    first = clip((on_export - price) * (1 / RAMP_EUR_PER_KWH) + 0.5, 0.0, 1.0)
    second = clip((-on_import - price) * (1 / RAMP_EUR_PER_KWH) + 0.5, 0.0, 1.0)
    moving = if_less(0.0, first * (1.0 - first), exported, 0.0) + if_less(0.0, second * (1.0 - second), imported, 0.0)
    return exported * first + imported * second, moving * (1 / RAMP_EUR_PER_KWH), free, paid


@subroutine
def _settle(wanted: Vector, import_kwh: Vector, export_kwh: Vector, low: Vector, high: Vector) -> Vector:
    """The flow that is left of `wanted` once the fees and the limits have pushed back."""
    return clip(wanted - clip(wanted, -export_kwh, import_kwh), low, high)


@subroutine
def _flows(
    tables: Tables, group: int, scenario: int, step: int, line: Rows, price: Vector
) -> tuple[Vector, Vector, Vector]:
    """The flow that the stores want at the portfolio's price, and what is left of it with none and all PV curtailed."""
    (_, pv, low, high), slope = connection(tables, group, scenario, step), line[2 * step + 1]
    on_import, on_export = fees(tables, group, scenario, step)
    wanted, import_kwh, export_kwh = line[2 * step] - slope * price, on_import * slope, on_export * slope
    least = _settle(wanted, import_kwh, export_kwh, low, high)
    return wanted, least, _settle(wanted + pv, import_kwh, export_kwh, low, high)


@subroutine
def local_prices(tables: Tables, group: int, scenario: int, line: Rows, price: Rows, local: Rows) -> None:
    for t in range(tables.terms.shape[1]):
        wanted, least, most = _flows(tables, group, scenario, t, line, price[t])
        pv, per_slope = connection(tables, group, scenario, t)[1], 1.0 / line[2 * t + 1]
        uncurtailed, curtailed = price[t] + (wanted - least) * per_slope, price[t] + (wanted + pv - most) * per_slope
        local[t] = greater(uncurtailed, 0.0) + lesser(curtailed, 0.0)


@subroutine
def draw_lines(tables: Tables, group: int, scenario: int, line: Rows, local: Rows, demand: Rows) -> None:
    """From the stores' `demand` [step, energy or slope] at the local prices."""
    for t in range(tables.terms.shape[1]):
        net, slope = connection(tables, group, scenario, t)[0], demand[2 * t + 1] + LEAST_SLOPE
        line[2 * t], line[2 * t + 1] = net + demand[2 * t] + slope * local[t], slope


@subroutine
def report(tables: Tables, group: int, scenario: int, line: Rows, price: Rows, damping: float, sums: Rows) -> None:
    """Add what the market sees of these homes to `sums`: [step, demand or slope], then [step, free or paid spill]."""
    for t in range(tables.terms.shape[1]):
        (net, _, low, high), slope = connection(tables, group, scenario, t), line[2 * t + 1]
        on_import, on_export = fees(tables, group, scenario, t)
        _, least, most = _flows(tables, group, scenario, t, line, price[t])
        curtailed, falling, free, paid = spill(
            on_import, on_export, price[t], tables.pool_fee[scenario, t], least, most
        )
        flow = if_less(price[t], 0.0, most, least)
        room = (flow - low) * (high - flow) * if_less(0.0, on_import + on_export, flow * flow, 1.0)
        sums[2 * t] += least + curtailed - net
        sums[2 * t + 1] += if_less(0.0, room, slope, damping * slope) + falling
        pools = sums + 2 * (tables.terms.shape[1] + t)
        pools[0] += free
        pools[1] += paid
