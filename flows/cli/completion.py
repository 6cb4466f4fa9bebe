"""Completion in a shell. The shell asks `flexbid` itself, so what it offers is never out of date."""

import argparse
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from flows.cli.arguments import Commands

SHELLS = ("bash", "zsh", "fish", "powershell")


def register(commands: Commands) -> None:
    parser = commands.add("completion", completion, "print the script that makes a shell complete flexbid's commands")
    parser.add_argument("shell", choices=SHELLS, help='for bash or zsh: eval "$(flexbid completion bash)"')


def completion(arguments: argparse.Namespace) -> None:
    from argcomplete.shell_integration import shellcode

    print(shellcode(["flexbid"], shell=arguments.shell))


def answer_shell(parser: argparse.ArgumentParser) -> None:
    """If a shell is asking, answers and exits."""
    if "_ARGCOMPLETE" in os.environ:
        from argcomplete import autocomplete

        autocomplete(parser, always_complete_options=False, default_completer=_values)  # type: ignore[arg-type]


def _values(prefix: str, action: argparse.Action, parsed_args: argparse.Namespace, **others: Any) -> list[str]:
    from argcomplete.completers import FilesCompleter

    if action.dest == "strategy":
        listed = prefix[: prefix.rfind(",") + 1]
        return [listed + name for name in _strategies(parsed_args.workspace)]
    if action.dest == "table":
        from flows.report.export import EXPORTS, RESULT_COLUMNS

        return [*RESULT_COLUMNS, *EXPORTS, "desk"]
    return FilesCompleter()(prefix) if action.type is Path else []


def _strategies(workspace: Path) -> list[str]:
    import tomllib

    from optimization.strategies.registry import BUILT_IN

    with suppress(OSError, ValueError):
        return [*BUILT_IN, *tomllib.loads((workspace / "flexbid.toml").read_text("utf-8-sig")).get("strategies", ())]
    return list(BUILT_IN)
