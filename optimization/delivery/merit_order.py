"""The merit order, which chooses among the devices' offers for one step within each home's limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from optimization.arrays import Flags, Floats, Ints, fill_in_order
from optimization.sharing import NO_COMMUNITY, CommunityMeters
from optimization.sites import Sites

# Artificial prices in EUR/kWh. They are far above any market price, so only their order matters.
FIRM = 1e3
"""Energy offered at this price is taken unless a home's limit forbids it. At minus this price it is not taken."""
LIMIT_SUPPORT = 4 * FIRM
"""What a device with a firm offer asks for leaving the range between idle and its wanted energy."""
BEYOND_LIMIT = 5 * FIRM
"""The cost of exceeding a connection limit."""
_UNLIMITED_KWH = 1e9


@dataclass(frozen=True)
class Offers:
    """The devices' demand curves for one step.

    Each device takes at least `least_kwh`, and each further block if the step's price is below the block's price.
    """

    home: Ints
    """[device]: the row of its home."""
    least_kwh: Floats
    """[device]. It is at most zero, and at least zero once all blocks are added, so idling is always on offer."""
    block_kwh: Floats
    """[device, block]"""
    eur_per_kwh: Floats
    """[device, block]"""

    @classmethod
    def firm(
        cls, home: Ints, wanted_kwh: Floats, priority: float = 1, reach_kwh: tuple[Floats, Floats] | None = None
    ) -> Self:
        """Return offers that take `wanted_kwh` at any market price.

        At a home's limit, the lowest priority is reduced toward zero first. If that is not enough, a device goes on as
        far as `reach_kwh`, its least and its most energy.
        """
        low = np.minimum(wanted_kwh, 0)
        high = np.maximum(wanted_kwh, 0)
        least, most = reach_kwh or (low, high)
        blocks = np.column_stack([low - least, high - low, most - high])
        when_charging = [LIMIT_SUPPORT, FIRM * priority, -LIMIT_SUPPORT]
        when_discharging = [LIMIT_SUPPORT, -FIRM * priority, -LIMIT_SUPPORT]
        return cls(home, least, blocks, np.where(wanted_kwh[:, None] > 0, when_charging, when_discharging))

    def overridden(self, rows: Flags, other: Self) -> "Offers":
        """Return these offers with the given rows taken from `other`."""
        return Offers(
            home=self.home,
            least_kwh=np.where(rows, other.least_kwh, self.least_kwh),
            block_kwh=np.hstack([self.block_kwh * ~rows[:, None], other.block_kwh * rows[:, None]]),
            eur_per_kwh=np.hstack([self.eur_per_kwh, other.eur_per_kwh]),
        )

    def split_at_idle(self) -> "Offers":
        """Return the same offers in twice as many blocks by falling price: first those below idle, then those above."""
        order = np.argsort(-self.eur_per_kwh, axis=1, kind="stable")
        blocks = np.take_along_axis(self.block_kwh, order, 1)
        prices = np.take_along_axis(self.eur_per_kwh, order, 1)
        below_idle = fill_in_order(blocks, -self.least_kwh)
        return Offers(self.home, self.least_kwh, np.hstack([below_idle, blocks - below_idle]), np.tile(prices, 2))

    def withdrawn(self, rows: Flags) -> "Offers":
        """Return these offers with the given rows idle at any price."""
        return Offers(self.home, self.least_kwh * ~rows, self.block_kwh * ~rows[:, None], self.eur_per_kwh)

    def value_eur(self, energy_kwh: Floats) -> Floats:
        """Return what each device's energy is worth to it, compared with idling."""
        split = self.split_at_idle()
        accepted = fill_in_order(split.block_kwh, energy_kwh - self.least_kwh)
        when_idle = fill_in_order(split.block_kwh, -self.least_kwh)
        return ((accepted - when_idle) * split.eur_per_kwh).sum(1)


@dataclass(frozen=True)
class Balance:
    """A step's traded position, and the planning prices in EUR/kWh for being short or long of it."""

    position_kwh: float
    short: float
    long: float


class Clearing(NamedTuple):
    energy_kwh: list[Floats]
    """One array for each group of offers."""
    eur_per_kwh: float
    """The marginal price, between the long and the short one."""


