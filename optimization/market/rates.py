"""Each home's rates in each step: its fees and VAT, its retail contract, and those of its community.

Settlement bills them as they are. Plans and delivery see them as the fees of `Sites`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optimization.arrays import Floats
from optimization.fleet import Homes
from optimization.market.procurement import Retail
from optimization.market.terms import Terms
from optimization.sharing import NO_COMMUNITY, Members, SiteSharing, planning_rates


class RetailRates(NamedTuple):
    """What the homes of a portfolio that does not trade pay for energy, and earn for it, without VAT."""

    import_eur_per_kwh: Floats
    """[home, step]"""
    export_eur_per_kwh: Floats
    reference_eur_per_kwh: Floats
    """[step]: the price that plans put on the portfolio's flow."""


@dataclass(frozen=True)
class HomeRates:
    """Rates in EUR/kWh, each [home, step or 1] unless stated."""

    import_fee: Floats
    """With the VAT on itself and on the energy."""
    export_fee: Floats
    retail: RetailRates | None = None
    members: Members | None = None
    received_fee: Floats | None = None
    """[member, step or 1]: replaces `import_fee` on a kWh from the community, likewise with VAT."""

    @classmethod
    def of(
        cls,
        homes: Homes,
        terms: Terms,
        starts: pd.DatetimeIndex,
        price_eur_per_mwh: Floats,
        negative_share: Floats | None = None,
    ) -> "HomeRates":
        """Return the rates of these steps, at these day-ahead prices. `Terms.fees` explains `negative_share`."""
        import_fee, export_fee = terms.fees(homes.charges, starts, price_eur_per_mwh, negative_share)
        members = Members.of(homes.membership, terms.communities)
        trade = terms.trade
        if members is None and not isinstance(trade, Retail):
            return cls(import_fee, export_fee)

        # `Terms.fees` charges VAT on the portfolio's price of energy. Here a kWh may have another price.
        vat = terms.vat(homes.charges)[:, None]
        portfolio_price = trade.import_price(starts, terms.step_hours, price_eur_per_mwh)
        taxed_fee = import_fee - vat * portfolio_price

        retail = None
        if isinstance(trade, Retail):
            assert homes.retail is not None
            import_rate, export_rate = trade.home_rates(homes.retail, starts, terms.step_hours, price_eur_per_mwh)
            reference, _ = terms.planning_prices(starts, price_eur_per_mwh)
            retail = RetailRates(import_rate, export_rate, reference)
            import_fee = taxed_fee + vat * import_rate
        if members is None:
            return cls(import_fee, export_fee, retail)

        vat = vat[members.home]
        reduced_fee = (1 + vat) * members.import_fee_eur_per_kwh[:, None]
        received_fee = np.where(np.isnan(reduced_fee), taxed_fee[members.home], reduced_fee)
        return cls(import_fee, export_fee, retail, members, received_fee + vat * members.price_eur_per_kwh[:, None])

    def site_columns(self) -> dict[str, Any]:
        """Return the columns of `Sites` that follow from the rates, as arguments of `Sites.of`."""
        import_fee = self.import_fee
        export_fee = self.export_fee
        if self.retail:
            import_fee = import_fee + (self.retail.import_eur_per_kwh - self.retail.reference_eur_per_kwh)
            export_fee = export_fee + (self.retail.reference_eur_per_kwh - self.retail.export_eur_per_kwh)
        columns: dict[str, Any] = {"import_fee_eur_per_kwh": import_fee, "export_fee_eur_per_kwh": export_fee}
        if self.members is None:
            return columns

        assert self.received_fee is not None
        rows = self.members.home
        discount, net_import_fee = planning_rates(
            self.members,
            receiving_saves=import_fee[rows] - self.received_fee,
            giving_saves=(export_fee - self.export_fee)[rows],  # The export fee is due on a shared kWh too.
            both_fees=(import_fee + export_fee)[rows],
        )

        def by_home(values: np.ndarray, default: float) -> np.ndarray:
            result = np.full((len(import_fee), *values.shape[1:]), default, values.dtype)
            result[rows] = values
            return result

        columns["sharing"] = SiteSharing(
            community=by_home(self.members.community, NO_COMMUNITY),
            follows_community=by_home(~self.members.has_load, False),
            discount_eur_per_kwh=by_home(discount, 0)[:, None],
            net_import_fee_eur_per_kwh=by_home(net_import_fee, 0)[:, None],
        )
        return columns
