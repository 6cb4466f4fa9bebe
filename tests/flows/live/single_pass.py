"""Settles a run of live days in one pass over their final records, hour by hour. It shares no code with flexbid.

Home `b` has PV and a lossless battery, and home `c` has a car that charges on arrival. Both pay for their peak.
"""

from dataclasses import dataclass, field
from datetime import timedelta

import pandas as pd

ZONE = "Europe/Amsterdam"
HOUR = pd.Timedelta(hours=1)
HOMES = ("b", "c")
PEAK_EUR_PER_KW = 10
CAPACITY_KWH, INITIAL_KWH, BATTERY_KW, CAR_KW = 10, 4, 3, 11
WEAR_EUR_PER_KWH = 1000 / 5000 / CAPACITY_KWH / 2  # Each kWh in or out, of a battery for 1,000 EUR and 5,000 cycles.
SHORT_PREMIUM, LONG_DISCOUNT, TRADING_EUR_PER_MWH = 40, 30, 1


def hours_of(day):
    first, end = (pd.Timestamp(each, tz=ZONE) for each in (day, day + timedelta(1)))
    return list(pd.date_range(first, end, freq="h", inclusive="left").tz_convert("UTC"))


def gate_of(day):
    return pd.Timestamp(f"{day - timedelta(1)} 12:00", tz=ZONE)


@dataclass
class Records:
    """The last word on everything. A correction overwrites its key."""

    meters: dict = field(default_factory=dict)  # (home, hour): (load, PV)
    prices: dict = field(default_factory=dict)  # hour: price
    imbalance: dict = field(default_factory=dict)  # hour: (short, long)
    trades: dict = field(default_factory=dict)  # (auction, hour): (volume, price)
    sessions: dict = field(default_factory=dict)  # plug_in: (plug_out, kWh to charge)
    bids: dict = field(default_factory=dict)  # day: [(made at, kWh in each hour)]
    exports: dict = field(default_factory=dict)  # day: [(exported at, kWh in each hour)]

    def reading(self, home, hour):
        while (home, hour) not in self.meters:
            hour -= 24 * HOUR
        return self.meters[home, hour]

    def bid_kwh(self, day):
        for events in (self.exports, self.bids):
            in_time = [kwh for time, kwh in events.get(day, []) if time <= gate_of(day)]
            if in_time:
                return in_time[-1]
        return 0

    def car_kwh(self, hour):
        for plug_in, (plug_out, wanted_kwh) in self.sessions.items():
            if plug_in <= hour < plug_out:
                return min(max(wanted_kwh - CAR_KW * ((hour - plug_in) / HOUR), 0), CAR_KW)
        return 0


def settle(records, days, *, battery_works):
    """Return each day's costs, by the names of their columns."""
    first_hour = hours_of(days[0])[0]
    history = [price for hour, price in records.prices.items() if first_hour - 28 * 24 * HOUR <= hour < first_hour]
    stock_price = sum(history) / len(history)
    level = INITIAL_KWH
    peaks = {}
    costs = {}
    for day in days:
        cost = dict.fromkeys(
            ("day_ahead_eur", "intraday_eur", "imbalance_eur", "aging_eur", "stock_eur", "other_eur"), 0
        )
        is_confirmed = any(("day-ahead", hour) in records.trades for hour in hours_of(day))
        for hour in hours_of(day):
            price = records.prices[hour]
            bought, paid = records.bid_kwh(day), price
            if is_confirmed:
                bought, paid = records.trades.get(("day-ahead", hour), (0, 0))
            traded, traded_at = records.trades.get(("ida1", hour), (0, 0))
            cost["day_ahead_eur"] += bought * paid / 1000
            cost["intraday_eur"] += (traded * traded_at + abs(traded) * TRADING_EUR_PER_MWH) / 1000

            flows = {home: records.reading(home, hour)[0] - records.reading(home, hour)[1] for home in HOMES}
            charged = max(min(-flows["b"], BATTERY_KW, CAPACITY_KWH - level), -BATTERY_KW, -level) * battery_works
            level += charged
            flows["b"] += charged
            flows["c"] += records.car_kwh(hour)
            cost["aging_eur"] += abs(charged) * WEAR_EUR_PER_KWH
            cost["stock_eur"] -= charged * stock_price / 1000

            short, long = records.imbalance.get(hour, (price + SHORT_PREMIUM, price - LONG_DISCOUNT))
            missing = sum(flows.values()) - bought - traded
            cost["imbalance_eur"] += missing * (short if missing > 0 else long) / 1000
            for home, kw in flows.items():
                peak = peaks.get((home, day.month), 0)
                cost["other_eur"] += PEAK_EUR_PER_KW * max(kw - peak, 0)
                peaks[home, day.month] = max(peak, kw)
        costs[day] = cost | {"total_eur": sum(cost.values())}
    return pd.DataFrame.from_dict(costs, orient="index").astype(float)
