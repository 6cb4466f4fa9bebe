"""Fits the report's charts into the narrow column that Prefect's UI gives an artifact.

That column is about 580 pixels wide on a desktop and 360 on a phone, and the UI scales an image to fit it.
"""

import math
import textwrap
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flows.report import charts
from flows.report.formatting import markdown_image

WIDTH_INCHES = 4.6
"""At this width, 10-point text is 11 pixels high on a phone."""
DPI = 170
"""High enough that the desktop's column does not enlarge the image."""
TITLE_CHARACTERS = 44
LEGEND_CHARACTERS = 50
"""How much fits in one row of a legend. A line's sample counts as `SAMPLE_CHARACTERS`."""
SAMPLE_CHARACTERS = 5
LEGEND_ROW_INCHES = 0.19


def period(description: str, draw: Callable[..., Figure], *arguments: Any) -> str:
    """Return a chart of a period as a Markdown image. These charts have a narrow layout of their own."""
    return markdown_image(charts.png(lambda: draw(*arguments, narrow=True), dpi=DPI), description)


def day(description: str, draw: Callable[..., Figure], *arguments: Any) -> str:
    """Return a chart of one day as a Markdown image, with its stack of panels made narrow."""
    return markdown_image(charts.png(lambda: narrowed(draw(*arguments)), dpi=DPI), description)


def narrowed(figure: Figure) -> Figure:
    """Make a figure narrow, with each legend between its panel and that panel's title."""
    legend_rows = 0
    for axes in figure.axes:
        axes.set_xlabel(textwrap.fill(axes.get_xlabel(), TITLE_CHARACTERS))
        title = textwrap.fill(axes.get_title("left"), TITLE_CHARACTERS)
        if axes.get_legend() is None:
            axes.set_title(title)
        else:
            legend_rows += _legend_above(axes, title)
    figure.set_size_inches(WIDTH_INCHES, 0.85 * figure.get_figheight() + LEGEND_ROW_INCHES * legend_rows)
    return figure


def _legend_above(axes: Axes, title: str) -> int:
    """Put the legend above the axes, with the title as its heading. Return its number of rows."""
    _, labels = axes.get_legend_handles_labels()
    entry_characters = max(map(len, labels), default=0) + SAMPLE_CHARACTERS
    columns = max(1, LEGEND_CHARACTERS // entry_characters)
    axes.set_title("")
    axes.legend(
        title=title,
        title_fontsize=11,
        alignment="left",
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        borderaxespad=0.2,
        borderpad=0,
        columnspacing=1,
        handlelength=1.6,
        labelspacing=0.25,
    )
    return math.ceil(len(labels) / columns)
