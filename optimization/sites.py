"""The one model of a metered home and its bill. Plans, delivery and the books all use it."""

from dataclasses import dataclass

import numpy as np

from optimization.arrays import Flags, Floats


@dataclass(frozen=True)
class Sites:
    """A row for each home. Its flow is `load − pv + curtailed + its stores`. All but `curtailable` are series."""

    curtailable: Flags
    load_kwh: Floats
    pv_kwh: Floats
    import_limit_kwh: Floats
    export_limit_kwh: Floats
    import_fee_eur_per_kwh: Floats
    """Beside the market's price, as is the fee on export."""
    export_fee_eur_per_kwh: Floats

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
        return np.asarray(self.import_fee_eur_per_kwh.any((1, 2)) | self.export_fee_eur_per_kwh.any((1, 2)))

    def flow_limits_kwh(self) -> tuple[Floats, Floats]:
        """The least and the most flow. Devices at rest are always within them."""
        net = self.net_kwh
        return np.minimum(-self.export_limit_kwh, net), np.maximum(self.import_limit_kwh, net)

    def fees_eur(self, flow_kwh: Floats) -> Floats:
        """What each [home, scenario, step] flow pays."""
        return np.where(flow_kwh > 0, self.import_fee_eur_per_kwh, -self.export_fee_eur_per_kwh) * flow_kwh
