"""Whatever the order of the records, and whichever runs are missed or killed, the books end as a single pass gives.

For a long run: `FLEXBID_SEEDS=1000 FLEXBID_DAYS=31 pytest tests/flows/live/test_any_order.py -m slow`.
"""

import os
import random
from contextlib import suppress
from datetime import date, timedelta
from itertools import count

import numpy as np
import pandas as pd
import pytest

from flows.day.decisions import bid_placed
from flows.day.ledger import Ledger
from flows.live.bid import open_live_day
from flows.live.desk import export_bid
from flows.live.fallbacks import resting_plan
from flows.live.gates import why_bid_stands
from flows.live.revisions import restore_decisions, store_revision
from flows.live.settle import settle_open_days
from flows.runtime.context import RunContext
from optimization.market.orders import quantity_bid
from optimization.strategies.interface import Decision
from storage.ingest import ingest_inbox
from storage.snapshots import save_config_snapshot
from storage.workspace import open_workspace
from tests.flows.commands import flexbid
from tests.flows.live import single_pass
from tests.flows.live.single_pass import HOMES, HOUR, Records, hours_of
from tests.flows.workspaces import at

SETTINGS = """
[site]
latitude = 52.1
longitude = 5.1
timezone = "Europe/Amsterdam"
step_minutes = 60
[market]
zone = "NL"
short_premium_eur_per_mwh = 40
long_discount_eur_per_mwh = 30
[operations]
workers = 1
[charges.peak]
peak_eur_per_kw_month = 10
[planning]
learn_premiums = false
"""
PACK = "charge_efficiency,discharge_efficiency,price_eur,cycles_at_full_depth,aging_exponent"
PORTFOLIO = {
    "homes": "home_id,import_limit_kw,export_limit_kw,pv_kwp,charges\nb,40,40,8,peak\nc,40,40,0,peak\n",
    "batteries": f"device_id,home_id,capacity_kwh,initial_kwh,charge_kw,discharge_kw,{PACK}\n"
    "bat,b,10,4,3,3,1,1,1000,5000,1\n",
    "evs": f"device_id,home_id,capacity_kwh,charge_kw,discharge_kw,{PACK}\ncar,c,90,11,0,1,1,1000,5000,1\n",
}
# The days span the change to summer time and the turn of a month.
LAST_OF_MARCH = date(2025, 3, 31)
# At most one file of each group is damaged, since the others are what it is restored from.
DAMAGEABLE = (
    ("decisions", "decision_revisions"),
    ("bids",),
    ("bid_exports", "_arrays/exports"),
    ("evaluations",),
    ("deliveries",),
    ("_arrays/planned",),
    ("_arrays/closed",),
    ("_arrays/settled",),
    ("_arrays/clock",),
    ("_arrays/backlog",),
)


