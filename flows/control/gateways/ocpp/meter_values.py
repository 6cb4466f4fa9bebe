"""Reads the times and the measurements in a charger's messages."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

ENERGY = "Energy.Active.Import.Register"
POWER = "Power.Active.Import"
CURRENT = "Current.Import"
STATE_OF_CHARGE = "SoC"

OLDEST_S = 30 * 86400
"""An older timestamp comes from a clock that was never set."""
CLOCK_TOLERANCE_S = 5
"""Clocks that differ by less count as equal."""

# OCPP's defaults are Wh and W. Energy and power are converted to kWh and kW.
_UNIT_FACTORS: dict[str, dict[str | None, float]] = {
    ENERGY: {None: 1e-3, "Wh": 1e-3, "kWh": 1.0},
    POWER: {None: 1e-3, "W": 1e-3, "kW": 1.0},
    CURRENT: {None: 1.0, "A": 1.0},
    STATE_OF_CHARGE: {None: 1.0, "Percent": 1.0},
}
_PHASES = ("L1", "L2", "L3")


@dataclass(frozen=True)
class Sample:
    """What a connector measured at one time. None stands for a value that was not reported."""

    time_s: float
    register_kwh: float | None = None
    power_kw: float | None = None
    level_pct: float | None = None


def read_sample(time_s: float, sampled_values: Sequence[Mapping[str, Any]], volts: float, phases: int) -> Sample:
    """Combine the `sampledValue`s of one time. Without a power, the current at the nominal voltage gives one."""
    by_phase: dict[str, dict[str, float]] = {measurand: {} for measurand in _UNIT_FACTORS}
    for sampled in sampled_values:
        measurand = sampled.get("measurand", ENERGY)
        value = _value(sampled, measurand)
        if value is not None:
            by_phase[measurand][sampled.get("phase", "").removesuffix("-N")] = value

    power_kw = _total(by_phase[POWER])
    if power_kw is None:
        # A current that names no phase flows in each of them.
        amps = _sum_of_phases(by_phase[CURRENT])
        if amps is None and "" in by_phase[CURRENT]:
            amps = phases * by_phase[CURRENT][""]
        power_kw = None if amps is None else amps * volts / 1000
    level_pct = by_phase[STATE_OF_CHARGE].get("", 0)
    return Sample(
        time_s=time_s,
        register_kwh=_total(by_phase[ENERGY]),
        power_kw=None if power_kw is None else max(power_kw, 0.0),
        level_pct=level_pct if 0 < level_pct <= 100 else None,  # A charger that does not know it may report 0.
    )


def _value(sampled: Mapping[str, Any], measurand: str) -> float | None:
    """Return a plain number in flexbid's unit, or None for a value that is signed, unusable or of no interest."""
    factor = _UNIT_FACTORS.get(measurand, {}).get(sampled.get("unit"))
    if factor is None or sampled.get("format") == "SignedData":
        return None
    if sampled.get("location") == "Inlet":  # That is the supply of the whole charger, or the home's own meter.
        return None
    try:
        value = float(sampled["value"])
    except ValueError:
        return None
    return factor * value if math.isfinite(value) else None


def _total(by_phase: Mapping[str, float]) -> float | None:
    return by_phase.get("", _sum_of_phases(by_phase))


def _sum_of_phases(by_phase: Mapping[str, float]) -> float | None:
    values = [by_phase[phase] for phase in _PHASES if phase in by_phase]
    return sum(values) if values else None


def format_time(time_s: float) -> str:
    return datetime.fromtimestamp(math.floor(time_s), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _parse_time(text: str) -> float | None:
    try:
        time = datetime.fromisoformat(text)
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None


@dataclass
class ChargerClock:
    """How far a charger's clock is from the controller's.

    An old timestamp alone may be that of a message that was queued while offline. Queued messages arrive faster than
    they were made, whereas those of a wrong clock keep their distance from the present.
    """

    ahead_s: float = 0.0
    _last_ahead_s: float = math.nan
    _last_seen_s: float = math.inf

    def observe(self, timestamp: str, now_s: float) -> bool:
        """Compare a meter value's timestamp with its arrival, and return whether that corrected `ahead_s`."""
        stated_s = _parse_time(timestamp)
        if stated_s is None:
            return False
        ahead_s = stated_s - now_s
        # The comparison is strict enough that a queue of messages with one and the same timestamp fails it.
        is_steady = abs(ahead_s - self._last_ahead_s) <= CLOCK_TOLERANCE_S / 2
        if is_steady and now_s - self._last_seen_s < CLOCK_TOLERANCE_S:
            is_certain = False
        else:
            is_certain = is_steady
            self._last_ahead_s = ahead_s
            self._last_seen_s = now_s
        is_from_the_future = ahead_s > self.ahead_s
        if abs(ahead_s - self.ahead_s) <= CLOCK_TOLERANCE_S or not (is_certain or is_from_the_future):
            return False
        self.ahead_s = ahead_s if abs(ahead_s) > CLOCK_TOLERANCE_S else 0.0
        return True

    def time_s(self, timestamp: str, now_s: float) -> float:
        """Return a timestamp on the controller's clock. One that cannot be right counts as the present."""
        stated_s = _parse_time(timestamp)
        if stated_s is None or stated_s - self.ahead_s < now_s - OLDEST_S:
            return now_s
        return min(stated_s - self.ahead_s, now_s)
