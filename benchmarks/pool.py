"""How long `adp` trains, and what its policy is worth beside exact dynamic programming. All data are synthetic.

    python benchmarks/pool.py

Times are CPU seconds, without compiling.
"""

import time

import numpy as np

from optimization.devices import Devices
from optimization.options import AdpOptions
from optimization.strategies.studies.adp.factors import QFactors, loss_price, price_terms
from optimization.strategies.studies.adp.kernels.forward import BatteryPool, SamplePaths
from optimization.strategies.studies.adp.pool import build_pool, roll_out
from optimization.strategies.studies.adp.training import train

END_WORTH = 0.1
SURPRISES_KWH = np.array([-0.5, 0.0, 0.5])
"""A home's demand in the small case is its profile plus one of these, drawn anew in each step."""


def batteries(capacity_kwh, power_kw, efficiency, exponent, wear_eur_per_kwh, participation_eur_per_kwh) -> Devices:
    return Devices.of(
        np.arange(len(capacity_kwh)).astype(str),
        capacity_kwh=capacity_kwh,
        charge_kw=power_kw,
        discharge_kw=power_kw,
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
        full_cycle_eur=wear_eur_per_kwh * capacity_kwh,
        aging_exponent=exponent,
        participation_eur_per_kwh=participation_eur_per_kwh,
    )


def profile_kw(hour: np.ndarray) -> np.ndarray:
    """Load less PV, in halves of a kW."""
    return np.round(2 * (0.5 + (np.abs(hour % 24 - 19) < 3) - 2.5 * np.exp(-(((hour % 24 - 12) / 3) ** 2)))) / 2


def sample_paths(packs: Devices, count: int, steps: int, hours: float, seed: int) -> SamplePaths:
    """Prices have a morning and an evening peak, and an error that fades over a few hours."""
    random, hour = np.random.default_rng(seed), np.arange(steps) * hours
    error, kept = random.normal(0, 0.02, (count, steps)), np.exp(-hours / 4)
    for step in range(1, steps):
        error[:, step] = kept * error[:, step - 1] + np.sqrt(1 - kept**2) * error[:, step]
    price = END_WORTH + 0.04 * np.cos((hour - 7.5) * np.pi / 6) + 0.02 * np.cos((hour - 22) * np.pi / 12) + error
    demand = hours * (profile_kw(hour)[:, None] + random.choice(SURPRISES_KWH, (count, steps, len(packs))))
    most = np.full(demand.shape, packs.charge_kw * hours)
    return SamplePaths(demand, -most, most, price, price, price, 0 * price, loss_price(price), 0 * price, END_WORTH)


def small_case() -> tuple[Devices, BatteryPool]:
    """Three batteries with no losses and linear wear, so that every level is a multiple of half a kWh."""
    packs = batteries(np.array([4.0, 6.0, 10.0]), np.array([2.0, 2.0, 3.0]), 1.0, 1.0, 0.02, [0.0, 0.005, 0.015])
    return packs, build_pool(packs, packs.capacity_kwh[:, None] / 2)


def exact_eur(packs: Devices, pool: BatteryPool, paths: SamplePaths, *, activate: bool = True) -> np.ndarray:
    """[path]: the utility of the optimal policy, or without `activate` that of self-consumption.

    It knows what the trained one knows: the day's prices, and each step's demand when that step comes. A pool that
    does not move the price falls apart into its batteries, so each has a table of levels of its own.
    """
    (count, steps), total = paths.price.shape, np.zeros(len(paths.price))
    rows, profile = np.arange(count), profile_kw(np.arange(steps))
    for b, capacity in enumerate(packs.capacity_kwh):
        level, power = np.arange(0, capacity + 0.25, 0.5), packs.charge_kw[b]
        move = level - level[:, None]
        expected = realized = np.tile(END_WORTH * level, (count, 1))
        for step in reversed(range(steps)):
            expected_before, realized_before = 0.0, np.zeros_like(realized)
            for demand in profile[step] + SURPRISES_KWH:
                baseline = np.clip(-demand, -np.minimum(level, power), np.minimum(capacity - level, power))[:, None]
                allowed = np.abs(move) <= power if activate else move == baseline
                cost = pool.wear_eur_per_kwh[b, 0] * np.abs(move)
                cost += pool.participation_eur_per_kwh[b] * np.abs(move - baseline)
                now = np.where(allowed, -paths.price[:, step, None, None] * move - cost, -np.inf)
                best = (now + expected[:, None]).argmax(2)[..., None]
                expected_before += np.take_along_axis(now + expected[:, None], best, 2)[..., 0] / len(SURPRISES_KWH)
                came = paths.demand_kwh[:, step, b] == demand
                realized_before[came] = np.take_along_axis(now + realized[:, None], best, 2)[came, :, 0]
            expected, realized = expected_before, realized_before
        total += realized[rows, len(level) // 2] - END_WORTH * capacity / 2
    return total


def utility_eur(pool: BatteryPool, paths: SamplePaths, factors: QFactors) -> np.ndarray:
    return roll_out(pool, paths, factors.slopes(price_terms(paths.price, 1.0))).utility_eur


def held_out(days: int) -> dict[str, np.ndarray]:
    """Each policy's utility on days that none was trained on."""
    packs, pool = small_case()
    known, unseen = (sample_paths(packs, count, 24, 1.0, seed) for seed, count in enumerate((20, days)))

    def trained(method: AdpOptions) -> np.ndarray:
        return utility_eur(pool, unseen, train(pool, known, np.full(20, 1 / 20), 1.0, method).factors)

    return {
        "Exact dynamic programming": exact_eur(packs, pool, unseen),
        "`adp`": trained(AdpOptions()),
        "`adp` before training": trained(AdpOptions(sweeps=0)),
        '`adp` with `factors = "study"`': trained(AdpOptions("study")),
        "`self-consumption`": exact_eur(packs, pool, unseen, activate=False),
    }


def training_seconds(count: int, steps: int) -> float:
    random = np.random.default_rng(0)
    capacity = random.uniform(4, 15, count)
    packs = batteries(
        capacity, capacity * random.uniform(0.3, 0.8, count), 0.95, 1.759, 0.06, random.uniform(0, 0.02, count)
    )
    pool, paths = (
        build_pool(packs, capacity[:, None] / 2),
        sample_paths(packs, 20, steps, 0.25, 0),
    )
    began = time.process_time()
    train(pool, paths, np.full(20, 1 / 20), 0.25, AdpOptions())
    return time.process_time() - began


def main() -> None:
    results = held_out(1000)
    exact, *_, baseline = results.values()
    print("| Policy | EUR a day | Gain ± standard error | Share of the exact gain |\n|:--|--:|--:|--:|")
    for name, utility in results.items():
        gain = utility - baseline
        error, share = gain.std(ddof=1) / np.sqrt(len(gain)), 100 * gain.mean() / (exact - baseline).mean()
        print(f"| {name} | {utility.mean():.3f} | {gain.mean():.3f} ± {error:.3f} | {share:.0f} % |")
    print("\n| Batteries | Steps of 15 minutes | Training, s |\n|--:|--:|--:|")
    for count, steps in ((30, 96), (30, 144), (1000, 144)):
        print(f"| {count:,} | {steps} | {training_seconds(count, steps):.1f} |")


if __name__ == "__main__":
    main()
