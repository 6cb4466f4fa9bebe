"""Forward simulation of the pool under a policy. Energies are on the grid side, and prices in EUR/kWh."""

from typing import NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import bare_kernel, subroutine

LEVEL, LEAST, BASELINE, MOST, CHOSEN, DEAR, CHEAP = range(7)
"""The rows of the working array, each with a column for every battery."""
CHARGED, DISCHARGED, FILL, WORTH = range(4)
"""What a trial reports: the activation in either direction, the pool's fill before it, and what the Q-factor is fitted
to."""


class Pool(NamedTuple):
    """A row for each battery. A battery is a stack of depth segments, of which the shallowest moves first."""

    width_kwh: Floats
    """[battery, segment], as are the next two."""
    wear_eur_per_kwh: Floats
    """For a kWh in or out."""
    fill_kwh: Floats
    usable_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    participation_eur_per_kwh: Floats


class Paths(NamedTuple):
    """The sample paths: [path, step], and the first three [path, step, battery]."""

    demand_kwh: Floats
    least_kwh: Floats
    most_kwh: Floats
    price: Floats
    short: Floats
    long: Floats
    open_kwh: Floats
    """The battery energy that would leave no imbalance."""
    loss_price: Floats
    """What a kWh lost in conversion is taken to cost."""
    fee: Floats
    """On imports, as the mean over the pool."""
    end_worth: float


class Slopes(NamedTuple):
    """The Q-factors, as what a kWh more of activation adds."""

    charge: Floats
    """[path, step], with the pool half full."""
    discharge: Floats
    by_fill: Floats
    """[step]: how far both fall between an empty pool and a full one."""
    cost_weight: float
    """One if the cost of activation is part of the Q-factor, and else zero."""


@subroutine
def _potentials(pool: Pool, paths: Paths, path: int, step: int, work: Floats) -> tuple[float, float, float]:
    """The baseline and the limits around it. Returns the pool's fill and its two potentials."""
    stored, usable, up, down = 0.0, 1e-12, 0.0, 0.0
    for b in range(work.shape[1]):
        level = work[LEVEL, b]
        least = max(paths.least_kwh[path, step, b], -level * pool.discharge_efficiency[b])
        most = min(paths.most_kwh[path, step, b], (pool.usable_kwh[b] - level) / pool.charge_efficiency[b])
        baseline = min(max(-paths.demand_kwh[path, step, b], least), most)
        work[LEAST, b], work[BASELINE, b], work[MOST, b] = least, baseline, most
        stored, usable = stored + level, usable + pool.usable_kwh[b]
        up, down = up + most - baseline, down + least - baseline
    return stored / usable, up, down


@subroutine
def _wanted(pool: Pool, fill: Floats, b: int, gain: float, loss_price: float, cost_weight: float) -> float:
    """The energy of every segment whose wear and losses are below the gain from a kWh."""
    energy = 0.0
    if gain > 0:
        into = pool.charge_efficiency[b]
        for k in range(fill.shape[1]):
            if cost_weight * (pool.wear_eur_per_kwh[b, k] * into + loss_price * (1 - into)) >= gain:
                break
            energy += pool.width_kwh[b, k] - fill[b, k]
        return energy / into
    out_of = pool.discharge_efficiency[b]
    for k in range(fill.shape[1]):
        if cost_weight * (pool.wear_eur_per_kwh[b, k] + loss_price * (1 - out_of)) >= -gain * out_of:
            break
        energy -= fill[b, k]
    return energy * out_of


@subroutine
def _activate(
    pool: Pool, fill: Floats, work: Floats, row: int, up: float, down: float, loss_price: float, cost_weight: float
) -> float:
    """The merit order up to these gains. Puts each battery's energy in `row`, and returns their sum."""
    total = 0.0
    for b in range(work.shape[1]):
        asked, baseline = cost_weight * pool.participation_eur_per_kwh[b], work[BASELINE, b]
        energy = _wanted(pool, fill, b, up - asked, loss_price, cost_weight)
        if energy <= baseline or (up <= 0 and not cost_weight):
            energy = min(_wanted(pool, fill, b, down + asked, loss_price, cost_weight), baseline)
            if down >= 0 and not cost_weight:
                energy = baseline
        work[row, b] = min(max(energy, work[LEAST, b]), work[MOST, b])
        total += work[row, b]
    return total


@subroutine
def _move(pool: Pool, fill: Floats, work: Floats, b: int) -> tuple[float, float]:
    """Take the chosen energy. Returns its wear, and the energy lost."""
    energy, wear = work[CHOSEN, b], 0.0
    change = energy * pool.charge_efficiency[b] if energy > 0 else energy / pool.discharge_efficiency[b]
    work[LEVEL, b] = min(max(work[LEVEL, b] + change, 0.0), pool.usable_kwh[b])
    left = change
    for k in range(fill.shape[1]):
        if left == 0:
            break
        part = min(max(left, -fill[b, k]), pool.width_kwh[b, k] - fill[b, k])
        fill[b, k] += part
        wear, left = wear + abs(part) * pool.wear_eur_per_kwh[b, k], left - part
    return wear, energy - change


