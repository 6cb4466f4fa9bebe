"""The merit order, which chooses among the devices' offers for one step within each home's limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from optimization.arrays import Flags, Floats, Ints, fill_in_order
from optimization.deferred import Cube, FlagVector, IntVector, Matrix, Vector, deferred_kernel
from optimization.one_store import clip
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
# The bands of a home's bill, by rising flow. Each begins at the edge of the same number.
_BEYOND_EXPORT_LIMIT, _EXPORT, _IMPORT, _ABOVE_PEAK, _BEYOND_IMPORT_LIMIT = range(5)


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
        least, most = reach_kwh or (np.minimum(wanted_kwh, 0), np.maximum(wanted_kwh, 0))
        return cls(home, least, *_firm_blocks(wanted_kwh, least, most, FIRM * priority))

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


@deferred_kernel
def _firm_blocks(wanted_kwh: Vector, least_kwh: Vector, most_kwh: Vector, price: float) -> tuple[Floats, Floats]:
    """Return the sizes and prices of three blocks: below, between and above idle and the wanted energy."""
    sizes = np.empty((len(wanted_kwh), 3))
    prices = np.empty((len(wanted_kwh), 3))
    for device in range(len(wanted_kwh)):
        low = min(wanted_kwh[device], 0.0)
        high = max(wanted_kwh[device], 0.0)
        sizes[device, 0] = low - least_kwh[device]
        sizes[device, 1] = high - low
        sizes[device, 2] = most_kwh[device] - high
        prices[device, 0] = LIMIT_SUPPORT
        prices[device, 1] = price if wanted_kwh[device] > 0 else -price
        prices[device, 2] = -LIMIT_SUPPORT
    return sizes, prices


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
    base_flow = sites.net_kwh[:, 0, 0] + np.bincount(home, least, len(sites))

    edges, fees = _bill_bands(sites.discounted())
    is_concave = fees[_IMPORT] < fees[_EXPORT]
    if np.count_nonzero(is_concave):
        # An export premium above the import fee makes the bill the lesser of two lines. The home is priced on the
        # line that gains more.
        export_gain, import_gain = (
            np.bincount(block_home, size * np.maximum(price - balance.short - fee[block_home], 0), len(base_flow))
            - fee * base_flow
            for fee in (fees[_EXPORT], fees[_IMPORT])
        )
        better_fee = np.where(export_gain > import_gain, fees[_EXPORT], fees[_IMPORT])
        # Export and import both get that fee. The band above the peak keeps its peak charge on top.
        fees[[_EXPORT, _IMPORT, _ABOVE_PEAK]] += is_concave * (better_fee - fees[[_EXPORT, _IMPORT, _IMPORT]])

    forced, piece_block, piece_size, piece_price = _cut_at_bands(block_home, size, price, base_flow, edges, fees)
    open_position = balance.position_kwh - base_flow.sum() - forced.sum()
    if meters := sites.community_meters():
        least_flow = base_flow + np.bincount(block_home, forced, len(sites))
        piece_home = block_home[piece_block]
        piece_size, piece_price = _through_community_meters(meters, least_flow, piece_home, piece_size, piece_price)
        piece_block = np.tile(piece_block, 2)
    accepted, marginal_price = _accept(piece_size, piece_price, open_position, balance)
    energy = least + np.bincount(device, forced + np.bincount(piece_block, accepted, len(forced)), len(least))
    ends = [0, *accumulate(len(group.home) for group in offers)]
    return Clearing([energy[first:end] for first, end in pairwise(ends)], marginal_price)


@deferred_kernel
def _cut_at_bands(
    block_home: IntVector, size: Vector, price: Vector, base_flow: Vector, edges: Matrix, fees: Matrix
) -> tuple[Floats, Ints, Floats, Floats]:
    """Cut the sorted blocks into *pieces* that each lie in one band of their home's bill.

    Within a home, the blocks raise its flow from `base_flow` one after the other. Returns each block's part below the
    lowest edge, which must be taken, and then each piece's block, its size, and its price less the band's fee.
    """
    forced = np.empty(len(size))
    most_pieces = len(size) + len(edges) * len(base_flow)  # An edge cuts one block in two.
    piece_block = np.empty(most_pieces, np.int64)
    piece_size = np.empty(most_pieces)
    piece_price = np.empty(most_pieces)
    pieces = 0
    flow = 0.0
    for block in range(len(size)):
        home = block_home[block]
        if block == 0 or home != block_home[block - 1]:
            flow = base_flow[home]
        below_band = clip(edges[0, home] - flow, 0.0, size[block])
        forced[block] = below_band
        for band in range(len(fees)):
            up_to_band_end = clip(edges[band + 1, home] - flow, 0.0, size[block])
            if up_to_band_end > below_band:
                piece_block[pieces] = block
                piece_size[pieces] = up_to_band_end - below_band
                piece_price[pieces] = price[block] - fees[band, home]
                pieces += 1
            below_band = up_to_band_end
        flow += size[block]
    return forced, piece_block[:pieces], piece_size[:pieces], piece_price[:pieces]


def _through_community_meters(
    meters: CommunityMeters, least_flow_kwh: Floats, piece_home: Ints, size: Floats, price: Floats
) -> tuple[Floats, Floats]:
    """Split each piece in two: the part that its community's surplus covers, and the part that pays its fee.

    A community's pieces raise its flow one after the other, highest price first, and those of one price share pro rata.
    The result has all the first parts, and then all the second.
    """
    meter = meters.by_home(len(least_flow_kwh))[piece_home]
    is_behind = meter != NO_COMMUNITY
    # A level is the pieces of one price in one community. They are sorted by community, and then by falling price.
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
    return np.concatenate([size - imported, imported]), np.concatenate([price, price - fee])


def _sorted_blocks(offers: Sequence[Offers], home: Ints) -> tuple[Ints, Floats, Floats]:
    """Return the device, size and price of each non-empty block, sorted by home and then by falling price."""
    blocks_per_device = np.array([group.block_kwh.shape[1] for group in offers])
    device = np.arange(len(home)).repeat(blocks_per_device.repeat([len(group.home) for group in offers]))
    size = np.concatenate([group.block_kwh for group in offers], axis=None)
    price = np.concatenate([group.eur_per_kwh for group in offers], axis=None)
    (order,) = (size > 0).nonzero()
    order = order[np.lexsort((-price[order], home[device[order]]))]
    return device[order], size[order], price[order]


def _bill_bands(sites: Sites) -> tuple[Floats, Floats]:
    """Return each home's bill as a piecewise linear function of its flow: edges [6, home] and slopes [5, home]."""
    return _band_table(
        sites.load_kwh,
        sites.pv_kwh,
        sites.import_limit_kwh,
        sites.export_limit_kwh,
        sites.devices_limit_kwh,
        sites.import_fee_eur_per_kwh,
        sites.export_fee_eur_per_kwh,
        sites.in_peak_hours,
        sites.curtailable,
        sites.exports_only_pv,
        sites.peak_kwh,
        sites.peak_eur_per_kwh,
    )


