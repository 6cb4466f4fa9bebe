"""The command that checks a workspace before it goes live."""

import argparse

from flows.cli.arguments import Commands, add_now


def register(commands: Commands) -> None:
    summary = "before going live: check settings, portfolio, history, clock, disk and services; exit 1 on a problem"
    parser = commands.add("doctor", doctor, summary)
    add_now(parser)
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")


def doctor(arguments: argparse.Namespace) -> int:
    import json

    from flows.live.doctor import examine

    findings = []
    for finding in examine(arguments.workspace, arguments.now):
        findings.append(finding)
        if not arguments.json:
            print(finding, flush=True)
    if arguments.json:
        print(json.dumps([vars(finding) for finding in findings], indent=2))
    return int(any(finding.level == "problem" for finding in findings))
