"""Shell completion. The shell asks `flexbid` itself, so that the suggestions are never out of date."""

import argparse
import os
from pathlib import Path
from typing import Any

from flows.cli.arguments import CommandRegistry

SHELLS = ("bash", "zsh", "fish", "powershell")


def register(commands: CommandRegistry) -> None:
    parser = commands.add("completion", completion, "print the script that makes a shell complete flexbid's commands")
    parser.add_argument("shell", choices=SHELLS, help='for bash or zsh: eval "$(flexbid completion bash)"')


def completion(arguments: argparse.Namespace) -> None:
    from argcomplete.shell_integration import shellcode

    print(shellcode(["flexbid"], shell=arguments.shell))


def complete_if_requested(parser: argparse.ArgumentParser) -> None:
    """If a shell started this process to complete a command line, print the suggestions and exit."""
    if "_ARGCOMPLETE" in os.environ:
        from argcomplete import autocomplete

        autocomplete(parser, always_complete_options=False, default_completer=_suggest)  # type: ignore[arg-type]


def _suggest(prefix: str, action: argparse.Action, parsed_args: argparse.Namespace, **_: Any) -> list[str]:
    """Suggest values for an argument that has no fixed choices. argcomplete passes the parameters by name."""
    from argcomplete.completers import FilesCompleter

    if action.dest == "strategy":
        from optimization.strategies.registry import BUILT_IN

        already_listed = prefix[: prefix.rfind(",") + 1]
        names = [*BUILT_IN, *_names_in_settings(parsed_args.workspace, "strategies")]
        return [already_listed + name for name in names]
    if action.dest == "auction":
        names = ["ida1", "ida2", "ida3", *_names_in_settings(parsed_args.workspace, "auctions")]
        is_for_export = bool(action.option_strings)  # `export` has --auction, and `trade` a positional argument.
        return ["day-ahead", *names] if is_for_export else names
    if action.dest == "table":
        from flows.report.export import RESULT_COLUMNS
        from storage.export import EXPORTS

        return [*RESULT_COLUMNS, *EXPORTS, "desk"]
    return FilesCompleter()(prefix) if action.type is Path else []


def _names_in_settings(root: Path, table: str) -> list[str]:
    """Return the NAME of each `[table.NAME]` in flexbid.toml, without the delay of validating the settings."""
    import tomllib

    try:
        return list(tomllib.loads((root / "flexbid.toml").read_text("utf-8-sig")).get(table, ()))
    except (OSError, ValueError):
        return []
