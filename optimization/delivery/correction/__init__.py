"""The policy of the optimizing strategies: each store offers energy at what it is worth to it later.

The worth comes from the plan's shadow prices. Imbalance is then cut wherever that pays for the wear and the losses.
"""

from dataclasses import replace

import numpy as np

from optimization.arrays import take
from optimization.delivery.correction.cycling import CyclingOffers
from optimization.delivery.correction.drawn import DrawnOffers
from optimization.delivery.correction.guide import Guide
from optimization.delivery.correction.visiting import peak_rise_kwh, visiting_offers
from optimization.delivery.merit_order import Offers
from optimization.delivery.step import Moment, Policy, Response
from optimization.devices import ByRole
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.stores import Stores

PEAK_BELOW_UNSERVED = 0.8
"""A kWh above the peak costs, with its price and fee, at most this share of an unserved one: no need yields to it."""


def correction(fleet: Fleet, terms: Terms, guide: Guide, *, late: bool = False) -> Policy:
    """With `late`, the portfolio's net load is known only a step later. Each home still keeps its own limits."""
    rated = Stores.of(fleet.devices, terms.step_hours)
    cycling = CyclingOffers(take(rated, fleet.devices.roles.cycling), terms.step_hours, guide)
    drawn = DrawnOffers(take(rated, fleet.devices.roles.drawn), terms, guide)
    left = PEAK_BELOW_UNSERVED * terms.unserved_eur_per_kwh - guide.shadow_price.max(0)

    def respond(moment: Moment) -> Response:
        step, now, curtailable = moment.step, moment.stores, moment.sites.curtailable_kwh[:, 0]
        roofs = Offers(np.arange(len(curtailable)), np.zeros(len(curtailable)), curtailable, np.zeros_like(curtailable))
        peak = np.maximum(moment.sites.peak_kwh, guide.peak_kwh)
        peak += peak_rise_kwh(terms, guide, step, now.visiting, peak)
        offers = (
            cycling(step, now.cycling),
            drawn(step, now.drawn),
            visiting_offers(terms, guide, step, now.visiting, peak),
        )
        peak_price = np.clip(left[step] - guide.fee[:, step], 0, guide.peak_eur_per_kwh)
        sites = replace(moment.sites, peak_kwh=peak, peak_eur_per_kwh=peak_price)
        return Response(ByRole(*offers), roofs, unseen_kwh(moment, guide.net_load_kwh) if late else 0.0, sites=sites)

    return respond


def unseen_kwh(moment: Moment, expected_kwh: np.ndarray, *, corrected: bool = True) -> float:
    """The net load beyond what was expected, less the last step's error if that is `corrected` for."""
    error = moment.earlier_net_load_kwh[-1] - expected_kwh[moment.step - 1] if moment.step and corrected else 0.0
    return float(moment.net_load_kwh.sum() + moment.elsewhere_kwh - expected_kwh[moment.step] - error)
