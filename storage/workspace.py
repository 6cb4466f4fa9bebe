"""A workspace: a folder with flexbid.toml, a portfolio, an inbox and a lake."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from storage.device_kinds import BUILT_IN_KINDS, DeviceKind
from storage.erased import HOME, ErasedIds
from storage.errors import InputError, PortfolioError
from storage.lake import Lake
from storage.lake.commit import recover
from storage.lake.layout import check_format
from storage.lake.locking import WAIT_SECONDS, locked
from storage.plugins import NO_PLUGINS, Plugins, check_plugin, import_extension
from storage.portfolio import Portfolio
from storage.portfolio.loading import load_portfolio
from storage.settings import Settings
from storage.settings.loading import load_settings, with_variants
from storage.text import counted


@dataclass(frozen=True, eq=False)
class OpenedWorkspace:
    """A workspace's settings and portfolio as they were when it was opened, with its lake and the user's plugins."""

    root: Path
    settings: Settings
    portfolio: Portfolio
    lake: Lake
    terms: str = ""
    """The name of the config snapshot that the settings and the portfolio come from, if they are not today's."""
    plugins: Plugins = NO_PLUGINS
    erased: ErasedIds = field(default_factory=ErasedIds)
    erased_but_listed: tuple[str, ...] = ()
    """The erased homes that the portfolio's files still have. `portfolio` does not."""

    def lock(self, scope: str = "workspace", wait_seconds: float = WAIT_SECONDS) -> AbstractContextManager[None]:
        """Keep other commands of the same scope out, waiting for one that is under way.

        Live runs and backfills write different files, so with the mode as the scope a backfill cannot hold up a bid.
        """
        return locked(self.root, scope, wait_seconds)

    def gateway_factories(self) -> list[Callable[..., Any]]:
        """Return the factories of the user's own gateways: those that the settings name, and those passed in."""
        setting = "extensions.gateways"
        named = [import_extension(self.root, setting, each, Callable) for each in self.settings.extensions.gateways]
        passed = [check_plugin(setting, factory, Callable) for factory in self.plugins.gateways]
        return named + passed


def open_workspace(path: Path | str, plugins: Plugins = NO_PLUGINS) -> OpenedWorkspace:
    """Read and check the settings and the portfolio. Nothing is written but the rest of an interrupted commit."""
    root = Path(path).absolute()
    if not (root / "flexbid.toml").is_file():
        raise InputError(
            f"{root} is not a workspace: it has no flexbid.toml. Name one with -w DIR, or make one with "
            "`flexbid init DIR`."
        )
    settings = with_variants(load_settings(root / "flexbid.toml"), plugins.variants)
    if plugins:
        # No other process has the passed objects, so all work stays in this one.
        operations = settings.operations.model_copy(update={"workers": 1, "cluster": None})
        settings = settings.model_copy(update={"operations": operations})
    check_format(root / "lake")
    with suppress(OSError):  # A user who may only read the lake can still do so.
        recover(root / "lake")
    try:
        portfolio = read_portfolio(root / "portfolio", root, settings, plugins)
    except InputError as error:
        raise PortfolioError(str(error)) from None
    erased = ErasedIds.load(root / "lake")
    is_erased = erased.mask(HOME, portfolio.homes.home_id) if erased else None
    if is_erased is None or not is_erased.any():
        return OpenedWorkspace(root, settings, portfolio, Lake(root / "lake"), plugins=plugins, erased=erased)
    listed = portfolio.homes.home_id
    note = f"portfolio/ still lists {counted(is_erased.sum(), 'erased home')}, which flexbid leaves out."
    portfolio = replace(portfolio.only(listed[~is_erased]), assumptions=(*portfolio.assumptions, note))
    left_out = tuple(listed[is_erased])
    return OpenedWorkspace(root, settings, portfolio, Lake(root / "lake"), "", plugins, erased, left_out)


def read_portfolio(folder: Path, root: Path, settings: Settings, plugins: Plugins) -> Portfolio:
    """Read the portfolio in `folder`, with the built-in kinds of device and those of the workspace at `root`."""
    setting = "extensions.devices"
    named = [import_extension(root, setting, reference, DeviceKind) for reference in settings.extensions.devices]
    passed = [check_plugin(setting, kind, DeviceKind) for kind in plugins.devices]
    kinds = (*BUILT_IN_KINDS, *named, *passed)
    return load_portfolio(folder, kinds, tuple(settings.charges), tuple(settings.retail), settings.communities)
