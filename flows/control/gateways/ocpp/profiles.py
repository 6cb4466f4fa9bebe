"""Turns a power into an OCPP charging profile."""

import math

from ocpp.v16 import call
from ocpp.v16.datatypes import ChargingProfile, ChargingSchedule, ChargingSchedulePeriod
from ocpp.v16.enums import ChargingProfileKindType, ChargingProfilePurposeType, ChargingRateUnitType

from flows.control.gateways.ocpp.meter_values import format_time
from storage.chargers.connectors import LEAST_AMPS, ROUNDING_KW, Connector, RateUnit

# A connector's number is added to these. A profile replaces the one with the same id, so none pile up.
SETPOINT_PROFILE_ID = 7100
FALLBACK_PROFILE_ID = 7200
EARLY_START_S = 600
"""A schedule begins this far in the past, so that it is in force at once on a clock that is behind."""


def chargeable_kw(connector: Connector, power_kw: float) -> float:
    """Round a power down to one that the charger can signal: none, or at least 6 A in steps of 0.1 A."""
    power_kw = min(power_kw, connector.charge_kw)
    if power_kw < LEAST_AMPS * connector.kw_per_amp - ROUNDING_KW:
        return 0.0
    amps = math.floor(10 * power_kw / connector.kw_per_amp + 1e-6) / 10
    return max(amps, LEAST_AMPS) * connector.kw_per_amp


def setpoint_profile(
    connector: Connector, power_kw: float, unit: RateUnit, stack_level: int, now_s: float, valid_until_s: float
) -> call.SetChargingProfile:
    """Return a profile that expires. The times are on the charger's clock.

    Its end is stated twice, as `validTo` and as the schedule's duration, in case a charger heeds only one.
    """
    start_s = math.floor(now_s) - EARLY_START_S
    schedule = _schedule(connector, power_kw, unit)
    schedule.start_schedule = format_time(start_s)
    schedule.duration = math.floor(valid_until_s) - start_s
    profile = ChargingProfile(
        charging_profile_id=SETPOINT_PROFILE_ID + connector.number,
        stack_level=stack_level,
        charging_profile_purpose=ChargingProfilePurposeType.tx_default_profile,
        charging_profile_kind=ChargingProfileKindType.absolute,
        charging_schedule=schedule,
        valid_to=format_time(valid_until_s),
    )
    return call.SetChargingProfile(connector.number, profile)


def fallback_profile(connector: Connector, unit: RateUnit) -> call.SetChargingProfile:
    """Return the lasting profile at the lowest stack level, which applies whenever a setpoint has expired."""
    profile = ChargingProfile(
        charging_profile_id=FALLBACK_PROFILE_ID + connector.number,
        stack_level=0,
        charging_profile_purpose=ChargingProfilePurposeType.tx_default_profile,
        charging_profile_kind=ChargingProfileKindType.relative,
        charging_schedule=_schedule(connector, connector.fallback_kw, unit),
    )
    return call.SetChargingProfile(connector.number, profile)


def _schedule(connector: Connector, power_kw: float, unit: RateUnit) -> ChargingSchedule:
    power_kw = chargeable_kw(connector, power_kw)
    limit = round(power_kw / connector.kw_per_amp, 1) if unit == "A" else round(1000 * power_kw)
    # Three phases are OCPP's default.
    period = ChargingSchedulePeriod(0, limit, number_phases=None if connector.phases == 3 else connector.phases)
    return ChargingSchedule(ChargingRateUnitType(unit), [period])
