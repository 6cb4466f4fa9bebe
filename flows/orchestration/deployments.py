"""The deployments that `flexbid serve` makes for a workspace. prefect.yaml has their counterparts for a worker."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from prefect.schedules import Cron as PrefectCron
from prefect.types.entrypoint import EntrypointType

from flows.live.schedule import Cron, offer_crons, replan_crons, trade_crons
from flows.orchestration import flows
from storage.errors import InputError
from storage.settings.market import AUCTION_TIMEZONE
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True)
class Job:
    """One thing that a workspace does on a schedule or on request."""

    name: str
    flow: Any
    description: str
    crons: Sequence[Cron] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    alias_suffix: str | None = None
    """If given, the job can also be called by the workspace's name with this suffix, as in earlier releases."""
    form_defaults: Mapping[str, Any] = field(default_factory=dict)
    """Further parameters, which the alias does not get."""


def jobs_of(workspace: OpenedWorkspace) -> list[Job]:
    """Return the jobs that the workspace's settings call for. The portfolio is not used."""
    operations = workspace.settings.operations
    jobs = [
        Job(
            "bid-for-tomorrow",
            flows.run,
            "Ingest, forecast and bid for tomorrow, and settle the earlier days.",
            _configured_crons("run_cron", operations.run_cron),
            alias_suffix="",
        ),
        Job(
            "plan-after-auction",
            flows.plan,
            "Write tomorrow's setpoints once the auction's prices are in.",
            _configured_crons("plan_cron", operations.plan_cron),
            alias_suffix="",
        ),
    ]
    for market, cron in offer_crons(workspace).items():
        description = f"Offer tomorrow's {market}, shortly before its gate closes."
        jobs.append(Job(f"offer-{market}", flows.offer, description, [cron], {"market": market}))
    for auction, cron in trade_crons(workspace).items():
        description = f"Bid in {auction}, shortly before its gate closes."
        jobs.append(Job(f"bid-in-{auction}", flows.trade, description, [cron], {"auction": auction}, f"-{auction}"))
    if crons := replan_crons(workspace):
        description = "Plan the rest of today again, if that is due."
        jobs.append(Job("replan-today", flows.replan, description, crons, alias_suffix=""))
    description = "Replay past days, and compare the strategy with the baselines."
    jobs.append(Job("backtest", flows.backfill, description, alias_suffix="", form_defaults={"baselines": True}))
    return jobs


def deployments_of(workspace: OpenedWorkspace, jobs: Sequence[Job]) -> list[Any]:
    """Return a deployment for each job and each alias. Names end in the workspace's, since several may share a server.

    None has a concurrency limit, because Prefect's slot could outlast a crashed run. Runs take turns by the
    workspace's locks, which a crash frees.
    """
    site = "".join(character if character.isalnum() else "-" for character in workspace.root.name)
    deployments = []
    for job in jobs:
        name = f"{job.name}-{site}"
        parameters = {"workspace": str(workspace.root), **job.parameters}
        deployments.append(
            job.flow.to_deployment(
                name=name,
                description=job.description,
                schedules=[PrefectCron(cron.expression, timezone=cron.timezone) for cron in job.crons],
                parameters={**parameters, **job.form_defaults},
                entrypoint_type=EntrypointType.MODULE_PATH,
            )
        )
        if job.alias_suffix is not None:
            deployments.append(
                job.flow.to_deployment(
                    name=site + job.alias_suffix,
                    description=f"An alias of {name}, for programs that call it by this name. It has no schedule.",
                    schedules=[],
                    tags=["alias"],
                    parameters=parameters,
                    entrypoint_type=EntrypointType.MODULE_PATH,
                )
            )
    return deployments


def _configured_crons(setting: str, expression: str | None) -> list[Cron]:
    if not expression:
        return []
    try:
        PrefectCron(expression)
    except ValueError:
        raise InputError(
            f'flexbid.toml, [operations] {setting}: "{expression}" is not a cron schedule. '
            'Give one such as "0 10 * * *" for 10:00 every day.'
        ) from None
    return [Cron(expression, AUCTION_TIMEZONE)]
