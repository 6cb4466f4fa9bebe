"""Scenarios for a plan that is made after their gate: with the cars that have come since, and from a later step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Draws, Scenarios


def with_sessions(scenarios: Scenarios, known: pd.DataFrame, now: pd.Timestamp) -> Scenarios:
    """The known sessions in every scenario. Of the others, those that are still to come, once their car is free."""
    coming, count = scenarios.sessions[scenarios.sessions.plug_in > now], len(scenarios.probability)
    if known.empty:
        return replace(scenarios, sessions=coming)
    free = known.groupby("device_id").plug_out.max().reindex(coming.device_id).set_axis(coming.index)
    coming = coming[~(coming.plug_in < free)]
    certain = known.iloc[np.tile(np.arange(len(known)), count)].assign(scenario=np.arange(count).repeat(len(known)))
    table = pd.concat([certain[coming.columns], *([coming] if len(coming) else [])], ignore_index=True)
    return replace(scenarios, sessions=table)


def since(scenarios: Scenarios, step: int) -> Scenarios:
    """Without the steps before this one. The past days of the draws then begin at its time of day too."""
    return replace(
        scenarios,
        starts=scenarios.starts[step:],
        price_eur_per_mwh=scenarios.price_eur_per_mwh[:, step:],
        home_load_kwh=scenarios.home_load_kwh[..., step:],
        home_pv_kwh=scenarios.home_pv_kwh[..., step:],
        draws={
            name: Draws(draws.home_ids, draws.kwh[..., step:], np.roll(draws.past_kwh, -step, 2))
            for name, draws in scenarios.draws.items()
        },
        temperature_c=scenarios.temperature_c[step:],
    )
