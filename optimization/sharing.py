"""Energy sharing in communities: who receives what, what that costs, and how plans see it.

In each step the members' exports form a pool, which a key divides among the members that import. Settlement applies
the key exactly (`allocate`).

Under the dynamic key, with the members' imports I and the community's net import N, the shared energy is
`I − max(N, 0)`. If each shared kWh saves the members s, their cost is therefore

    the sum of their own bills − s × I + s × max(N, 0)

So plans give each member a *discount* of s on its import, and the community one more meter, which pays s on its net
import. That is convex. It is exact for the dynamic key and equal rates, and approximate otherwise (`planning_rates`).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from optimization.arrays import Flags, Floats, Ints, Names, group_sums

NO_COMMUNITY = -1


@dataclass(frozen=True)
class Community:
    """The rules of one community. docs/settings.md explains them under `[communities.NAME]`."""

    has_static_key: bool = False
    price_eur_per_kwh: float = 0.0
    import_fee_eur_per_kwh: float | None = None
    """None leaves each member its own import fee."""


@dataclass(frozen=True)
class Membership:
    """A table with a row for each home, whether it is a member or not."""

    community: Names
    """Its key in `Terms.communities`, or ""."""
    share: Floats
    """Its part of the pool under a static key."""
    has_load: Flags
    """False for a site with only a shared battery or roof."""


@dataclass(frozen=True)
class Members:
    """A table with a row for each home that is in a community, with that community's rules."""

    home: Ints
    """Its row among the fleet's homes."""
    community: Ints
    """Its community's place in `Terms.communities`."""
    has_load: Flags
    static_share: Floats
    """NaN under a dynamic key."""
    price_eur_per_kwh: Floats
    import_fee_eur_per_kwh: Floats
    """NaN where it keeps its own."""

    @classmethod
    def of(cls, membership: Membership | None, communities: Mapping[str, Community]) -> "Members | None":
        """Look up each home's community. Return None if no home is in one."""
        if membership is None:
            return None
        place = pd.Index(list(communities), dtype=object).get_indexer(pd.Index(membership.community, dtype=object))
        home = np.flatnonzero(place != NO_COMMUNITY)
        if not len(home):
            return None
        community = place[home]
        rules = communities.values()
        has_static_key = np.array([rule.has_static_key for rule in rules])[community]
        return cls(
            home=home,
            community=community,
            has_load=membership.has_load[home],
            static_share=np.where(has_static_key, membership.share[home], np.nan),
            price_eur_per_kwh=np.array([rule.price_eur_per_kwh for rule in rules], float)[community],
            import_fee_eur_per_kwh=np.array([rule.import_fee_eur_per_kwh for rule in rules], float)[community],
        )

    def total(self, values: Floats) -> Floats:
        """Return, for each member, the sum of the [member, step] values over its community."""
        return group_sums(self.community, values, int(self.community.max()) + 1)[self.community]

    def mean(self, values: Floats, counts: Flags | bool = True) -> Floats:
        """Return, for each member, the mean of the [member, step] values over those of its community that count."""
        weight = np.broadcast_to(counts, len(self.home))[:, None].astype(float)
        return self.total(values * weight) / np.maximum(self.total(weight), 1)


class SharedEnergy(NamedTuple):
    """What the members received and gave, [member, step]. In each step of a community, the two add up alike."""

    members: Members
    received_kwh: Floats
    given_kwh: Floats


def allocate(members: Members, flow_kwh: Floats) -> SharedEnergy:
    """Divide each community's pool by its key, for the [member, step] flows at the members' meters."""
    imported = np.maximum(flow_kwh, 0)
    exported = np.maximum(-flow_kwh, 0)
    pool = members.total(exported)

    static_share = members.static_share[:, None]
    # Shares that were rounded may add up to a little more than one, and no more than the pool can be shared.
    static_share = static_share / np.maximum(members.total(static_share), 1)
    share = np.where(np.isnan(static_share), _fraction(imported, members.total(imported)), static_share)
    received = np.minimum(share * pool, imported)
    given = exported * np.minimum(_fraction(members.total(received), pool), 1)
    return SharedEnergy(members, received, given)


def planning_rates(
    members: Members, receiving_saves: Floats, giving_saves: Floats, both_fees: Floats
) -> tuple[Floats, Floats]:
    """Return each member's discount on its import, and the fee on its community's net import.

    All arrays are [member, step] in EUR/kWh. The first two are what the member saves on a kWh that it receives, and on
    one that it gives, apart from the internal price, which cancels. `both_fees` is what importing a kWh and exporting
    it again costs the member.

    A community's saving is the mean over its members. Plans ignore sharing that costs more than it saves, and give no
    discount that would make a member's bill concave, or that a static share of zero never earns.
    """
    can_receive = members.static_share != 0
    saving = np.maximum(members.mean(receiving_saves, can_receive) + members.mean(giving_saves), 0)
    discount = np.clip(both_fees, 0, saving) * can_receive[:, None]
    is_planned = members.total(discount) > 0
    return discount, saving * is_planned


@dataclass(frozen=True)
class SiteSharing:
    """The communities as plans and delivery see them: a table within `Sites`, with a row for each home."""

    community: Ints
    """A number that the members of one community have in common, or `NO_COMMUNITY`."""
    follows_community: Flags
    """Whether its batteries' own rule follows the community's flow, since it has no household."""
    discount_eur_per_kwh: Floats
    """A series: taken off its import fee."""
    net_import_fee_eur_per_kwh: Floats
    """A series, the same for all members: what the community's meter pays on its net import."""

    def meters(self) -> "CommunityMeters":
        """Return the meters of the communities in which sharing saves anything."""
        homes = np.flatnonzero(self.net_import_fee_eur_per_kwh.any((1, 2)))
        _, first, meter = np.unique(self.community[homes], return_index=True, return_inverse=True)
        return CommunityMeters(homes, meter, self.net_import_fee_eur_per_kwh[homes[first], 0])


class CommunityMeters(NamedTuple):
    """The meters that measure the net flow of a community each."""

    homes: Ints
    """[member]: its row in `Sites`."""
    meter: Ints
    """[member]: its community's meter."""
    fee_eur_per_kwh: Floats
    """[meter, step or 1]: paid on the net import."""

    def flow_kwh(self, home_flow_kwh: Floats) -> Floats:
        """Add up [home, step] flows to [meter, step]."""
        return group_sums(self.meter, home_flow_kwh[self.homes], len(self.fee_eur_per_kwh))

    def by_home(self, homes: int) -> Ints:
        """Return the meter that each of so many homes is behind, or `NO_COMMUNITY`."""
        meter = np.full(homes, NO_COMMUNITY)
        meter[self.homes] = self.meter
        return meter


def _fraction(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0)
