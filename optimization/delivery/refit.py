"""Adapts a day's policy to a fleet whose devices or homes were added, removed or rated anew since the plan."""

from dataclasses import replace

import numpy as np
import pandas as pd

from optimization.arrays import Ints, Names, replace_rows, take
from optimization.delivery import rules
from optimization.delivery.merit_order import Offers
from optimization.delivery.step import Observation, Policy, Response, scaled_sites
from optimization.devices import ByRole
from optimization.fleet import Fleet
from optimization.stores import Stores

REMOVED_HOME_SCALE = 1e-12
"""A home that has left keeps its row in the plan's arrays, with next to no energy."""


def refitted(policy: Policy, planned: Fleet, fleet: Fleet) -> Policy:
    """Return a policy for `fleet` from one that was made for the `planned` fleet.

    Devices that the plan knows follow it within their present ratings, and new ones follow their own rule.
    """
    planned_home = _rows(fleet.homes.ids, among=planned.homes.ids)
    present_home = _rows(planned.homes.ids, among=fleet.homes.ids)
    planned_device = _rows(fleet.devices.ids, among=planned.devices.ids)
    planned_rows_by_role = [np.flatnonzero(has_role) for has_role in planned.devices.roles]
    is_same_network = _asset_ids(planned) == _asset_ids(fleet)

    def respond(observation: Observation) -> Response:
        # Show the policy the present state in the rows that it was made for.
        scale = np.where(present_home < 0, REMOVED_HOME_SCALE, 1)
        sites = scaled_sites(take(observation.sites, np.maximum(present_home, 0)), scale)
        stores = []
        places = []
        for present, planned_rows in zip(observation.stores, planned_rows_by_role, strict=True):
            in_planned_rows, place = _in_planned_rows(present, planned, planned_rows, planned_device)
            stores.append(in_planned_rows)
            places.append(place)
        response = policy(replace(observation, sites=sites, stores=ByRole(*stores)))

        # Move its answer back to the present rows.
        fallback = rules.uncontrolled(observation, self_consumption=True)
        priced_sites = response.sites
        if priced_sites:
            is_planned = planned_home >= 0
            priced_sites = replace_rows(observation.sites, is_planned, take(priced_sites, planned_home[is_planned]))
        return Response(
            stores=ByRole(*map(_in_present_rows, response.stores, places, fallback.stores)),
            curtailment=_in_present_rows(response.curtailment, planned_home, fallback.curtailment),
            unseen_kwh=response.unseen_kwh,
            network=response.network if is_same_network else None,
            sites=priced_sites,
        )

    return respond


def _rows(ids: Names, among: Names) -> Ints:
    """Return the row of each id in `among`, or -1."""
    return pd.Index(among).get_indexer(pd.Index(ids))


def _asset_ids(fleet: Fleet) -> list[str]:
    return [*fleet.network.generators.ids, *fleet.network.shiftable.ids] if fleet.network else []


def _in_planned_rows(present: Stores, planned: Fleet, role_rows: Ints, planned_device: Ints) -> tuple[Stores, Ints]:
    """Return one role's stores in the order of the plan, and the place of each present store among them, or -1.

    `role_rows` are the role's rows in the planned fleet, and `planned_device` maps the present fleet's rows to that
    fleet's. A stationary store that was removed keeps its place, with no power.
    """
    planned_row = planned_device[present.device]
    is_known = np.isin(planned_row, role_rows)
    rows = planned_row[is_known] if planned.devices.visits[role_rows].any() else role_rows
    place = np.where(is_known, pd.Index(rows).get_indexer(pd.Index(planned_row)), -1)
    as_planned = take(planned.devices, rows)
    powerless = Stores.of(as_planned, 0.0)  # With steps of zero hours, they can neither charge nor discharge.
    stores = replace_rows(powerless, place[is_known], take(present, is_known))

    # The policy's tables cover only the planned range of levels of a stationary store.
    present_capacity = stores.devices.capacity_kwh
    capacity = np.where(as_planned.visits, present_capacity, np.minimum(present_capacity, as_planned.capacity_kwh))
    minimum = np.minimum(np.maximum(stores.devices.min_kwh, as_planned.min_kwh), capacity)
    stores = stores.with_devices(home=as_planned.home, capacity_kwh=capacity, min_kwh=minimum)
    return replace(stores, device=rows, past_kwh=np.minimum(stores.past_kwh, capacity[:, None])), place


def _in_present_rows(planned: Offers, place: Ints, fallback: Offers) -> Offers:
    """Return the planned offers in the present rows, with the fallback's for rows whose `place` is -1."""
    if (place < 0).all():
        return fallback
    offers = replace(take(planned, np.maximum(place, 0)), home=fallback.home)
    return offers.overridden(place < 0, fallback)
