"""`[control]`: the broker that `flexbid control` steers the devices through."""

import re

from pydantic import Field, field_validator

from storage.settings.section import Section

BROKER = re.compile(r"(mqtts?)://(?:\[([0-9a-fA-F:]+)\]|([^\s/:@\[\]]+))(?::(\d{1,5}))?/?")


class Control(Section):
    """With this table, `flexbid serve` also steers the devices over MQTT."""

    broker: str | None = Field(
        None,
        description="mqtt://HOST:PORT, or mqtts:// for TLS. Leave it out if all devices are behind your own gateways",
    )
    interval_seconds: float = Field(30, ge=0.1, le=900, description="how often setpoints are sent")
    username: str | None = Field(None, description="its password comes from FLEXBID_MQTT_PASSWORD")
    ca_file: str | None = Field(None, description="the certificate that signed the broker's, if the system lacks it")
    watch_only: bool = Field(False, description="listen and record, and send nothing")
    silent_seconds: float = Field(180, gt=0, description="how long a device may be silent, or off its setpoint")
    deadband_kw: float = Field(0.1, ge=0, description="a setpoint changes by no less")
    pause_seconds: float = Field(120, ge=0, description="a charger or heater that stops stays off so long")

    @field_validator("broker")
    @classmethod
    def _broker_address(cls, address: str | None) -> str | None:
        if address is None:
            return None
        if "@" in address:
            raise ValueError("give the name as username, and the password in FLEXBID_MQTT_PASSWORD")
        if not (match := BROKER.fullmatch(address)) or not 0 < int(match[4] or 1) < 65536:
            raise ValueError('give an address such as "mqtt://127.0.0.1:1883", or "mqtts://HOST:8883" for TLS')
        return address

    @property
    def valid_seconds(self) -> float:
        """A setpoint outlasts two that are lost."""
        return max(3 * self.interval_seconds, 10)

    @property
    def patience_seconds(self) -> float:
        return max(self.silent_seconds, 2.5 * self.interval_seconds)
