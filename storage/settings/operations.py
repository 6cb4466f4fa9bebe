"""`[operations]`: how and where the flows run."""

import re

from pydantic import Field, SecretStr, field_validator

from storage.settings.section import Section


class Operations(Section):
    """The settings of unattended runs. None of them changes a backfill's results."""

    workers: int | None = Field(None, ge=1, le=256, description="processes of a backfill; 1 works in-process")
    cluster: str | None = Field(None, description="a Dask scheduler's address, for backfills and live shards")
    budget_minutes: float = Field(45, gt=0, le=1440, description="the longest that a live run may take to bid")
    margin_minutes: float = Field(15, ge=0, le=720, description="how long before gate closure the bid must be ready")
    run_cron: str = Field("0 10 * * *", description="when `flexbid serve` bids, in Central European time")
    plan_cron: str = Field("15 13,15,19 * * *", description="when it plans on the auction's prices")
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
