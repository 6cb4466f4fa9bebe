"""The plain NumPy versions of delivery's kernels. They are the oracles that the compiled ones must agree with."""

from dataclasses import replace

import numpy as np

from optimization import aging
from optimization.arrays import fill_in_order
from optimization.delivery.correction import batteries as battery_kernels
from optimization.delivery.correction.thermal import LEVELS
from optimization.delivery.merit_order import BEYOND_LIMIT, FIRM, LIMIT_SUPPORT, Offers
from optimization.levels import next_level_kwh
from optimization.stores import RESERVE_EUR_PER_KWH_HOUR

SEGMENTS = battery_kernels.SEGMENTS

# Stores


def reach(stores):
    idle_level = stores.idle_level_kwh()
    max_charge, max_discharge = stores.power_kwh()
    minimum = np.maximum(stores.devices.min_kwh, stores.devices.urgent_kwh)
    to_minimum = stores.energy(np.minimum(minimum - idle_level + stores.running_loss_kwh, 0))
    to_full = stores.energy_with_running_loss(stores.devices.capacity_kwh - idle_level)
    return np.maximum(to_minimum, -max_discharge[:, 0, 0]), np.clip(to_full, 0, max_charge[:, 0, 0])


def follow(stores, energy_kwh, until_kwh):
    """Return the energy, the level and the unserved draw of a schedule whose charging stops at `until_kwh`."""
    wanted, draw, ceiling = np.broadcast_arrays(stores.stored(energy_kwh), stores.draw_kwh, until_kwh)
    change, balance = np.empty((2, *wanted.shape))
    level = stores.start_kwh[:, None]
    for step in range(wanted.shape[2]):
        idle_level = next_level_kwh(level, retention=stores.retention[:, None], draw_kwh=draw[..., step])
        change[..., step] = np.minimum(wanted[..., step], np.maximum(ceiling[..., step] - idle_level, 0))
        balance[..., step] = idle_level + change[..., step]
        level = np.maximum(balance[..., step], 0)
    return stores.energy(change), np.maximum(balance, 0), np.maximum(-balance, 0)


def spread_need(sessions, step_kwh, available, order):
    """Return what sessions store before the horizon and by its end, and the most that they could store before it."""
    before = -order.min()
    steps = available.shape[1]
    share = sessions.plugged(-before, len(order) - before)
    share[:, before : before + steps] = available
    most_kwh = share * step_kwh[:, None]
    stored_kwh = fill_in_order(most_kwh[:, order + before], sessions.target_kwh - sessions.start_kwh)
    return stored_kwh[:, order < 0].sum(1), stored_kwh[:, order < steps].sum(1), most_kwh[:, :before].sum(1)


def next_fills(width_kwh, fill_kwh, above_min_kwh):
    change = above_min_kwh - fill_kwh.sum(1)
    return fill_kwh + fill_in_order(width_kwh - fill_kwh, change) - fill_in_order(fill_kwh, -change)


def segment_fills(width_kwh, above_min_kwh):
    fill = np.zeros_like(width_kwh)
    for level in above_min_kwh.T:
        fill = next_fills(width_kwh, fill, level)
    return fill


# The merit order


def firm_offers(home, wanted_kwh, priority, least, most):
    low = np.minimum(wanted_kwh, 0)
    high = np.maximum(wanted_kwh, 0)
    blocks = np.column_stack([low - least, high - low, most - high])
    when_charging = [LIMIT_SUPPORT, FIRM * priority, -LIMIT_SUPPORT]
    when_discharging = [LIMIT_SUPPORT, -FIRM * priority, -LIMIT_SUPPORT]
    return Offers(home, least, blocks, np.where(wanted_kwh[:, None] > 0, when_charging, when_discharging))


