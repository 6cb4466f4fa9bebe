"""`[control.ocpp]`: the server that chargers connect to."""

from ipaddress import ip_address
from typing import Self

from pydantic import Field, field_validator, model_validator

from storage.settings.section import Section


class OcppSettings(Section):
    """With this table, the controller is an OCPP 1.6 server for the chargers in portfolio/chargers.csv."""

    host: str = Field("127.0.0.1", description="the IP address to listen on; 0.0.0.0 is every IPv4 interface")
    port: int = Field(9000, ge=1, le=65535, description="the port to listen on")
    certificate_file: str | None = Field(None, description="the server's PEM certificate chain, which turns TLS on")
    key_file: str | None = Field(None, description="its private key, unless that is in the same file")
    allow_unencrypted: bool = Field(False, description="listen beyond loopback without TLS, as inside a VPN")
    password_file: str = Field("ocpp-passwords.json", description="where `flexbid ocpp-password` keeps the hashes")
    meter_seconds: int = Field(30, ge=1, le=900, description="how often chargers are asked to send meter values")

    @field_validator("host")
    @classmethod
    def _ip_address(cls, host: str) -> str:
        try:
            return str(ip_address("127.0.0.1" if host == "localhost" else host))
        except ValueError:
            raise ValueError('give an IP address of this machine, such as "127.0.0.1", or "0.0.0.0" for all') from None

    @model_validator(mode="after")
    def _passwords_are_protected(self) -> Self:
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs a certificate_file")
        if not (self.is_loopback or self.certificate_file or self.allow_unencrypted):
            raise ValueError(
                "the chargers' passwords would cross the network unencrypted. Give certificate_file and key_file, or "
                "set allow_unencrypted = true if the network is private"
            )
        return self

    @property
    def is_loopback(self) -> bool:
        return ip_address(self.host).is_loopback

    @property
    def url(self) -> str:
        """The server's address. A charger appends its own id."""
        scheme = "wss" if self.certificate_file else "ws"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{scheme}://{host}:{self.port}"
