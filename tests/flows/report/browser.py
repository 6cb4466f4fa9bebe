"""Operates the report's day view in a page of Chromium."""

import re


def drawn(page):
    page.wait_for_selector("#day-panels[aria-busy=false]", state="attached")


def choose(page, **choices):
    for name, value in choices.items():
        page.select_option(f"#{name}-choice", value)
    drawn(page)


def selection(page):
    drawn(page)
    return [page.input_value(f"#{name}-choice") for name in ("day", "strategy", "home", "device")]


def readout(page, title, step, steps=24):
    """Point at a step of the panel with this title, and return the values that its legend shows, by label."""
    figure = page.locator("#day-panels figure", has_text=title).first
    svg = figure.locator("svg")
    svg.evaluate("svg => svg.scrollIntoView({block: 'center'})")
    left = 46
    svg.hover(position={"x": left + (svg.bounding_box()["width"] - left) * (step + 0.5) / steps, "y": 60})
    entries = (re.fullmatch(r"(.+) (−?[\d,.]+)", text) for text in figure.locator("span").all_inner_texts())
    return {entry[1]: float(entry[2].replace("−", "-").replace(",", "")) for entry in entries if entry}
