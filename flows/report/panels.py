"""What a day's chart shows. The page's script and the artifacts' picture both draw these panels."""

from dataclasses import dataclass

from flows.report.table import words
from storage.calendar import INTRADAY_AUCTIONS
from storage.portfolio import Portfolio

INK, MUTED, RULE = "#1c2733", "#5d6b79", "#e3e8ed"
# Okabe and Ito's colours, which stay apart for the colour-blind.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5c00", "#6a3d9a", "#b2182b", "#4d9221")
BLUE, ORANGE, GREEN, PINK, RED = PALETTE[:5]


@dataclass(frozen=True)
class Line:
    key: str
    """A column of the day's series. A line whose column is empty is left out."""
    label: str
    colour: str
    lower: str = ""
    """With this column, it is a band."""
    dashed: bool = False
    level: bool = False
    """Its values belong to the steps' ends."""


Panels = dict[str, list[Line]]


def day_panels(portfolio: Portfolio, position: str = "Day-ahead position") -> Panels:
    """By title. `position` is the label of that line."""
    colours = (GREEN, RED, BLUE, PINK, *PALETTE[5:])
    energies, levels = [], []
    for number, kind in enumerate(portfolio.tables):
        name, label, colour = kind.name, words(kind.name, capital=True), colours[number % len(colours)]
        energies.append(Line(f"{name}_energy_planned", f"{label} plan", colour, dashed=True))
        energies.append(Line(f"{name}_energy", label, colour))
        levels.append(Line(f"{name}_level", label, colour, level=True))
        levels.append(Line(f"{name}_level_planned", f"{label} plan", colour, dashed=True, level=True))
    later = zip(INTRADAY_AUCTIONS, (GREEN, PINK, BLUE), strict=True)
    return {
        "Load less PV, kWh a step": _forecast("net_load"),
        "Day-ahead price, EUR/MWh": _forecast("price"),
        "Taken from the grid, kWh a step": [
            Line("blocks_high", "Range of the blocks", ORANGE, lower="blocks_low"),
            Line("position", position, ORANGE),
            *(Line(f"position_{auction}", f"After {auction.upper()}", colour) for auction, colour in later),
            Line("metered", "Metered", INK),
        ],
        "Taken by the devices, kWh a step": energies,
        "Stored energy, kWh": levels,
    }


def _forecast(name: str) -> list[Line]:
    band = Line(f"{name}_high", "Forecast, 10 to 90 %", BLUE, lower=f"{name}_low")
    return [band, Line(f"{name}_median", "Median", BLUE), Line(name, "Actual", INK)]
