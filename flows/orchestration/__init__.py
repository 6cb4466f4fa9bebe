"""The entry points that Prefect's deployments name."""

import flows.runtime.prefect  # noqa: F401  Its defaults must be set before Prefect is imported.
