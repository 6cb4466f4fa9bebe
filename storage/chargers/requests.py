"""What a driver asks for in one session, in place of the car's defaults.

`flexbid charge` leaves a request in the lake, and the gateway takes it from there.
"""

from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from pydantic import TypeAdapter

from storage.lake.commit import atomic_write, mark_format
from storage.lake.layout import SCRATCH, path_part

OCPP_FOLDER = ".control/ocpp"
"""The gateway's working files in the lake."""
LONGEST_WAIT_S = 86400
"""A request with no deadline waits this long for its car."""
SHORTEST_WAIT_S = 900
"""One to charge at once waits this long."""


@dataclass(frozen=True)
class ChargeRequest:
    """It is for the session under way, or else for the next. None leaves a value as it is."""

    device_id: str
    made_s: float
    energy_kwh: float | None = None
    """For the whole session, at the charger's meter."""
    ready_by_s: float | None = None

    @property
    def expires_s(self) -> float:
        """A car that arrives later gets its defaults."""
        if self.ready_by_s is None:
            return self.made_s + LONGEST_WAIT_S
        return max(self.ready_by_s, self.made_s + SHORTEST_WAIT_S)


_FORMAT = TypeAdapter(ChargeRequest)


def next_time_s(clock: time, after_s: float, timezone: ZoneInfo) -> float:
    """Return the first time after `after_s` at which the site's clock shows this time of day."""
    today = datetime.fromtimestamp(after_s, timezone).date()
    times_s = (datetime.combine(today + timedelta(days), clock, timezone).timestamp() for days in (0, 1))
    return next(time_s for time_s in times_s if time_s > after_s)


def write_request(lake_root: Path, request: ChargeRequest) -> None:
    """Store a request in place of the car's previous one."""
    mark_format(lake_root)
    path = lake_root / OCPP_FOLDER / "requests" / f"{path_part(request.device_id)}.json"
    with atomic_write(path, lake_root / SCRATCH) as file:
        file.write(_FORMAT.dump_json(request))


def take_requests(lake_root: Path) -> list[ChargeRequest]:
    """Return the waiting requests, and remove their files. A damaged one is discarded."""
    requests = []
    for path in (lake_root / OCPP_FOLDER / "requests").glob("*.json"):
        taken = path.replace(path.with_suffix(".taken"))  # A request that is written meanwhile stays for next time.
        try:
            requests.append(_FORMAT.validate_json(taken.read_bytes()))
        except ValueError:
            continue
        finally:
            taken.unlink()
    return requests
