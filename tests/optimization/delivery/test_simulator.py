from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from optimization.arrays import sum_matrix
from optimization.conditions import build_sessions
from optimization.delivery.simulator import deliver
from tests.optimization.days import Day, Either, Run, by_role, cell, fleet, random_days, stored, tank, visits

STRATEGIES = ["idle", "self-consumption", "hindsight", "deterministic", "stochastic", "paper"]


@cache
def random_run(strategy, seed):
    day, other, *foreseen = random_days(seed, 5)
    return Run(strategy, day, None if strategy == "hindsight" else Either(tuple(foreseen)), solver="fast"), other


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_delivery_keeps_every_limit_and_every_energy_balance(strategy, seed):
    run, _ = random_run(strategy, seed)
    day, done, hours = run.day, run.deliver(), run.day.terms.step_hours
    site, (packs, tanks, evs) = day.fleet, by_role(day.fleet)
    sessions = build_sessions(evs, day.sessions, day.terms.starts[0], hours)
    parts = np.cumsum([len(packs), len(tanks)])
    (charge, heat, car), (level, warmth, _), (_, cold, short) = (
        np.split(values, parts) for values in (done.energy_kwh, done.level_kwh, done.unserved_kwh)
    )

    def within(low, values, high):
        return (np.transpose(low) - 1e-9 <= values.T).all() and (np.transpose(high) + 1e-9 >= values.T).all()

    assert np.diff(level, prepend=packs.initial_kwh[:, None]) == pytest.approx(stored(packs, charge), abs=1e-9)
    assert within(-packs.discharge_kw * hours, charge, packs.charge_kw * hours)
    assert within(packs.min_kwh, level, packs.capacity_kwh)
    before = np.column_stack([tanks.initial_kwh, warmth[:, :-1]]) * (1 - tanks.loss_per_hour * hours)[:, None]
    assert before + heat - day.draw + cold == pytest.approx(warmth, abs=1e-9)
    assert within(0, heat, tanks.charge_kw * hours) and within(0, warmth, tanks.capacity_kwh)
    assert within(0, np.minimum(warmth, cold), 0)
    plugged = sum_matrix(sessions.device, len(evs)) @ sessions.plugged(0, 12) * hours
    assert within(-plugged * evs.discharge_kw[:, None], car, plugged * evs.charge_kw[:, None])
    assert within(0, short.sum(1), np.bincount(sessions.device, sessions.target_kwh, len(evs)))
    net, limit = day.load - day.pv, site.homes.import_limit_kw[:, None] * hours
    assert within(np.minimum(-limit, net), done.flow_kwh, np.maximum(limit, net))
    assert within(0, done.curtailed_kwh, day.pv * site.homes.curtailable[:, None])
    assert done.flow_kwh.sum(0) == pytest.approx(net.sum(0) + done.energy_kwh.sum(0) + done.curtailed_kwh.sum(0))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_delivery_does_not_change_when_later_measurements_do(strategy, seed):
    run, other = random_run(strategy, seed)
    day, cut = run.day, 3 + seed
    later = {
        name: np.hstack([getattr(day, name)[:, :cut], getattr(other, name)[:, cut:]]) for name in ("load", "pv", "draw")
    }
    begun = day.sessions.plug_in < day.terms.starts[cut]
    sessions = pd.concat([day.sessions[begun], day.sessions[~begun].assign(arrival_kwh=1.0).iloc[1:]])
    one, another = run.deliver(), run.deliver(replace(day, sessions=sessions, **later))
    assert another.energy_kwh[:, :cut] == pytest.approx(one.energy_kwh[:, :cut], abs=1e-12)
    assert another.curtailed_kwh[:, :cut] == pytest.approx(one.curtailed_kwh[:, :cut], abs=1e-12)
    assert another.flow_kwh[:, cut:] != pytest.approx(one.flow_kwh[:, cut:])


def test_idle_refills_the_tank_and_charges_the_car_for_the_share_of_a_step_that_it_is_there():
    site = fleet(tanks=tank(), evs=cell("ev", capacity=60, charge=8))
    done = Run("idle", Day.of(site, [50] * 4, draw=[3, 0, 9, 0], sessions=visits(("ev", 0.75, 3, 20, 33)))).deliver()
    assert done.energy_kwh.tolist() == [[2, 1, 2, 2], [2, 8, 3, 0]]
    assert done.unserved_kwh[0].tolist() == [0, 0, 1, 0]
    assert done.level_kwh[1] == pytest.approx([22, 30, 33, np.nan], nan_ok=True)


def test_self_consumption_stores_the_surplus_and_covers_the_demand():
    day = Day.of(fleet(batteries=cell(efficiency=0.8), charged=0), [50] * 3, pv=[6, 0, 0], load=[1, 2, 2])
    assert Run("self-consumption", day).deliver().energy_kwh[0] == pytest.approx([5, -2, -1.2])


def test_a_session_goes_on_past_midnight_and_its_discharge_is_what_ages_it():
    site = fleet(evs=cell("ev", capacity=10, cycle_eur=1))
    day = Day.of(site, [50, 50], sessions=visits(("ev", 0, 4, 4, 8)))
    run = Run("idle", day)
    policy = run.strategy.policy(site, day.terms, run.options, run.plan)

    def with_energy(start, energy, shift):
        later = replace(day.scenarios("truth"), starts=day.terms.starts + pd.Timedelta(hours=shift))
        return deliver(site, day.terms, run.commitment, start, later, policy, recorded_kwh=np.array([energy], float))

    first = with_energy(run.start, [2, -1], 0)
    second = with_energy(first.end, [2, 0], 2)
    assert second.level_kwh.tolist() == [[7, 7]]
    assert second.unserved_kwh.tolist() == [[0, 1]]
    # 4, 6, 5, 7 is the straight way from 4 to 7 and one whole cycle of a tenth.
    assert first.cycles + second.cycles == pytest.approx([0.01])
    assert len(second.end.sessions.names) == 0