def clear(offers: Sequence[Offers], balance: Balance, sites: Sites) -> list[Floats]:
    """Return each device's energy, as one array for each element of `offers`."""
    return clear_with_price(offers, balance, sites).energy_kwh


def bill_eur(sites: Sites, flow_kwh: Floats) -> Floats:
    """Return each home's bill for one step's flow as the merit order sees it, with the cost of exceeding a limit."""
    edges, slopes = _bill_bands(sites)
    edges[0] = -np.inf
    edges[-1] = np.inf
    edges = np.clip(edges, -_UNLIMITED_KWH, _UNLIMITED_KWH)
    in_band = np.clip(flow_kwh, edges[:-1], edges[1:]) - np.clip(0, edges[:-1], edges[1:])
    return (in_band * slopes).sum(0)


def clear_with_price(offers: Sequence[Offers], balance: Balance, sites: Sites) -> Clearing:
    """Return each device's energy and the step's marginal price.

    The result maximizes the value of the accepted blocks, less imbalance and the homes' bills after sharing.
    `sites` covers one scenario and this one step.
    """
    least = np.concatenate([group.least_kwh for group in offers])
    home = np.concatenate([group.home for group in offers])
    device, size, price = _sorted_blocks(offers, home)
    block_home = home[device]

    # Within a home, the blocks raise its flow one after the other, highest price first, through the bands of its bill.
    base_flow = sites.net_kwh[:, 0, 0] + np.bincount(home, least, len(sites))
    preceding = size.cumsum() - size
    first_of_home = np.searchsorted(block_home, block_home)
    flow_before_block = base_flow[block_home] + preceding - preceding[first_of_home]

    edges, fees = _bill_bands(sites.discounted())
    # The rows of `fees` are the bands: 1 is export, 2 is import up to the peak, and 3 is import above it.
    is_concave = fees[2] < fees[1]
    if is_concave.any():
        # An export premium above the import fee makes the bill the lesser of two lines. The home is priced on the
        # line that gains more.
        export_gain, import_gain = (
            np.bincount(block_home, size * np.maximum(price - balance.short - fee[block_home], 0), len(base_flow))
            - fee * base_flow
            for fee in fees[1:3]
        )
        better_fee = np.where(export_gain > import_gain, fees[1], fees[2])
        # Export and import both get that fee. The band above the peak keeps its peak charge on top.
        fees[1:4] += is_concave * (better_fee - fees[[1, 2, 2]])

    # [edge, block]: the part of each block below each edge. What lies below the lowest edge must be taken.
    below_edge = np.clip(edges[:, block_home] - flow_before_block, 0, size)
    forced = below_edge[0]
    open_position = balance.position_kwh - base_flow.sum() - forced.sum()
    band_size: Floats = np.diff(below_edge, axis=0)
    band_price: Floats = price - fees[:, block_home]
    if meters := sites.community_meters():
        least_flow = base_flow + np.bincount(block_home, forced, len(sites))
        band_size, band_price = _through_community_meters(meters, least_flow, block_home, band_size, band_price)
    accepted, marginal_price = _accept(band_size, band_price, open_position, balance)
    energy = least + np.bincount(device, forced + accepted.sum(0), len(least))
    return Clearing(np.split(energy, np.cumsum([len(group.home) for group in offers])[:-1]), marginal_price)