def bill_bands(sites):
    lowest, highest = (limit[:, 0, 0] for limit in sites.flow_limits_kwh())
    import_limit = np.minimum(sites.import_limit_kwh[:, 0, 0], highest)
    peak = np.minimum(sites.peak_ceiling_kwh(sites.peak_kwh)[:, 0, 0], import_limit)
    export_limit = np.maximum(-sites.export_limit_kwh[:, 0, 0], lowest)
    import_slope = sites.import_fee_eur_per_kwh[:, 0, 0]
    export_slope = -sites.export_fee_eur_per_kwh[:, 0, 0]
    edges = [lowest, export_limit, np.zeros(len(sites)), peak, import_limit, highest]
    slopes = [
        export_slope - BEYOND_LIMIT,
        export_slope,
        import_slope,
        import_slope + sites.peak_eur_per_kwh,
        import_slope + BEYOND_LIMIT,
    ]
    return np.array(edges), np.array(slopes)


def clear_with_price(offers, balance, sites):
    """Return all devices' energy and the marginal price, for homes with no community and no export premium."""
    least = np.concatenate([group.least_kwh for group in offers])
    home = np.concatenate([group.home for group in offers])
    blocks_per_device = np.concatenate([np.full(len(group.home), group.block_kwh.shape[1]) for group in offers])
    device = np.arange(len(home)).repeat(blocks_per_device)
    size = np.concatenate([group.block_kwh.ravel() for group in offers])
    price = np.concatenate([group.eur_per_kwh.ravel() for group in offers])
    order = np.lexsort((-price, home[device]))
    device = device[order]
    size = size[order]
    block_home = home[device]

    base_flow = sites.net_kwh[:, 0, 0] + np.bincount(home, least, len(sites))
    preceding = size.cumsum() - size
    flow_before_block = base_flow[block_home] + preceding - preceding[np.searchsorted(block_home, block_home)]
    edges, fees = bill_bands(sites)
    below_edge = np.clip(edges[:, block_home] - flow_before_block, 0, size)
    forced = below_edge[0]
    open_position = balance.position_kwh - base_flow.sum() - forced.sum()
    band_price = price[order] - fees[:, block_home]
    accepted, marginal_price = accept(np.diff(below_edge, axis=0), band_price, open_position, balance)
    return least + np.bincount(device, forced + accepted.sum(0), len(least)), marginal_price


def accept(size, price, open_position_kwh, balance):
    is_offered = size > 0
    negated_prices, price_level = np.unique(-price[is_offered].round(9), return_inverse=True)
    prices = -negated_prices
    offered = np.bincount(price_level, size[is_offered], len(prices))
    short = balance.short
    long = balance.long
    if long > short:
        short = long = max(short, long, key=lambda at: offered @ np.maximum(prices - at, 0) + at * open_position_kwh)
    total = np.clip(open_position_kwh, offered[prices > short].sum(), offered[prices >= long].sum())
    accepted_by_level = np.clip(total - (offered.cumsum() - offered), 0, offered)
    accepted = np.zeros(size.shape)
    accepted[is_offered] = size[is_offered] * (accepted_by_level / offered)[price_level]
    if total != open_position_kwh:
        return accepted, short if total > open_position_kwh else long
    return accepted, float(np.clip(prices[accepted_by_level > 0].min(initial=short), long, short))


# The correction policy


def prices_at(parameters, home, step):
    """Return what a kWh costs in each device's home, as [outcome, device, 1]."""
    return (parameters.shadow_price[:, step, None] + parameters.fee[home, step])[..., None]


def interpolate(values, share):
    place = np.clip(share, 0, 1) * (values.shape[1] - 1)
    below = np.minimum(place.astype(int), values.shape[1] - 2)
    rows = np.arange(len(values))[:, None]
    return values[rows, below] * (below + 1 - place) + values[rows, below + 1] * (place - below)


