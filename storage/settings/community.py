"""`[communities.NAME]`: how the members of an energy community share their exports, and at which rates."""

from typing import Literal

from pydantic import Field

from storage.settings.section import Section
from storage.settings.tariff import MAX_FEE_EUR_PER_KWH


class CommunitySettings(Section):
    """An energy community. Its members are the homes whose column `community` in homes.csv names this table.

    In each step the members' exports form a pool. No member receives more than it imports, and the rest is fed in.
    """

    key: Literal["dynamic", "static"] = "dynamic"
    """How the pool is divided: in proportion to the members' imports, or by their `community_share`."""
    price_eur_per_kwh: float = Field(0.0, ge=0, le=MAX_FEE_EUR_PER_KWH)
    """Paid by the receiver to the givers, in place of the retail rate. Without VAT."""
    import_fee_eur_per_kwh: float | None = Field(None, ge=-MAX_FEE_EUR_PER_KWH, le=MAX_FEE_EUR_PER_KWH)
    """Paid on a received kWh in place of the home's own import fee. By default the own fee applies."""
    cost_key: Literal["equal", "share", "consumption"] = "equal"
    """How statements divide the costs and earnings of the sites with no household among the other members: equally,
    by `community_share`, or by their imports."""