@deferred_kernel
def _band_table(
    load_kwh: Cube,
    pv_kwh: Cube,
    import_limit_kwh: Cube,
    export_limit_kwh: Cube,
    devices_limit_kwh: Cube,
    import_fee: Cube,
    export_fee: Cube,
    in_peak_hours: Cube,
    curtailable: FlagVector,
    exports_only_pv: FlagVector,
    peak_kwh: Vector,
    peak_eur_per_kwh: Vector,
) -> tuple[Floats, Floats]:
    """Return `_bill_bands` from the columns of `Sites`. The outer edges are its `flow_limits_kwh`."""
    edges = np.empty((6, len(curtailable)))
    slopes = np.empty((5, len(curtailable)))
    for home in range(len(curtailable)):
        net = load_kwh[home, 0, 0] - pv_kwh[home, 0, 0]
        pv = max(pv_kwh[home, 0, 0], 0.0)
        lowest = min(-export_limit_kwh[home, 0, 0], net + pv if curtailable[home] else net)
        if exports_only_pv[home]:
            lowest = max(lowest, min(-pv, net))
        highest = min(max(import_limit_kwh[home, 0, 0], net), max(net, 0.0) + devices_limit_kwh[home, 0, 0])
        import_limit = min(import_limit_kwh[home, 0, 0], highest)  # Lower under a cap on the devices.

        edges[_BEYOND_EXPORT_LIMIT, home] = lowest
        edges[_EXPORT, home] = max(-export_limit_kwh[home, 0, 0], lowest)
        edges[_IMPORT, home] = 0.0
        edges[_ABOVE_PEAK, home] = min(peak_kwh[home], import_limit) if in_peak_hours[home, 0, 0] > 0 else import_limit
        edges[_BEYOND_IMPORT_LIMIT, home] = import_limit
        edges[_BEYOND_IMPORT_LIMIT + 1, home] = highest

        slopes[_BEYOND_EXPORT_LIMIT, home] = -export_fee[home, 0, 0] - BEYOND_LIMIT
        slopes[_EXPORT, home] = -export_fee[home, 0, 0]
        slopes[_IMPORT, home] = import_fee[home, 0, 0]
        slopes[_ABOVE_PEAK, home] = import_fee[home, 0, 0] + peak_eur_per_kwh[home]
        slopes[_BEYOND_IMPORT_LIMIT, home] = import_fee[home, 0, 0] + BEYOND_LIMIT
    return edges, slopes


def _accept(size: Floats, price: Floats, open_position_kwh: float, balance: Balance) -> tuple[Floats, float]:
    """Return the accepted energy of each piece, and the marginal price.

    Pieces above the short price are accepted, and those below the long price are not. Those in between fill the
    position, highest price first. Pieces of one price share pro rata, so that identical devices stay identical.
    """
    price = price.round(9)
    short = balance.short
    long = balance.long
    if long > short:
        # Export earns more than import costs, so the step goes wholly to the side that gains more.
        def gain(rate: float) -> float:
            return size @ np.maximum(price - rate, 0) + rate * open_position_kwh

        short = long = max(short, long, key=gain)
    return _fill_position(size, price, (-price).argsort(kind="stable"), open_position_kwh, short, long)


@deferred_kernel
def _fill_position(
    size: Vector, price: Vector, by_falling_price: IntVector, position_kwh: float, short: float, long: float
) -> tuple[Floats, float]:
    """Return what `_accept` does, for a long price that is at most the short one."""
    accepted = np.zeros(len(size))
    lowest_accepted_price = short
    remaining = position_kwh
    first = 0
    while first < len(size) and price[by_falling_price[first]] >= long:
        # The pieces from `first` to `end` have one price.
        level_price = price[by_falling_price[first]]
        offered = 0.0
        end = first
        while end < len(size) and price[by_falling_price[end]] == level_price:
            offered += size[by_falling_price[end]]
            end += 1
        taken = offered if level_price > short else clip(remaining, 0.0, offered)
        if taken > 0:
            lowest_accepted_price = min(level_price, short)
            for rank in range(first, end):
                accepted[by_falling_price[rank]] = size[by_falling_price[rank]] * (taken / offered)
        remaining -= taken
        first = end
    if remaining != 0:
        return accepted, short if remaining < 0 else long
    return accepted, lowest_accepted_price
