"""The entry points that Prefect's deployments name."""

from flows.runtime.prefect import DEFAULTS  # noqa: F401  They must be set before Prefect is imported.
