"""The commands that look after the lake: verify and erase."""

import argparse

from flows.cli.arguments import EXIT_FAILURE, EXIT_OK, CommandRegistry, add_now


def register(commands: CommandRegistry) -> None:
    summary = "check every file of the lake, set damaged ones aside and rebuild them; exit 1 if something is lost"
    parser = commands.add("verify", verify, summary)
    add_now(parser)
    parser.add_argument(
        "--accept-loss", action="store_true", help="go on without the input rows that cannot be rebuilt"
    )

    parser = commands.add("erase", erase, "remove a household's readings and ids from the lake, and keep the totals")
    parser.add_argument("home", metavar="HOME", help="its home_id")
    parser.add_argument("--apply", action="store_true", help="erase it; without this, only say what would go")


def verify(arguments: argparse.Namespace) -> int:
    from flows.live.upkeep.verify import verify

    verification = verify(arguments.workspace, arguments.now, accept_loss=arguments.accept_loss)
    print(*verification.lines, sep="\n")
    return EXIT_OK if verification.is_whole else EXIT_FAILURE


def erase(arguments: argparse.Namespace) -> None:
    from flows.live.upkeep.erase import erase

    print(*erase(arguments.workspace, arguments.home, apply=arguments.apply).lines, sep="\n")
