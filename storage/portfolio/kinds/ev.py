"""Electric vehicles: batteries that come and go in charging sessions."""

from storage.portfolio.columns import DeviceKind
from storage.portfolio.kinds.battery import CELLS, wear

EV = DeviceKind("ev", "evs", CELLS, lambda table: wear(table) | {"visits": True})