@subroutine
def _decide(
    pool: Pool, paths: Paths, slopes: Slopes, path: int, step: int, nudge: float, fill: Floats, work: Floats
) -> float:
    """Choose the step's energies, and return the pool's fill. Between the imbalance prices it meets the position."""
    full, room_up, room_down = _potentials(pool, paths, path, step, work)
    shift = slopes.by_fill[step] * (0.5 - full)
    up, down = slopes.charge[path, step] + shift, slopes.discharge[path, step] + shift
    if up > down:
        up = down = up if up * room_up >= down * room_down else down
    up -= paths.fee[path, step]
    dear, cheap = paths.short[path, step] - paths.price[path, step], paths.long[path, step] - paths.price[path, step]
    loss, weight, premium = paths.loss_price[path, step], slopes.cost_weight, dear
    if dear > cheap:
        least = _activate(pool, fill, work, DEAR, up - dear, down - dear, loss, weight)
        most = _activate(pool, fill, work, CHEAP, up - cheap, down - cheap, loss, weight)
        share = min(max((paths.open_kwh[path, step] - least) / max(most - least, 1e-12), 0.0), 1.0)
        premium = dear + share * (cheap - dear)
        for b in range(work.shape[1]):
            work[CHOSEN, b] = work[DEAR, b] + share * (work[CHEAP, b] - work[DEAR, b])
    if nudge or dear <= cheap:
        _activate(pool, fill, work, CHOSEN, up + nudge - premium, down + nudge - premium, loss, weight)
    return full


@subroutine
def _step(
    pool: Pool, paths: Paths, slopes: Slopes, path: int, step: int, nudge: float, fill: Floats, work: Floats
) -> tuple[float, float, float, float, float]:
    """The step's utility, and a trial's four figures for this step alone."""
    full = _decide(pool, paths, slopes, path, step, nudge, fill, work)
    total, charged, discharged, paid, lost, imported = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for b in range(work.shape[1]):
        energy, demand = work[CHOSEN, b], paths.demand_kwh[path, step, b]
        activated = energy - work[BASELINE, b]
        wear, loss = _move(pool, fill, work, b)
        total, charged, discharged = total + energy, charged + max(activated, 0.0), discharged + min(activated, 0.0)
        paid, lost = paid + wear + abs(activated) * pool.participation_eur_per_kwh[b], lost + loss
        imported += max(demand + energy, 0.0) - max(demand, 0.0)
    price, missing = paths.price[path, step], total - paths.open_kwh[path, step]
    imbalance = ((paths.short if missing > 0 else paths.long)[path, step] - price) * missing
    unexplained = -price * total - paid + slopes.cost_weight * (paid + paths.loss_price[path, step] * lost)
    return -price * total - imbalance - paid - paths.fee[path, step] * imported, charged, discharged, full, unexplained


@subroutine
def _begin(source: Floats, fill: Floats, work: Floats) -> None:
    for b in range(len(fill)):
        work[LEVEL, b] = 0.0
        for k in range(fill.shape[1]):
            fill[b, k] = source[b, k]
            work[LEVEL, b] += source[b, k]


@bare_kernel
def simulate(
    pool: Pool,
    paths: Paths,
    slopes: Slopes,
    first: int,
    path: Ints,
    start_kwh: Floats,
    nudge: Floats,
    fill: Floats,
    work: Floats,
    utility_eur: Floats,
    trials: Floats,
    energy_kwh: Floats,
    fills_kwh: Floats,
) -> None:
    """Run each trial on its `path` from its segments' `start_kwh` at step `first`, where its slopes get its `nudge`.

    Fills in each trial's utility-to-go and its four figures. `energy_kwh` [trial, step, battery] and `fills_kwh`
    [step, trial, battery, segment], the state as each step begins, are filled in unless they are empty.
    """
    for trial in range(len(path)):
        _begin(start_kwh[trial], fill, work)
        before, now, later = 0.0, 0.0, 0.0
        for b in range(len(fill)):
            before += work[LEVEL, b]
        for step in range(first, paths.price.shape[1]):
            if len(fills_kwh):
                _begin(fill, fills_kwh[step, trial], work)
            push = nudge[trial] if step == first else 0.0
            utility, charged, discharged, full, worth = _step(pool, paths, slopes, path[trial], step, push, fill, work)
            if step == first:
                now, trials[trial, WORTH], trials[trial, FILL] = utility, worth, full
                trials[trial, CHARGED], trials[trial, DISCHARGED] = charged, discharged
            else:
                later += utility
            if len(energy_kwh):
                for b in range(len(fill)):
                    energy_kwh[trial, step, b] = work[CHOSEN, b]
        later -= paths.end_worth * before
        for b in range(len(fill)):
            later += paths.end_worth * work[LEVEL, b]
        utility_eur[trial] = now + later
        trials[trial, WORTH] += later