class Sequence:
    """Draws the records of some days, and plays them to flexbid late and out of order."""

    def __init__(self, root, seed, day_count, monkeypatch):
        self.root = root
        self.rng = random.Random(seed)
        self.monkeypatch = monkeypatch
        self.strategy = self.rng.choice(["idle", "self-consumption"])
        first = LAST_OF_MARCH - timedelta(self.rng.randrange(1, day_count))
        self.days = [first + timedelta(number) for number in range(day_count)]
        self.records = Records()
        self.held = []
        self.files = count()
        self.damageable = [self.rng.choice(group) for group in DAMAGEABLE]
        self.log = []
        (root / "portfolio").mkdir(parents=True)
        (root / "flexbid.toml").write_text(f'{SETTINGS}strategy = "{self.strategy}"\n')
        for name, text in PORTFOLIO.items():
            (root / f"portfolio/{name}.csv").write_text(text)
        self.workspace = open_workspace(root)

    def play(self):
        eve = self.days[0] - timedelta(1)
        history = hours_of(eve)
        self.deliver([self.readings("b", history), self.readings("c", history), self.prices(history)])
        for day in self.days:
            self.held += self.draw(day)
            self.mishaps(at(day - timedelta(1), "08:00"))
            self.trade(day)
        for later in (1, 2):
            self.mishaps(at(self.days[-1] + timedelta(later), "08:00"))
        self.deliver(self.held)
        if any(entry.startswith("damage") for entry in self.log):
            flexbid("-w", self.root, "verify", status=None)
        self.settle(at(self.days[-1] + timedelta(3), "08:00"))

    def draw(self, day):
        """Return a day's files. Some readings and imbalance prices never come."""
        rng = self.rng
        hours = hours_of(day)
        late_hour = rng.choice(hours)
        files = [self.readings(home, rng.sample(hours, rng.choice([len(hours), 20]))) for home in HOMES]
        files += [self.prices([hour for hour in hours if hour != late_hour]), self.prices([late_hour])]
        for _ in range(rng.randrange(3)):
            files.append(self.readings(rng.choice(HOMES), [rng.choice(hours)], most_kwh=16))
        if rng.random() < 0.3:
            files.append(self.prices([rng.choice(hours)]))
        if rng.random() < 0.5:
            files.append(("imbalance", {hour: (rng.randint(300, 600), rng.randint(-90, 0)) for hour in hours}))
        for auction in ("day-ahead", "ida1"):
            if rng.random() < 0.3:
                fills = {(auction, hour): (rng.randint(-5, 5), rng.randint(1, 200)) for hour in rng.sample(hours, 3)}
                files.append(("trades", fills))
        if rng.random() < 0.6:
            plug_in = hours[-rng.randint(1, 4)]
            for _ in range(rng.randint(1, 2)):
                files.append(("sessions", {plug_in: (plug_in + rng.randint(7, 12) * HOUR, rng.randint(5, 70))}))
        return files

    def readings(self, home, hours, most_kwh=2):
        def sun_kwh(hour):
            return round(self.rng.uniform(0, 4), 2) * (home == "b" and 8 <= hour.hour < 15)

        return "meters", {(home, hour): (round(self.rng.uniform(0, most_kwh), 2), sun_kwh(hour)) for hour in hours}

    def prices(self, hours):
        return "prices", {hour: self.rng.randint(1, 300) for hour in hours}

    def deliver(self, files):
        """Put the files in the inbox, joined by kind, and note them as the last word."""
        by_kind = {}
        for kind, rows in files:
            by_kind.setdefault(kind, {}).update(rows)
            getattr(self.records, kind).update(rows)
        for kind, rows in by_kind.items():
            (self.root / "inbox" / kind).mkdir(parents=True, exist_ok=True)
            as_table(kind, rows).to_csv(self.root / f"inbox/{kind}/{next(self.files):04}.csv", index=False)
        ingest_inbox(self.workspace)

    def mishaps(self, now):
        rng = self.rng
        if rng.random() < 0.7:
            rng.shuffle(self.held)
            arriving = round(len(self.held) * rng.choice([0.5, 0.8, 0.9]))
            self.deliver(self.held[:arriving])
            del self.held[:arriving]
        mishap = rng.choices([self.settle, self.kill, self.damage, None], [5, 2, 2, 1])[0]
        if mishap:
            self.log.append(f"{mishap.__name__} {now:%m-%d}")
            mishap(now)

    def trade(self, day):
        """Bid up to twice, export some of it, and sometimes miss the gate or the whole day."""
        clocks = self.rng.choice([["09:00"], ["09:00"], ["09:00", "11:00"], ["09:00", "12:30"], ["12:30"], []])
        for clock in clocks or ["09:00"] * (day == self.days[0]):
            now = at(day - timedelta(1), clock)
            kwh = self.rng.randint(1, 6)
            if self.bid(day, now, kwh):
                self.records.bids.setdefault(day, []).append((now, kwh))
            if self.rng.random() < 0.4:
                now += pd.Timedelta(minutes=10)
                export_bid(self.workspace, now, day=day)
                self.records.exports.setdefault(day, []).append((now, self.records.bids[day][-1][1]))

    def bid(self, day, now, kwh):
        """Store a bid for `kwh` in each hour, as `bid_day` would store a strategy's."""
        context = RunContext(self.root, "live", now)
        ledger = Ledger(self.workspace.lake, "live", self.strategy)
        with self.workspace.lock("live"):
            restore_decisions(ledger.lake, day)
            if why_bid_stands(context, self.workspace, ledger, day):
                return False
            trading_day, start = open_live_day(context, save_config_snapshot(self.workspace), ledger, day, now)
            curves = quantity_bid(trading_day.terms, trading_day.fleet, np.full(len(trading_day.terms.starts), kwh))
            decision = Decision(curves, resting_plan(trading_day, start.state))
            placed = trading_day.apply(bid_placed(trading_day.markets.main, decision, start))
            return store_revision(
                context, ledger, placed, decision, fallback="", delivers_as=self.strategy, forecast_fingerprint=""
            )

    def settle(self, now):
        for outcome in settle_open_days(RunContext(self.root, "live", now)):
            self.log += [f"{outcome.day} {each.text}" for each in outcome.notices if each.code == "not_settled"]

    def kill(self, now):
        renames = count()
        last = self.rng.randint(0, 60)
        replace = os.replace

        def until_killed(*paths):
            if next(renames) >= last:
                raise KeyboardInterrupt
            replace(*paths)

        with self.monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            patch.setattr(os, "replace", until_killed)
            self.settle(now)

    def damage(self, now):
        folder = self.root / "lake" / self.rng.choice(self.damageable)
        paths = sorted(path for path in folder.rglob("*.*") if path.name != "0-columns.parquet")
        if paths:
            path = self.rng.choice(paths)
            self.log.append(f"damaged {path.relative_to(self.root)}")
            if self.rng.random() < 0.5:
                path.write_bytes(path.read_bytes()[:100])
            else:
                path.unlink()
        if self.rng.random() < 0.5:
            self.settle(now)


