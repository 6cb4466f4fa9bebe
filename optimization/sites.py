"""A metered home: its load and PV, its connection limits, and its bill.

Plans, delivery and settlement all use this one model. The *flow* through a home's meter is positive for import:

    flow = load − pv + curtailed PV + the energy of its stores
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from optimization import costs
from optimization.arrays import Flags, Floats, as_series
from optimization.sharing import CommunityMeters, SiteSharing

RELIEF_EUR_PER_KWH = 0.5
"""A plan's reward per kWh by which stores reduce a flow that exceeds a connection limit. It is never settled."""

_SERIES_DEFAULTS = {
    "import_limit_kwh": np.inf,
    "export_limit_kwh": np.inf,
    "devices_limit_kwh": np.inf,
    "import_fee_eur_per_kwh": 0.0,
    "export_fee_eur_per_kwh": 0.0,
    "in_peak_hours": 1.0,
}
_HOME_DEFAULTS = {
    "curtailable": False,
    "exports_only_pv": False,
    "stores_only_pv": False,
    "peak_eur_per_kwh": 0.0,
    "peak_kwh": 0.0,
}


@dataclass(frozen=True)
class Sites:
    """A table with a row for each home. Energies and limits are per step."""

    # Series: [home, scenario or 1, step or 1]. Only load and PV vary by scenario.
    load_kwh: Floats
    pv_kwh: Floats
    """The PV that is available, before curtailment."""
    import_limit_kwh: Floats
    export_limit_kwh: Floats
    devices_limit_kwh: Floats
    """A grid operator's cap on what its stores take together, beyond its PV surplus."""
    import_fee_eur_per_kwh: Floats
    """Paid on top of the market's price. It includes VAT."""
    export_fee_eur_per_kwh: Floats
    """Negative for a feed-in premium."""
    in_peak_hours: Floats
    """1 in the steps whose import counts toward the peak charge, and otherwise 0."""

    # One value for each home.
    curtailable: Flags
    exports_only_pv: Flags
    """Whether its stores may give no more than the home itself uses."""
    stores_only_pv: Flags
    """Whether its batteries may take no more than the PV that is not curtailed."""
    peak_eur_per_kwh: Floats
    """Paid once, on the amount by which the highest import in the peak hours exceeds `peak_kwh`."""
    peak_kwh: Floats

    sharing: SiteSharing | None = None
    """None if no home is in a community. The fees above are those without sharing."""

    @classmethod
    def of(cls, load_kwh: Floats, pv_kwh: Floats, sharing: SiteSharing | None = None, **given: Any) -> Self:
        """Return homes with only the given limits, charges and bans: each a number, [home] or [home, step]."""
        homes = len(load_kwh)
        columns: dict[str, Any] = {}
        for name, value in (_SERIES_DEFAULTS | _HOME_DEFAULTS | given).items():
            columns[name] = as_series(value, homes) if name in _SERIES_DEFAULTS else np.broadcast_to(value, homes)
        return cls(load_kwh, pv_kwh, **columns, sharing=sharing)

    def __len__(self) -> int:
        return len(self.curtailable)

    @property
    def net_kwh(self) -> Floats:
        """The flow with idle stores and no curtailment."""
        return self.load_kwh - self.pv_kwh

    @property
    def curtailable_kwh(self) -> Floats:
        return np.maximum(self.pv_kwh, 0) * self.curtailable[:, None, None]

    @property
    def is_charged(self) -> Flags:
        """[home]: whether it pays fees or a peak charge on its own flow."""
        has_fees = self.import_fee_eur_per_kwh.any((1, 2)) | self.export_fee_eur_per_kwh.any((1, 2))
        return has_fees | (self.peak_eur_per_kwh > 0)

    @property
    def exceeds_limits(self) -> bool:
        """Whether load alone, or PV that cannot be curtailed, ever exceeds a limit. If not, `relief_eur` is zero."""
        net = self.net_kwh
        over_import = net.max(1, keepdims=True) > self.import_limit_kwh
        over_export = -net.min(1, keepdims=True) > self.export_limit_kwh
        cannot_curtail = ~self.curtailable | (self.load_kwh.min((1, 2)) < 0)
        return bool(over_import.any() or over_export[cannot_curtail].any())

    @property
    def has_devices_limit(self) -> bool:
        return bool(np.isfinite(self.devices_limit_kwh).any())

    @property
    def has_premium(self) -> Flags:
        """A series: whether export earns more than import costs, which makes the bill concave."""
        return self.import_fee_eur_per_kwh + self.export_fee_eur_per_kwh < 0

    def community_meters(self) -> CommunityMeters | None:
        """Return the communities' meters, or None if sharing saves nothing."""
        if self.sharing is None or not self.sharing.net_import_fee_eur_per_kwh.any():
            return None
        return self.sharing.meters()

    def discounted(self) -> Self:
        """Return the homes as they are behind the `community_meters`: on their own, with the discount for sharing."""
        if self.sharing is None:
            return self
        import_fee = self.import_fee_eur_per_kwh - self.sharing.discount_eur_per_kwh
        # A discount that takes a home's whole spread must not leave it a premium by rounding.
        is_rounding = np.abs(import_fee + self.export_fee_eur_per_kwh) < 1e-12
        import_fee = np.where(is_rounding, 0 - self.export_fee_eur_per_kwh, import_fee)
        return replace(self, import_fee_eur_per_kwh=import_fee, sharing=None)

    def flow_limits_kwh(self) -> tuple[Floats, Floats]:
        """Return the lowest and the highest flow that is allowed, as series.

        A limit is widened where the home would exceed it even with idle stores and all possible curtailment, so that
        idling is always feasible. Under a cap on its devices, a home imports at most its own demand plus that cap.
        """
        net = self.net_kwh
        by_connection = np.minimum(-self.export_limit_kwh, net + self.curtailable_kwh)
        pv_only = np.minimum(-np.maximum(self.pv_kwh, 0), net)
        by_export_ban = np.where(self.exports_only_pv[:, None, None], pv_only, -np.inf)
        highest = np.maximum(self.import_limit_kwh, net)
        if self.has_devices_limit:
            highest = np.minimum(highest, np.maximum(net, 0) + self.devices_limit_kwh)
        return np.maximum(by_connection, by_export_ban), highest

    def with_device_load(self, energy_kwh: Floats) -> Self:
        """Return the sites with a series of their devices' energy as part of their load.

        It still counts against a cap on the devices, by as much as in any scenario.
        """
        loaded = replace(self, load_kwh=self.load_kwh + energy_kwh.astype(self.load_kwh.dtype))
        if not self.has_devices_limit:
            return loaded
        added_demand = (np.maximum(loaded.net_kwh, 0) - np.maximum(self.net_kwh, 0)).max(1, keepdims=True)
        return replace(loaded, devices_limit_kwh=np.maximum(self.devices_limit_kwh - added_demand, 0))

    def fees_eur(self, flow_kwh: Floats) -> Floats:
        """Return the fees and VAT on each [home, scenario, step] flow."""
        return costs.fees_eur(self.import_fee_eur_per_kwh, self.export_fee_eur_per_kwh, flow_kwh)

    def sharing_eur(self, flow_kwh: Floats) -> float:
        """Return what sharing adds to `fees_eur` of one scenario's [home, 1, step] flows. A saving is negative."""
        meters = self.community_meters()
        if self.sharing is None or meters is None:
            return 0.0
        discount_eur = costs.fees_eur(self.sharing.discount_eur_per_kwh, np.zeros(1), flow_kwh)
        meters_eur = costs.fees_eur(meters.fee_eur_per_kwh, np.zeros(1), meters.flow_kwh(flow_kwh[:, 0]))
        return float(meters_eur.sum() - discount_eur.sum())

    def peak_ceiling_kwh(self, peak_kwh: Floats) -> Floats:
        """Return the highest flow that raises no home's [home] peak, as a series. Outside its hours it is infinite."""
        return np.where(self.in_peak_hours > 0, peak_kwh[:, None, None], np.inf)

    def peak_eur(self, flow_kwh: Floats) -> Floats:
        """Return the [home, scenario] peak charge of these flows."""
        return self.peak_eur_per_kwh[:, None] * costs.peak_rise(flow_kwh, self.peak_kwh[:, None], self.in_peak_hours)

    def relief_eur(self, flow_kwh: Floats) -> Floats:
        """Return the reward for each flow that exceeds a connection limit by less than it would with idle stores."""
        lowest, highest = self.flow_limits_kwh()
        with np.errstate(invalid="ignore"):  # Limits may be infinite.
            avoided_import = np.nan_to_num(highest - np.maximum(flow_kwh, self.import_limit_kwh))
            avoided_export = np.nan_to_num(np.minimum(flow_kwh, -self.export_limit_kwh) - lowest)
        return RELIEF_EUR_PER_KWH * (np.maximum(avoided_import, 0) + np.maximum(avoided_export, 0))
