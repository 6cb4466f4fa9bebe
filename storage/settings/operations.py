"""`[operations]`, `[control]` and `[extensions]`: how and where flexbid runs, and which of the user's code it loads."""

import re
from typing import Literal, get_args

from pydantic import Field, SecretStr, field_validator

from storage.settings.ocpp import OcppSettings
from storage.settings.section import Section

Series = Literal["load_kwh", "pv_kwh", "net_load_kwh", "price_eur_per_mwh"]
SERIES: tuple[str, ...] = get_args(Series)
"""The series that a user can forecast with a function of their own."""
BROKER = re.compile(r"(mqtts?)://(?:\[([0-9a-fA-F:]+)\]|([^\s/:@\[\]]+))(?::(\d{1,5}))?/?")
"""The groups are the scheme, an IPv6 host, any other host, and the port."""


class OperationsSettings(Section):
    """The settings of unattended runs. None of them changes a backfill's results."""

    workers: int | None = Field(None, ge=1, le=256, description="the number of a backfill's processes")
    cluster: str | None = Field(None, description="a Dask scheduler's address, for backfills and large live days")
    budget_minutes: float = Field(45, gt=0, le=1440, description="the longest that a live run may take to bid")
    margin_minutes: float = Field(15, ge=0, le=720, description="how long before gate closure the bid must be ready")
    run_cron: str = Field("0 10 * * *", description="when `flexbid serve` bids, in Central European time")
    plan_cron: str = Field("15 13,15,19 * * *", description="when `flexbid serve` plans on the auction's prices")
    intraday_lead_minutes: int = Field(30, ge=2, le=90, description="how long before an intraday gate it bids")
    webhook_url: SecretStr | None = Field(None, description="where to post fallbacks, warnings and failures")
    chart_days: int = Field(14, ge=0, description="how many of a backfill's last days get a chart in their artifact")

    @field_validator("cluster")
    @classmethod
    def _scheduler_address(cls, address: str | None) -> str | None:
        if address is not None and not re.fullmatch(r"((tcp|tls|wss?)://)?[^\s/]+:\d{1,5}", address):
            raise ValueError("give the scheduler's address, such as tcp://127.0.0.1:8786")
        return address

    @field_validator("run_cron", "plan_cron")
    @classmethod
    def _five_fields(cls, cron: str) -> str:
        if len(cron.split()) != 5:
            raise ValueError('give a cron schedule of five fields, such as "0 10 * * *" for 10:00 every day')
        return cron

    @field_validator("webhook_url")
    @classmethod
    def _web_address(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None and not url.get_secret_value().startswith(("http://", "https://")):
            raise ValueError("give an address that starts with https:// or http://")
        return url


class ControlSettings(Section):
    """With this table, `flexbid serve` also controls the devices in real time."""

    broker: str | None = Field(
        None,
        description="mqtt://HOST:PORT, or mqtts:// for TLS. Leave it out if no device uses MQTT",
    )
    interval_seconds: float = Field(30, ge=0.1, le=900, description="how often setpoints are sent")
    username: str | None = Field(None, description="the login; its password comes from FLEXBID_MQTT_PASSWORD")
    client_id: str = Field("flexbid", min_length=1, description="the controller's unique id at the broker")
    ca_file: str | None = Field(None, description="the certificate that signed the broker's, if the system lacks it")
    watch_only: bool = Field(False, description="record readings, but send no setpoints")
    silent_seconds: float = Field(180, gt=0, description="how long a device may be silent, or off its setpoint")
    deadband_kw: float = Field(0.1, ge=0, description="a smaller change of a setpoint is not sent")
    pause_seconds: float = Field(120, ge=0, description="a charger or heater that stops stays off for this long")
    ocpp: OcppSettings | None = None

    @field_validator("broker")
    @classmethod
    def _broker_address(cls, address: str | None) -> str | None:
        if address is None:
            return None
        if "@" in address:
            raise ValueError("give the name as username, and the password in FLEXBID_MQTT_PASSWORD")
        match = BROKER.fullmatch(address)
        if not match or not 0 < int(match[4] or 1) < 65536:
            raise ValueError('give an address such as "mqtt://127.0.0.1:1883", or "mqtts://HOST:8883" for TLS')
        return address

    @property
    def valid_seconds(self) -> float:
        """How long a device follows a setpoint: long enough that the next two may be lost."""
        return max(3 * self.interval_seconds, 10)

    @property
    def stale_after_seconds(self) -> float:
        """How long a device may be silent before its last report is stale. One lost report never makes it so."""
        return max(self.silent_seconds, 2.5 * self.interval_seconds)


class ExtensionsSettings(Section):
    """Your own code, named as "file.py:NAME" for a file in the workspace, or as "module:NAME" for an installed one."""

    devices: tuple[str, ...] = ()
    """Further kinds of device."""
    forecasters: dict[Series, str] = Field(default_factory=dict)
    """A function for each series that you forecast yourself."""
    gateways: tuple[str, ...] = ()
    """Further gateways through which `flexbid control` reaches devices."""
