"""A day's policy on a fleet that has changed since the plan: devices and homes that came, went or were rated anew."""

from dataclasses import replace

import numpy as np
import pandas as pd

from optimization.arrays import Ints, Names, take, with_rows
from optimization.delivery import rules
from optimization.delivery.merit_order import Offers
from optimization.delivery.partial import sites_for
from optimization.delivery.step import Moment, Policy, Response
from optimization.devices import ByRole
from optimization.fleet import Fleet
from optimization.stores import Stores


def refitted(policy: Policy, planned: Fleet, fleet: Fleet) -> Policy:
    """Those that the plan knows follow it within their present ratings, and newcomers follow their own rule."""
    home, home_now = _rows(fleet.homes.ids, planned.homes.ids), _rows(planned.homes.ids, fleet.homes.ids)
    device = _rows(fleet.devices.ids, planned.devices.ids)
    roles = [np.flatnonzero(role) for role in planned.devices.roles]
    is_same_network = _assets(planned) == _assets(fleet)

    def respond(moment: Moment) -> Response:
        sites = sites_for(take(moment.sites, np.maximum(home_now, 0)), np.where(home_now < 0, 1e-12, 1))
        stores, places = zip(
            *(_as_planned(now, planned, role, device) for now, role in zip(moment.stores, roles, strict=True)),
            strict=True,
        )
        answer = policy(replace(moment, sites=sites, stores=ByRole(*stores)))
        own = rules.uncontrolled(moment, self_consumption=True)
        priced = answer.sites and with_rows(moment.sites, home >= 0, take(answer.sites, home[home >= 0]))
        return Response(
            ByRole(*map(_offers, answer.stores, places, own.stores)),
            _offers(answer.roofs, home, own.roofs),
            answer.unseen_kwh,
            answer.network if is_same_network else None,
            priced,
        )

    return respond


def _rows(ids: Names, among: Names) -> Ints:
    return pd.Index(among).get_indexer(pd.Index(ids))


def _assets(fleet: Fleet) -> list[str]:
    return [*fleet.network.generators.ids, *fleet.network.shiftable.ids] if fleet.network else []


def _as_planned(now: Stores, planned: Fleet, role: Ints, device: Ints) -> tuple[Stores, Ints]:
    """One role's stores in the plan's rows, where those that are gone have no power; and each store's row, or -1."""
    known = np.isin(device[now.device], role)
    rows = device[now.device][known] if planned.devices.visits[role].any() else role
    place = np.where(known, pd.Index(rows).get_indexer(pd.Index(device[now.device])), -1)
    then = take(planned.devices, rows)
    stores = with_rows(Stores.of(then, 0.0), place[known], take(now, known))
    capacity = np.where(
        then.visits, stores.devices.capacity_kwh, np.minimum(stores.devices.capacity_kwh, then.capacity_kwh)
    )
    floor = np.minimum(np.maximum(stores.devices.min_kwh, then.min_kwh), capacity)
    stores = stores.with_devices(home=then.home, capacity_kwh=capacity, min_kwh=floor)
    return replace(stores, device=rows, past_kwh=np.minimum(stores.past_kwh, capacity[:, None])), place


def _offers(planned: Offers, place: Ints, own: Offers) -> Offers:
    if (place < 0).all():
        return own
    return replace(take(planned, np.maximum(place, 0)), home=own.home).unless(place < 0, own)
