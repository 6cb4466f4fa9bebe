"""flexbid.toml: one module for each of its tables."""

from pydantic import Field

from storage.settings.availability import Availability
from storage.settings.extensions import Extensions
from storage.settings.files import Files
from storage.settings.forecast import Forecast
from storage.settings.market import Market
from storage.settings.operations import Operations
from storage.settings.planning import Planning, Variant
from storage.settings.section import Section
from storage.settings.services import Services
from storage.settings.site import Site
from storage.settings.tariff import Tariff


class Settings(Section):
    """A workspace's settings. Only `[site]` has keys without a default."""

    site: Site
    market: Market = Market()
    availability: Availability = Availability()
    planning: Planning = Planning.model_validate({})
    strategies: dict[str, Variant] = Field(default_factory=dict)
    tariff: Tariff | None = None
    forecast: Forecast = Forecast.model_validate({})
    operations: Operations = Operations.model_validate({})
    services: Services = Services.model_validate({})
    extensions: Extensions = Extensions()
    files: Files = Files.model_validate({})
