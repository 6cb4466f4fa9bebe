"""The local price of a home whose limits can bind or that pays a fee.

A home's state is a line for each step: its flow would be `intercept − slope × price` if it curtailed nothing.
"""

from optimization.compiled import subroutine
from optimization.solvers.fast.kernels.lanes import Rows, Vector, clip, greater, if_less, lesser, rows, single, total
from optimization.solvers.fast.kernels.tables import HOME_ROWS, TERM_ROWS, Home, Tables, Term

LEAST_SLOPE = 0.05
"""In kWh for 1 EUR/kWh. It keeps the line defined where a home has nothing plugged in."""
RAMP_EUR_PER_KWH = 0.01
NO_PEAK_KWH, PEAK_STEPS = 1e9, 12


@subroutine
def line_rows(tables: Tables, group: int, scenario: int) -> int:
    """Where a group of homes begins in an array with one row for each of its steps."""
    return (scenario * tables.homes.shape[0] + group) * tables.terms.shape[1]


@subroutine
def home_of(tables: Tables, group: int) -> Rows:
    return rows(tables.homes) + group * HOME_ROWS


@subroutine
def terms_of(tables: Tables, group: int, step: int) -> Rows:
    return rows(tables.terms) + (group * tables.terms.shape[1] + step) * TERM_ROWS


@subroutine
def sun(tables: Tables, group: int, scenario: int, step: int) -> Vector:
    return greater(rows(tables.own)[2 * (line_rows(tables, group, scenario) + step) + 1], 0.0)


