"""The policy of the optimizing strategies: each store offers energy at the value that it will have later.

The values come from the plan's shadow prices. The merit order then corrects imbalance wherever that pays for the wear
and the losses. docs/delivery.md has the equations.
"""

import numpy as np

from optimization.arrays import Floats, take, with_columns
from optimization.delivery.correction.batteries import BatteryOffers
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.correction.sessions import peak_rise_kwh, session_offers
from optimization.delivery.correction.thermal import ThermalOffers
from optimization.delivery.merit_order import Offers
from optimization.delivery.step import Observation, Policy, Response
from optimization.devices import ByRole
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.stores import Stores

PEAK_BELOW_UNSERVED = 0.8
"""A kWh above the peak costs, with its price and fee, at most this share of an unserved kWh.

So no need for heat or charge goes unserved in order to hold a peak.
"""


def correction(fleet: Fleet, terms: Terms, parameters: PolicyParameters, *, late: bool = False) -> Policy:
    """Return the policy for a plan's parameters.

    With `late`, the portfolio's net load is known only a step later. Each home still keeps its own limits.
    """
    rated = Stores.of(fleet.devices, terms.step_hours)
    holds_reserves = bool(terms.reserves and terms.reserves.is_awarded.any())
    batteries = take(rated, fleet.devices.roles.cycling)
    battery_offers = BatteryOffers(batteries, terms.step_hours, parameters, holds_reserves=holds_reserves)
    thermal_offers = ThermalOffers(take(rated, fleet.devices.roles.thermal), terms, parameters)
    peak_price_cap = PEAK_BELOW_UNSERVED * terms.unserved_eur_per_kwh - parameters.shadow_price.max(0)

    def respond(observation: Observation) -> Response:
        step = observation.step
        stores = observation.stores
        peak_kwh = np.maximum(observation.sites.peak_kwh, parameters.peak_kwh)
        peak_kwh += peak_rise_kwh(terms, parameters, step, stores.sessions, peak_kwh)
        peak_price = (peak_price_cap[step] - parameters.fee[:, step]).clip(0, parameters.peak_eur_per_kwh)
        offers = ByRole(
            battery_offers(step, stores.cycling),
            thermal_offers(step, stores.thermal),
            session_offers(terms, parameters, step, stores.sessions, peak_kwh),
        )
        return Response(
            stores=offers,
            curtailment=_curtailment_offers(observation),
            unseen_kwh=unseen_kwh(observation, parameters.net_load_kwh) if late else 0.0,
            sites=with_columns(observation.sites, peak_kwh=peak_kwh, peak_eur_per_kwh=peak_price),
        )

    return respond


def _curtailment_offers(observation: Observation) -> Offers:
    """Offer all curtailable PV at a price of zero, so that it is curtailed when the step's price is negative."""
    curtailable = observation.sites.curtailable_kwh[:, 0]
    homes = len(curtailable)
    return Offers(np.arange(homes), np.zeros(homes), curtailable, np.zeros_like(curtailable))


def unseen_kwh(observation: Observation, expected_kwh: Floats, *, corrected: bool = True) -> float:
    """Return by how much the portfolio's net load exceeds what a policy without this step's measurements assumes.

    It assumes the [step] forecast `expected_kwh`, and if `corrected` also that the previous step's error persists.
    """
    step = observation.step
    last_error = observation.earlier_net_load_kwh[-1] - expected_kwh[step - 1] if step and corrected else 0.0
    return float(observation.net_load_kwh.sum() + observation.elsewhere_kwh - expected_kwh[step] - last_error)