def as_table(kind, rows):
    keys = list(rows)
    values = np.array(list(rows.values()), object)
    if kind == "sessions":
        columns = {"plug_in": keys, "plug_out": values[:, 0], "arrival_kwh": 10, "departure_kwh": 10 + values[:, 1]}
        return pd.DataFrame({"device_id": "car", **columns})
    names = {
        "meters": (["home_id", "start"], ["load_kwh", "pv_kwh"]),
        "trades": (["auction", "start"], ["volume_kwh", "price_eur_per_mwh"]),
        "prices": (["start"], ["price_eur_per_mwh"]),
        "imbalance": (["start"], ["short_price_eur_per_mwh", "long_price_eur_per_mwh"]),
    }
    key_names, value_names = names[kind]
    table = pd.DataFrame(keys, columns=key_names).join(pd.DataFrame(values, columns=value_names))
    return table.assign(end=table.start + HOUR).sort_values("start")


SLOW_SEEDS = range(int(os.getenv("FLEXBID_FIRST_SEED", 1)), int(os.getenv("FLEXBID_SEEDS", 3)))
SLOW_DAYS = int(os.getenv("FLEXBID_DAYS", 5))


@pytest.mark.parametrize(
    ("seed", "days"), [(0, 3), *(pytest.param(seed, SLOW_DAYS, marks=pytest.mark.slow) for seed in SLOW_SEEDS)]
)
def test_the_final_books_are_those_of_a_single_pass_over_the_records(tmp_path, monkeypatch, seed, days):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    sequence = Sequence(tmp_path, seed, days, monkeypatch)
    sequence.play()

    records = sequence.records
    expected = single_pass.settle(records, sequence.days, battery_works=sequence.strategy != "idle")
    expected["own_rule_eur"] = single_pass.settle(records, sequence.days, battery_works=True).total_eur
    books = sequence.workspace.lake.read("evaluations", mode="live").set_index("delivery_day")
    assert list(books.index) == sequence.days, sequence.log
    difference = (books[expected.columns] - expected).stack()
    assert difference[difference.abs() > 1e-6].to_dict() == {}, sequence.log