@subroutine
def connection(tables: Tables, group: int, scenario: int, step: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Load less PV, the PV that may be curtailed, and the least and the most flow."""
    home, terms, pv = home_of(tables, group), terms_of(tables, group, step), sun(tables, group, scenario, step)
    net, curtailable = rows(tables.own)[2 * (line_rows(tables, group, scenario) + step)], pv * home[Home.CURTAILABLE]
    low = lesser(-terms[Term.EXPORT], net + curtailable)
    low = if_less(0.0, home[Home.EXPORTS_ONLY_PV], greater(low, lesser(-pv, net)), low)
    return net, curtailable, low, greater(terms[Term.IMPORT], net)


@subroutine
def bill(tables: Tables, terms: Rows, flow: Vector, low: Vector, high: Vector) -> Vector:
    """A flow's fee, less the relief that it gives to a limit."""
    relief = high - greater(flow, terms[Term.IMPORT]) + greater(lesser(flow, -terms[Term.EXPORT]) - low, 0.0)
    return flow * if_less(0.0, flow, terms[Term.IMPORT_FEE], -terms[Term.EXPORT_FEE]) - tables.relief * relief


@subroutine
def _ramp(gain: Vector) -> tuple[Vector, Vector]:
    """The share curtailed at this gain from it, and its slope. That fades beside the ramp, lest a price jump across."""
    outside = greater(greater(gain, -gain) * (1 / RAMP_EUR_PER_KWH) + 0.5, 1.0)
    return clip(gain * (1 / RAMP_EUR_PER_KWH) + 0.5, 0.0, 1.0), (1 / RAMP_EUR_PER_KWH) / (outside * outside)


@subroutine
def spill(
    terms: Rows, price: Vector, pool_fee: float, least: Vector, most: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """What a home curtails at this price, how fast that falls with the price, and what it leaves to the two pools.

    The market takes from the pools just what it needs: first what is free, then what pays `pool_fee`. A home with
    other fees curtails by itself, along a short ramp around the price at which that begins to pay.
    """
    on_import, on_export = terms[Term.IMPORT_FEE], terms[Term.EXPORT_FEE]
    unpaid = clip(single(0.0), least, most)
    apart = on_export * on_export + lesser(on_import, 0.0) * on_import
    free = if_less(apart, 1e-14, unpaid - least, 0.0)
    paid = if_less(apart + (on_import - pool_fee) * (on_import - pool_fee), 1e-14, most - unpaid, 0.0)
    exported, imported = unpaid - least - free, most - unpaid - paid
    first, near_first = _ramp(on_export - price)
    second, near_second = _ramp(-on_import - price)
    return exported * first + imported * second, exported * near_first + imported * near_second, free, paid


@subroutine
def _after_fees(terms: Rows, wanted: Vector, slope: Vector) -> Vector:
    """The flow that is left of `wanted` once the fees have pushed back. Under a premium it goes to the nearer side."""
    up, down = terms[Term.IMPORT_FEE] * slope, -terms[Term.EXPORT_FEE] * slope
    return wanted - if_less(up, down, if_less(wanted + wanted, up + down, down, up), clip(wanted, down, up))


@subroutine
def _pushed(tables: Tables, terms: Rows, wanted: Vector, slope: Vector) -> Vector:
    """The same, once the gain from relieving a limit has too."""
    flow, relief = _after_fees(terms, wanted, slope), tables.relief * slope
    return flow - clip(flow - terms[Term.IMPORT], 0.0, relief) - clip(flow + terms[Term.EXPORT], -relief, 0.0)


@subroutine
def peak_level(tables: Tables, group: int, scenario: int, line: Rows, price: Rows, work: Rows) -> Vector:
    """The flow at which holding all steps down is just worth the peak's price: Newton's method, from below."""
    home, steps = home_of(tables, group), tables.terms.shape[1]
    if total(home[Home.PEAK_PRICE]) == 0.0:
        return home[Home.PEAK] + NO_PEAK_KWH
    for t in range(steps):
        slope, high = line[2 * t + 1], connection(tables, group, scenario, t)[3]
        work[3 * t] = _after_fees(terms_of(tables, group, t), line[2 * t] - slope * price[t], slope)
        work[3 * t + 1], work[3 * t + 2] = 1.0 / slope, high
    level = if_less(0.0, home[Home.PEAK_PRICE], home[Home.PEAK], NO_PEAK_KWH)
    for _ in range(PEAK_STEPS):
        excess, falling = -home[Home.PEAK_PRICE], 0.0 * level + 1e-9
        for t in range(steps):
            counts = if_less(level, lesser(work[3 * t], work[3 * t + 2]), work[3 * t + 1], 0.0)
            excess, falling = excess + counts * (work[3 * t] - level), falling + counts
        rise = greater(excess, 0.0) / falling
        level += rise
        if total(rise) < 1e-5:
            break
    return level


@subroutine
def _flows(
    tables: Tables, group: int, scenario: int, step: int, line: Rows, price: Vector, peak: Vector
) -> tuple[Vector, Vector, Vector]:
    """The flow that the stores want at the portfolio's price, and what is left of it with none and all PV curtailed."""
    (_, pv, low, high), slope = connection(tables, group, scenario, step), line[2 * step + 1]
    terms, wanted, high = terms_of(tables, group, step), line[2 * step] - slope * price, lesser(high, peak)
    least = clip(_pushed(tables, terms, wanted, slope), low, high)
    return wanted, least, clip(_pushed(tables, terms, wanted + pv, slope), low, high)


@subroutine
def local_prices(tables: Tables, group: int, scenario: int, line: Rows, price: Rows, peak: Vector, local: Rows) -> None:
    for t in range(tables.terms.shape[1]):
        wanted, least, most = _flows(tables, group, scenario, t, line, price[t], peak)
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
def report(
    tables: Tables, group: int, scenario: int, line: Rows, price: Rows, peak: Vector, damping: float, sums: Rows
) -> None:
    """Add what the market sees of these homes to `sums`: [step, demand or slope], then [step, free or paid spill]."""
    for t in range(tables.terms.shape[1]):
        (net, _, low, high), slope = connection(tables, group, scenario, t), line[2 * t + 1]
        terms, (_, least, most) = terms_of(tables, group, t), _flows(tables, group, scenario, t, line, price[t], peak)
        curtailed, falling, free, paid = spill(terms, price[t], tables.pool_fee[scenario, t], least, most)
        flow, kink = if_less(price[t], 0.0, most, least), terms[Term.IMPORT_FEE] + terms[Term.EXPORT_FEE]
        room = (flow - low) * (lesser(high, peak) - flow) * if_less(0.0, kink, flow * flow, 1.0)
        sums[2 * t] += least + curtailed - net
        sums[2 * t + 1] += if_less(0.0, room, slope, damping * slope) + falling
        pools = sums + 2 * (tables.terms.shape[1] + t)
        pools[0] += free
        pools[1] += paid
