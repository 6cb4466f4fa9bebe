"""Seeded random sequences of all that can happen to live books."""

import os
import random
from datetime import timedelta
from itertools import count

import pandas as pd
import pytest

from storage.workspace import open_workspace
from tests.flows.commands import flexbid
from tests.flows.live.sites import DAY, EVE, Site, hours
from tests.flows.workspaces import at

SETTINGS = {
    "import_fee_eur_per_kwh": (0.0, 0.15),
    "step_minutes": (60, 30),
    "strategy": ('"stochastic"', '"self-consumption"'),
}


class Play:
    """Knows the true readings, and which days have had a new input since the books last had the chance to take it."""

    def __init__(self, root, seed, monkeypatch):
        self.site, self.rng, self.monkeypatch = Site.make(root), random.Random(seed), monkeypatch
        self.today, self.clock, self.log = EVE, "09:00", []
        self.load_kwh, self.joins_on, self.late, self.touched = {}, {"h": EVE}, [], set()
        self.books, self.revisions, self.setpoints, self.chosen = {}, {}, {}, dict.fromkeys(SETTINGS, 0)

    def day(self):
        self.clock = "09:00"
        if self.today > DAY:
            self.late += [(self.today - timedelta(1), home) for home in self.joins_on]
            for _ in range(self.rng.randint(0, len(self.late) + 2)):
                self.late_reading()
        self.mishaps()
        self.run()
        self.clock = "11:00"
        self.mishaps()
        self.clock = "14:00"
        self.site.prices(hours(self.today + timedelta(1)))
        if self.rng.random() < 0.7:
            self.command("plan")
        self.mishaps()
        self.today += timedelta(1)

    def mishaps(self):
        kinds = [self.run, self.kill, self.kill, self.rehearse, self.set, self.set, self.join, self.dispatch]
        for mishap in self.rng.choices([*kinds, self.correct_reading, self.correct_price], k=self.rng.randint(1, 2)):
            self.log.append(f"{self.today} {self.clock} {mishap.__name__}")
            mishap()

    def command(self, *words, now=None):
        """It may fail, as a plan with no bid does. The books must hold all the same."""
        now = now or at(self.today, self.clock)
        flexbid(
            "-w",
            self.site.root,
            *words,
            "--now",
            now.isoformat(),
            *["--no-prefect"] * (words[0] != "dispatch"),
            status=None,
        )
        self.check()

    def run(self):
        self.command("run", *self.rng.choice([(), ("--strategy", "stochastic,idle")]))
        assert len(self.site.table("bids", self.today + timedelta(1))), self.log
        self.touched.clear()

    def dispatch(self):
        self.command("dispatch")

    def kill(self):
        renames, last, replace = count(), self.rng.randint(0, 45), os.replace

        def until_killed(*paths):
            if next(renames) >= last:
                raise KeyboardInterrupt
            replace(*paths)

        with self.monkeypatch.context() as patch:
            patch.setattr(os, "replace", until_killed)
            patch.setattr(self, "check", lambda: None)
            self.command(self.rng.choice(["run", "run", "plan"]))
        self.check()

    def rehearse(self):
        day = self.past_day(self.today)
        if len(self.site.table("bids", day)):
            self.command(
                self.rng.choice(["run", "plan"]), now=at(day - timedelta(1), self.rng.choice(["10:00", "15:00"]))
            )

    def set(self):
        name = self.rng.choice(list(SETTINGS))
        before, self.chosen[name] = SETTINGS[name][self.chosen[name]], 1 - self.chosen[name]
        self.site.edit(f"{name} = {before}\n", f"{name} = {SETTINGS[name][self.chosen[name]]}\n")

    def join(self):
        """With its history, and with no `joins_on`, so that it seems to have been there all along."""
        home = f"h{len(self.joins_on)}"
        self.joins_on[home] = self.today
        self.site.edit("joins_on\n", f"joins_on\n{home},17,17,\n", "portfolio/homes.csv")
        self.site.meters(hours(self.today - timedelta(8), 8), home=home)

    def late_reading(self):
        if self.late:
            day, home = self.late.pop(self.rng.randrange(len(self.late)))
            self.site.meters(hours(day), [self.load_kwh.get((home, start), 0.5) for start in hours(day)], home)
            self.touched.add(day)

    def correct_reading(self):
        if self.today > DAY:
            day = self.past_day(self.today - timedelta(1))
            start, kwh = hours(day)[[self.rng.randrange(24)]], round(self.rng.uniform(0, 4), 3)
            self.load_kwh["h", start[0]] = kwh
            self.site.meters(start, kwh)
            self.touched.add(day)

    def correct_price(self):
        day = self.past_day(self.today)
        self.site.prices(hours(day)[[self.rng.randrange(24)]], self.rng.randint(200, 900))
        self.touched.add(day)

    def past_day(self, last):
        return last - timedelta(self.rng.randint(0, max((last - DAY).days, 0)))

    def check(self):
        with open_workspace(self.site.root).lock("live"):  # As any command would, this finishes a killed commit.
            evaluations, revisions, bids, setpoints = (
                dict(list(self.site.table(name).groupby(["delivery_day", "strategy"])))
                for name in ("evaluations", "bid_revisions", "bids", "setpoints")
            )
        assert all(len(rows) == 1 for rows in evaluations.values())
        books = {key: rows.filter(regex="_eur$|version").iloc[0].to_dict() for key, rows in evaluations.items()}
        # A new input, or a day that is settled for the first time, may reach the days after it and none before.
        causes = self.touched | {day for day, _ in books.keys() - self.books.keys()}
        for key, before in self.books.items():
            assert books[key] == before or any(day <= key[0] for day in causes), (key, self.log)

        kept = {key: rows[["revision", "start", "volume_kwh"]].to_numpy().tolist() for key, rows in revisions.items()}
        for key, before in self.revisions.items():
            assert kept[key][: len(before)] == before, (key, self.log)
            assert kept[key] == before or key not in self.books, (key, self.log)
        assert bids.keys() == revisions.keys()
        for key, rows in revisions.items():
            assert list(rows[rows.revision == rows.revision.max()].volume_kwh) == list(bids[key].volume_kwh)

        for key, before in self.setpoints.items():
            assert list(setpoints[key].energy_kwh[: len(before)]) == before, (key, self.log)
        self.books, self.revisions = books, kept
        self.setpoints = {key: list(rows.energy_kwh) for key, rows in setpoints.items() if key in books}

    def finish(self):
        self.clock, last = "09:00", self.today
        self.late += [(day, home) for day in (last - timedelta(1), last) for home in self.joins_on]
        while self.late:
            self.late_reading()
        self.today += timedelta(1)
        self.run()
        decided = self.site.table("decisions").query("delivery_day <= @last")
        assert set(self.books) == set(zip(decided.delivery_day, decided.strategy, strict=True)), self.log
        assert list(decided[~decided.shadow].delivery_day.sort_values()) == list(pd.date_range(DAY, last).date)

        # In the end each day rests on the true readings of its own homes.
        flows, devices = self.site.table("home_flows"), self.site.table("deliveries")
        for key, rows in flows.groupby(["delivery_day", "strategy"]):
            truth = sum(self.load_kwh.get((home, start), 0.5) for home in set(rows.home_id) for start in hours(key[0]))
            used = devices[(devices.delivery_day == key[0]) & (devices.strategy == key[1])].energy_kwh.sum()
            assert rows.flow_kwh.sum() - used == pytest.approx(truth), (key, self.log)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "days"), [(0, 2), *((seed, 5) for seed in range(1, int(os.getenv("FLEXBID_SEEDS", 3))))]
)
def test_no_settled_day_changes_without_an_input_no_bid_is_lost_and_every_day_is_settled_once(
    tmp_path, monkeypatch, seed, days
):
    play = Play(tmp_path, seed, monkeypatch)
    for _ in range(days):
        play.day()
    play.finish()