class BatteryOffers:
    def __init__(self, rated, hours, parameters, *, holds_reserves):
        self.holds_reserves = holds_reserves
        self.rated = rated
        self.batteries = rated.devices
        self.hours = hours
        self.parameters = parameters
        self.width_kwh, self.wear = aging.depth_segments(self.batteries, SEGMENTS)
        self.values = self.segment_values()
        self.price_shifts = self.shifts_to_plan()

    def __call__(self, step, stores):
        minimum = self.batteries.min_kwh
        past = aging.past_for_planning(self.batteries, stores.past_kwh)
        offers = self.segment_offers(step, segment_fills(self.width_kwh, past - minimum[:, None]), stores)
        blocks = offers.block_kwh
        prices = offers.eur_per_kwh + self.price_shifts[step][:, None]
        if self.parameters.level_worth.size:
            prices = self.combined_estimates(step, stores, offers, prices)
        buffer_kwh = self.parameters.spare_kwh[:, step]
        if buffer_kwh.any():
            to_buffer = stores.energy(minimum + buffer_kwh - stores.start_kwh)
            within_buffer = fill_in_order(blocks, (to_buffer - offers.least_kwh) * (buffer_kwh > 0))
            blocks = np.hstack([within_buffer, blocks - within_buffer])
            prices = np.hstack([prices + RESERVE_EUR_PER_KWH_HOUR, prices])
        return replace(offers, block_kwh=blocks, eur_per_kwh=prices)

    def combined_estimates(self, step, stores, offers, on_plan):
        batteries = self.batteries
        blocks = offers.block_kwh
        energy_at_middle = offers.least_kwh[:, None] + blocks.cumsum(1) - blocks / 2
        level_at_middle = stores.start_kwh[:, None] + stores.stored(energy_at_middle)
        levels = np.column_stack([level_at_middle, self.parameters.level_kwh[:, step]])
        share = (levels - batteries.min_kwh[:, None]) / np.maximum(self.width_kwh.sum(1), 1e-9)[:, None]
        values = interpolate(self.parameters.level_worth[:, step], share)
        block_value = values[:, :-1]

        level_per_kwh = np.column_stack([1 / batteries.discharge_efficiency, batteries.charge_efficiency])
        level_per_kwh = level_per_kwh.repeat(SEGMENTS, 1)
        by_segment = on_plan + (block_value - values[:, -1:]) * level_per_kwh
        if self.holds_reserves:
            return by_segment
        wear = (self.wear + battery_kernels.typical_wear(batteries)[:, None]) / 4
        by_level = (block_value + np.hstack([wear[:, ::-1], -wear])) * level_per_kwh
        return (by_segment + by_level) / 2

    def segment_values(self):
        batteries = self.batteries
        parameters = self.parameters
        share_per_kw = self.hours / np.maximum(batteries.capacity_kwh - batteries.min_kwh, 1e-9)
        charge_rate = np.minimum(share_per_kw * batteries.charge_kw, 1)[:, None]
        discharge_rate = np.minimum(share_per_kw * batteries.discharge_kw, 1)[:, None]
        values = [parameters.end_worth[self.rated.device, None] + 0 * self.wear]
        for step in range(parameters.steps - 1, 0, -1):
            later = values[-1]
            price = prices_at(parameters, batteries.home, step)
            sold = np.maximum(price * batteries.discharge_efficiency[:, None] - self.wear / 2 - later, 0).mean(0)
            bought = np.minimum(price / batteries.charge_efficiency[:, None] + self.wear / 2 - later, 0).mean(0)
            discharging = discharge_rate * parameters.discharge_share[:, step, None]
            charging = charge_rate * parameters.charge_share[:, step, None]
            values.append(later + discharging * sold + charging * bought)
        return values[::-1]

    def segment_offers(self, step, fill_kwh, stores):
        value = self.values[step]
        charge_efficiency = self.batteries.charge_efficiency[:, None]
        discharge_efficiency = self.batteries.discharge_efficiency[:, None]
        least, most = reach(stores)
        discharge_blocks = fill_in_order(fill_kwh * discharge_efficiency, -least)
        room_kwh = self.width_kwh - fill_kwh
        room_kwh[:, -1] += stores.running_loss_kwh
        charge_blocks = fill_in_order(room_kwh / charge_efficiency, most)
        discharge_prices = (value + self.wear / 2) / discharge_efficiency
        charge_prices = (value - self.wear / 2) * charge_efficiency
        blocks = np.hstack([discharge_blocks[:, ::-1], charge_blocks])
        return Offers(self.batteries.home, least, blocks, np.hstack([discharge_prices[:, ::-1], charge_prices]))

    def shifts_to_plan(self):
        batteries = self.batteries
        parameters = self.parameters
        tolerance_kwh = battery_kernels.PLAN_TOLERANCE_PER_HOUR * batteries.capacity_kwh[:, None] * self.hours
        fill = segment_fills(self.width_kwh, parameters.past_kwh - batteries.min_kwh[:, None])
        shifts = []
        for step, planned_level in enumerate(parameters.level_kwh.T):
            level = batteries.min_kwh + fill.sum(1)
            on_plan = replace(
                self.rated.at(level),
                charge_hours=self.hours * parameters.charge_share[:, step, None, None],
                discharge_hours=self.hours * parameters.discharge_share[:, step, None, None],
            )
            offers = self.segment_offers(step, fill, on_plan)
            accepted = fill_in_order(offers.block_kwh, self.rated.energy(planned_level - level) - offers.least_kwh)
            is_accepted = accepted[:, ::-1].cumsum(1)[:, ::-1] > tolerance_kwh
            is_rejected = (offers.block_kwh - accepted).cumsum(1) > tolerance_kwh
            lowest_accepted = np.where(is_accepted, offers.eur_per_kwh, np.inf).min(1)
            highest_rejected = np.where(is_rejected, offers.eur_per_kwh, -np.inf).max(1)
            price = prices_at(parameters, batteries.home, step).mean(0)[:, 0]
            shifts.append(price - np.clip(price, highest_rejected, lowest_accepted))
            fill = next_fills(self.width_kwh, fill, planned_level - batteries.min_kwh)
        return shifts


