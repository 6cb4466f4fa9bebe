"""One small real request to each configured service. Their replies also tell the time."""

import os
from collections.abc import Iterator
from statistics import median

import pandas as pd

from flows.live import webhook as hook
from flows.live.doctor.finding import Finding
from flows.runtime.runner import Runner
from storage.connectors.probing import probe_services
from storage.notices import Notice
from storage.proxies import bypass_proxies_for_loopback
from storage.workspace import OpenedWorkspace

_MOST_SKEW_SECONDS = 120


def sources_and_clock(site: OpenedWorkspace, now: pd.Timestamp) -> Iterator[Finding]:
    skews, told = list[float](), set[Notice]()
    for probe in probe_services(site, now):
        if probe.rows:
            yield Finding("ok", probe.subject, probe.outcome)
        else:
            is_problem = probe.rows is None or probe.feed.due_days is not None
            yield Finding("problem" if is_problem else "warning", probe.subject, probe.outcome)
        for notice in probe.client.notices:
            if notice not in told:
                told.add(notice)
                yield Finding("warning" if notice.is_warning else "ok", probe.subject, notice.text)
        skews += probe.client.clock_skews_seconds
    yield _clock(site, skews)


def prefect_api() -> Iterator[Finding]:
    if os.environ.get("PREFECT_API_URL"):
        bypass_proxies_for_loopback()
        from prefect.client.orchestration import get_client

        with get_client(sync_client=True) as client:
            if client.api_healthcheck() is None:
                yield Finding("ok", "Prefect", "The server at PREFECT_API_URL answers.")
            else:
                yield Finding("warning", "Prefect", "Its server does not answer. Start it, or unset PREFECT_API_URL.")


def webhook(site: OpenedWorkspace) -> Finding:
    if not (os.environ.get(hook.ADDRESS_VARIABLE) or site.settings.operations.webhook_url):
        return Finding("warning", "webhook", "None is set, so nobody hears of a failure. Set operations.webhook_url.")
    listener = _Listener()
    hook.notify(listener, site.root, "doctor", "Test", "Fallbacks and failures will be reported here.")
    if listener.warnings:
        return Finding("problem", "webhook", f"{listener.warnings[0]} Check its address.")
    return Finding("ok", "webhook", "A test message was delivered.")


def _clock(site: OpenedWorkspace, skews: list[float]) -> Finding:
    reading = f"It reads {pd.Timestamp.now(site.settings.site.timezone):%Y-%m-%d %H:%M:%S %Z}"
    if not skews:
        return Finding("ok", "clock", f"{reading}. No service told the time, so compare that with your own.")
    if abs(skew := median(skews)) > _MOST_SKEW_SECONDS:
        way = f"{abs(skew) / 60:,.0f} minutes {'ahead of' if skew > 0 else 'behind'} the services"
        return Finding("problem", "clock", f"{reading}, {way}. Turn on time synchronization (NTP).")
    return Finding("ok", "clock", f"{reading}, as the services' do.")


class _Listener(Runner):
    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[str] = []

    def warn(self, message: str) -> None:
        self.warnings.append(message)
