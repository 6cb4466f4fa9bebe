"""The trained policy in delivery. It is asked in each step, with the levels and readings of that step."""

import numpy as np

from optimization.arrays import take
from optimization.delivery import rules
from optimization.delivery.correction import unseen_kwh
from optimization.delivery.merit_order import Offers
from optimization.delivery.step import Observation, Policy, Response
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.own_rules import own_energy
from optimization.strategies.formulation import as_planned
from optimization.strategies.interface import Options, Plan
from optimization.strategies.studies.adp.factors import Factors, loss_price, price_terms
from optimization.strategies.studies.adp.pool import pool_of
from optimization.strategies.studies.adp.potential import potential

TIE_BREAK = 1e-4
"""Where the Q-factor leaves out the cost of activation, this share of it keeps the blocks in merit order.
As much again, in EUR/kWh, keeps batteries from being activated against each other."""


def policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    """Each block is offered at the price at which its Q-factor is indifferent to it."""
    packs, hours = take(as_planned(fleet, options).devices, fleet.devices.roles.cycling), terms.step_hours
    price, expected = plan.arrays["price"], plan.arrays["net_load_kwh"]
    slopes, loss = Factors(plan.arrays["weights"]).slopes(price_terms(price[None], hours)), loss_price(price[None])[0]
    weight, margin = (1.0, 0.0) if slopes.cost_weight else (TIE_BREAK, TIE_BREAK)

    def ask(moment: Observation) -> Response:
        response, step = rules.uncontrolled(moment, self_consumption=True), moment.step
        own_use = own_energy(moment.stores, moment.net_load_kwh, self_consumption=True).cycling
        pool = pool_of(packs, moment.stores.cycling.past_kwh)
        least, most = moment.stores.cycling.reach()
        offer = potential(pool, least, own_use, most, loss[step])

        shift = slopes.by_fill[step] * (0.5 - pool.fill_kwh.sum() / max(pool.usable_kwh.sum(), 1e-12))
        up, down = slopes.charge[0, step] + shift, slopes.discharge[0, step] + shift
        if up > down:
            up = down = up if up * offer.charge_kwh.sum() >= -down * offer.discharge_kwh.sum() else down
        up, down = up - margin, down + margin
        gains = np.hstack([down + weight * offer.discharge_eur_per_kwh, up - weight * offer.charge_eur_per_kwh])
        batteries = Offers(packs.home, least, np.hstack([offer.discharge_kwh, offer.charge_kwh]), price[step] + gains)

        late = options.late_measurements or not options.correction
        unseen = unseen_kwh(moment, expected, corrected=options.correction) if late else 0.0
        return response.with_offers(cycling=batteries)._replace(unseen_kwh=unseen)

    return ask