class ThermalOffers:
    def __init__(self, rated, terms, parameters):
        self.rated = rated
        self.terms = terms
        self.parameters = parameters
        self.grid_kwh = rated.devices.capacity_kwh[:, None] * np.linspace(0, 1, LEVELS)
        self.values = self.heat_values()

    def __call__(self, step, stores):
        gain = stores.gain[:, 0]
        soft_minimum = self.parameters.reserve_kwh[:, step, None]
        block_ends = np.hstack([np.zeros_like(soft_minimum), np.maximum(self.grid_kwh, soft_minimum)])
        energy_to_ends = np.clip((block_ends - stores.idle_level_kwh()[:, None]) / gain, 0, reach(stores)[1][:, None])
        value = self.values[step]
        for_draw = np.full_like(soft_minimum, self.terms.unserved_eur_per_kwh)
        for_soft_minimum = value[:, :1] + stores.reserve_eur_per_kwh_hour[:, None]
        between_levels = (value[:, 1:] + value[:, :-1]) / 2
        prices = np.hstack([for_draw, for_soft_minimum, between_levels]) * gain
        return Offers(stores.devices.home, np.zeros(len(stores)), np.diff(energy_to_ends, prepend=0), prices)

    def heat_values(self):
        rated = self.rated
        parameters = self.parameters
        full_power_kwh = rated.power_kwh()[0][:, 0]
        retention = rated.retention[:, None]
        values = [parameters.end_worth[rated.device, None] + 0 * self.grid_kwh]
        for step in range(parameters.steps - 1, 0, -1):
            gain = parameters.gain[:, step, None]
            unheated = next_level_kwh(self.grid_kwh, retention=retention, draw_kwh=parameters.draw_kwh[:, step, None])
            lowest = self.value_at(values[-1], unheated + full_power_kwh * gain)
            must_heat = unheated < parameters.reserve_kwh[:, step, None]
            highest = np.where(must_heat, np.inf, self.value_at(values[-1], unheated))
            heat_prices = prices_at(parameters, rated.devices.home, step) / gain
            values.append(retention * np.clip(heat_prices, lowest, highest).mean(0))
        return values[::-1]

    def value_at(self, values, level_kwh):
        share = level_kwh / self.grid_kwh[:, -1:]
        return np.where(share > 1, -np.inf, interpolate(values, share))
