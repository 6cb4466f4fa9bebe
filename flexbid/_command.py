"""The entry point of the `flexbid` command. It lies here so that the check for hidden packages runs first."""

from flows.cli import main as main
