"""A day's situation, as the situations of its shards."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from optimization.market.terms import Tariff
from optimization.split import Split, some_homes
from optimization.strategies.interface import Gate, Narrowing, Situation
from optimization.strategies.shards.sizing import problem_gb, shard_count, why_whole

MOST_SCENARIOS, MOST_DAYS = 1000, 2.1
"""A portfolio that fits one shard even with these needs no closer look."""


@dataclass(frozen=True)
class Deal:
    whole: Situation
    split: Split
    narrowed: Narrowing | None = None
    """None where there is one shard."""
    scenario_count: int = 0
    """Zero where nobody had to look."""
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.split)

    def situations(self) -> Iterator[Situation]:
        """Each is made when it is asked for, since it holds a copy of its homes' forecast. It can be sent away."""
        if self.narrowed is None:
            yield self.whole
            return
        plain = replace(self.whole, past=None, gate=Gate(), room=np.empty)
        for shard in range(len(self)):
            fleet = self.split.fleet(shard)
            yield replace(plain, fleet=fleet, outlook=self.narrowed(fleet), start=self.split.state(shard, plain.start))


def deal(situation: Situation, kind: str, count: int | None = None) -> Deal:
    """Into as many shards as that kind and count of scenarios need."""
    fleet, options = situation.fleet, situation.options
    one = Deal(situation, Split.of(fleet, 1))
    if problem_gb(fleet, MOST_SCENARIOS, round(MOST_DAYS * 24 / situation.terms.step_hours)) <= options.shard_gb:
        return one
    from optimization.strategies.shards.outlooks import narrowing  # It brings in the forecasts.

    narrowed, first = narrowing(situation.outlook), some_homes(fleet, np.arange(len(fleet.homes)) == 0)
    shape = narrowed(first).scenarios(kind, count).price_eur_per_mwh.shape
    shards = shard_count(fleet, options, *shape)
    one = replace(one, scenario_count=shape[0])
    if shards == 1:
        return one
    if reason := why_whole(fleet, options, on_tariff=isinstance(situation.terms.trade, Tariff)):
        note = f"The day was solved whole, in about {problem_gb(fleet, *shape):.2g} GB, since {reason}."
        return replace(one, notes=(note,))
    return Deal(situation, Split.of(fleet, shards), narrowed, shape[0])
