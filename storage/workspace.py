"""A folder with settings, a portfolio, an inbox and a lake."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from storage.errors import InputError
from storage.lake import Lake
from storage.lake.layout import check_format
from storage.lake.locking import WAIT_SECONDS, locked
from storage.portfolio import Portfolio
from storage.portfolio.columns import DeviceKind
from storage.portfolio.kinds import BUILT_IN_KINDS
from storage.portfolio.loading import load_portfolio
from storage.settings import Settings
from storage.settings.extensions import import_named
from storage.settings.loading import load_settings
from storage.settings.passed import with_passed


@dataclass(frozen=True, eq=False)
class Workspace:
    root: Path
    settings: Settings
    portfolio: Portfolio
    lake: Lake
    terms: str = ""
    """The name of the kept terms that the settings and the portfolio come from, if they are not today's."""

    def lock(self, scope: str = "workspace", wait_seconds: float = WAIT_SECONDS) -> AbstractContextManager[None]:
        """Keep other commands of the same scope out, waiting for one that is under way.

        Live runs and backfills write different files, so with the mode as the scope a backfill cannot hold up a bid.
        """
        return locked(self.root, scope, wait_seconds)


def open_workspace(path: Path | str) -> Workspace:
    """Read and check the settings and the portfolio. Nothing is written."""
    root = Path(path).absolute()
    if not (root / "flexbid.toml").is_file():
        raise InputError(
            f"{root} is not a workspace: it has no flexbid.toml. Name one with -w DIR, or make one with "
            "`flexbid init DIR`."
        )
    settings = with_passed(root, load_settings(root / "flexbid.toml"))
    check_format(root / "lake")
    return Workspace(root, settings, portfolio_in(root / "portfolio", settings), Lake(root / "lake"))


def portfolio_in(folder: Path, settings: Settings) -> Portfolio:
    own = tuple(import_named("extensions.devices", name, DeviceKind) for name in settings.extensions.devices)
    return load_portfolio(folder, BUILT_IN_KINDS + own, tuple(settings.charges))
