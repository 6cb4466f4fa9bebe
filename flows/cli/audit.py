"""The command that checks a backfill independently: audit."""

import argparse

from flows.cli.arguments import EXIT_FAILURE, EXIT_OK, CommandRegistry, add_strategy


def register(commands: CommandRegistry) -> None:
    summary = "recompute a backfill's physics and money from the inputs; exit 1 if a result differs or none was checked"
    parser = commands.add("audit", audit, summary)
    add_strategy(parser, default="all that have a backfill")


def audit(arguments: argparse.Namespace) -> int:
    from flows.audit.backfill import audit, describe

    strategies = [name.strip() for name in (arguments.strategy or "").split(",") if name.strip()]
    results = audit(arguments.workspace, strategies)
    print(*describe(results), sep="\n")
    passed = all(findings.compared and not findings.failed for findings in results)
    return EXIT_OK if passed else EXIT_FAILURE