def _through_community_meters(
    meters: CommunityMeters, least_flow_kwh: Floats, block_home: Ints, size: Floats, price: Floats
) -> tuple[Floats, Floats]:
    """Split each [band, block] in two: the part that its community's surplus covers, and the part that pays its fee.

    A community's blocks raise its flow one after the other, highest price first, and those of one price share pro rata.
    The result has twice as many bands.
    """
    meter = np.broadcast_to(meters.by_home(len(least_flow_kwh))[block_home], size.shape)
    is_behind = (meter != NO_COMMUNITY) & (size > 0)
    # A level is the blocks of one price in one community. They are sorted by community, and then by falling price.
    negated_prices, price_rank = np.unique(-price[is_behind].round(9), return_inverse=True)
    keys, level = np.unique(meter[is_behind] * len(negated_prices) + price_rank, return_inverse=True)
    level_meter = keys // max(len(negated_prices), 1)
    offered = np.bincount(level, size[is_behind], len(keys))
    preceding = offered.cumsum() - offered
    preceding -= preceding[np.searchsorted(level_meter, level_meter)]
    surplus = -meters.flow_kwh(least_flow_kwh[:, None])[level_meter, 0]
    imported_share = 1 - np.clip((surplus - preceding) / offered, 0, 1)

    imported = np.zeros(size.shape)
    imported[is_behind] = size[is_behind] * imported_share[level]
    fee = meters.fee_eur_per_kwh[meter, 0]  # Outside a community it is another's, but applies to no energy.
    return np.vstack([size - imported, imported]), np.vstack([price, price - fee])


def _sorted_blocks(offers: Sequence[Offers], home: Ints) -> tuple[Ints, Floats, Floats]:
    """Return the device, size and price of each non-empty block, sorted by home and then by falling price."""
    blocks_per_device = np.concatenate([np.full(len(group.home), group.block_kwh.shape[1]) for group in offers])
    device = np.arange(len(home)).repeat(blocks_per_device)
    size = np.concatenate([group.block_kwh.ravel() for group in offers])
    price = np.concatenate([group.eur_per_kwh.ravel() for group in offers])
    order = np.flatnonzero(size > 0)
    order = order[np.lexsort((-price[order], home[device[order]]))]
    return device[order], size[order], price[order]


def _bill_bands(sites: Sites) -> tuple[Floats, Floats]:
    """Return each home's bill as a piecewise linear function of its flow: edges [6, home] and slopes [5, home].

    The bands are: beyond the export limit, export, import up to the peak, above the peak, and beyond the import limit.
    """
    lowest, highest = (limit[:, 0, 0] for limit in sites.flow_limits_kwh())
    import_limit = np.minimum(sites.import_limit_kwh[:, 0, 0], highest)  # Lower under a cap on the devices.
    export_limit = sites.export_limit_kwh[:, 0, 0]
    import_slope = sites.import_fee_eur_per_kwh[:, 0, 0]
    export_slope = -sites.export_fee_eur_per_kwh[:, 0, 0]
    edges = [
        lowest,
        np.maximum(-export_limit, lowest),
        np.zeros(len(sites)),
        np.minimum(sites.peak_ceiling_kwh(sites.peak_kwh)[:, 0, 0], import_limit),
        import_limit,
        highest,
    ]
    slopes = [
        export_slope - BEYOND_LIMIT,
        export_slope,
        import_slope,
        import_slope + sites.peak_eur_per_kwh,
        import_slope + BEYOND_LIMIT,
    ]
    return np.array(edges), np.array(slopes)


def _accept(size: Floats, price: Floats, open_position_kwh: float, balance: Balance) -> tuple[Floats, float]:
    """Return the accepted energy of each block, and the marginal price.

    Blocks above the short price are accepted, and those below the long price are not. Those in between fill the
    position, highest price first. Blocks of one price share pro rata, so that identical devices stay identical.
    """
    is_offered = size > 0
    negated_prices, price_level = np.unique(-price[is_offered].round(9), return_inverse=True)
    prices = -negated_prices
    offered = np.bincount(price_level, size[is_offered], len(prices))
    short = balance.short
    long = balance.long
    if long > short:
        # Export earns more than import costs, so the step goes wholly to the side that gains more.
        def gain(rate: float) -> float:
            return offered @ np.maximum(prices - rate, 0) + rate * open_position_kwh

        short = long = max(short, long, key=gain)
    total = np.clip(open_position_kwh, offered[prices > short].sum(), offered[prices >= long].sum())
    accepted_by_level = np.clip(total - (offered.cumsum() - offered), 0, offered)
    accepted = np.zeros(size.shape)
    accepted[is_offered] = size[is_offered] * (accepted_by_level / offered)[price_level]
    if total != open_position_kwh:
        return accepted, short if total > open_position_kwh else long
    return accepted, float(np.clip(prices[accepted_by_level > 0].min(initial=short), long, short))
