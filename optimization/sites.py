"""The one model of a metered home and its bill. Plans, delivery and the books all use it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from optimization.arrays import Flags, Floats, series

RELIEF_EUR_PER_KWH = 0.5
"""What a plan gains by each kWh of load or PV beyond a limit that its stores take on. It is never settled."""
_SERIES = {
    "import_limit_kwh": np.inf,
    "export_limit_kwh": np.inf,
    "import_fee_eur_per_kwh": 0.0,
    "export_fee_eur_per_kwh": 0.0,
}
_BY_HOME = {
    "curtailable": False,
    "exports_only_pv": False,
    "stores_only_pv": False,
    "peak_eur_per_kwh": 0.0,
    "peak_kwh": 0.0,
}


@dataclass(frozen=True)
class Sites:
    """A row for each home. Its flow is `load − pv + curtailed + its stores`."""

    load_kwh: Floats
    """This and the next five are series. Only load and PV vary by scenario."""
    pv_kwh: Floats
    import_limit_kwh: Floats
    export_limit_kwh: Floats
    import_fee_eur_per_kwh: Floats
    """Beside the market's price, and with VAT. The fee on export is negative for a premium."""
    export_fee_eur_per_kwh: Floats
    curtailable: Flags
    exports_only_pv: Flags
    """Its stores give no more than the home itself uses."""
    stores_only_pv: Flags
    """Its cycling stores take no more than the PV that is not curtailed."""
    peak_eur_per_kwh: Floats
    """Paid once, on as much as the highest import of a step lies above `peak_kwh`."""
    peak_kwh: Floats

    @classmethod
    def of(cls, load_kwh: Floats, pv_kwh: Floats, **given: Any) -> Self:
        """With no limits, charges or bans but the given ones, each a number or by home (and step)."""
        count, values = len(load_kwh), _SERIES | _BY_HOME | given
        columns: dict[str, Any] = {
            n: series(v, count) if n in _SERIES else np.broadcast_to(v, count) for n, v in values.items()
        }
        return cls(load_kwh, pv_kwh, **columns)

    def __len__(self) -> int:
        return len(self.curtailable)

    @property
    def net_kwh(self) -> Floats:
        return self.load_kwh - self.pv_kwh

    @property
    def curtailable_kwh(self) -> Floats:
        return np.maximum(self.pv_kwh, 0) * self.curtailable[:, None, None]

    @property
    def is_charged(self) -> Flags:
        """[home]: whether its own flow costs anything."""
        fees = self.import_fee_eur_per_kwh.any((1, 2)) | self.export_fee_eur_per_kwh.any((1, 2))
        return fees | (self.peak_eur_per_kwh > 0)

    @property
    def is_overrun(self) -> bool:
        """Whether load alone, or PV that cannot be held back, ever passes a limit. If not, there is no relief."""
        net = self.net_kwh
        spilling = -net.min(1, keepdims=True) > self.export_limit_kwh
        fixed = ~self.curtailable | (self.load_kwh.min((1, 2)) < 0)
        return bool((net.max(1, keepdims=True) > self.import_limit_kwh).any() or spilling[fixed].any())

    @property
    def has_premium(self) -> Flags:
        """A series: whether export earns more than import costs, which makes the bill concave."""
        return self.import_fee_eur_per_kwh + self.export_fee_eur_per_kwh < 0

    def flow_limits_kwh(self) -> tuple[Floats, Floats]:
        """The least and the most flow. Stores at rest are within them, once the roof is held back to its limit."""
        net = self.net_kwh
        low = np.minimum(-self.export_limit_kwh, net + self.curtailable_kwh)
        own = np.where(self.exports_only_pv[:, None, None], np.minimum(-np.maximum(self.pv_kwh, 0), net), -np.inf)
        return np.maximum(low, own), np.maximum(self.import_limit_kwh, net)

    def fees_eur(self, flow_kwh: Floats) -> Floats:
        """What each [home, scenario, step] flow pays."""
        return np.where(flow_kwh > 0, self.import_fee_eur_per_kwh, -self.export_fee_eur_per_kwh) * flow_kwh

    def peak_eur(self, flow_kwh: Floats) -> Floats:
        """[home, scenario]"""
        return self.peak_eur_per_kwh[:, None] * np.maximum(flow_kwh.max(2) - self.peak_kwh[:, None], 0)

    def relief_eur(self, flow_kwh: Floats) -> Floats:
        """The gain from each flow that passes a connection limit by less than it would at rest."""
        low, high = self.flow_limits_kwh()
        with np.errstate(invalid="ignore"):  # Limits may be infinite.
            imports = np.nan_to_num(high - np.maximum(flow_kwh, self.import_limit_kwh))
            exports = np.nan_to_num(np.minimum(flow_kwh, -self.export_limit_kwh) - low)
        return RELIEF_EUR_PER_KWH * (np.maximum(imports, 0) + np.maximum(exports, 0))
