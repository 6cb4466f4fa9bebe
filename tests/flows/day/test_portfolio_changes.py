import pytest

from flows.day.portfolio_changes import shrinkage_warnings
from storage.workspace import open_workspace
from tests.flows.live.sites import DAY, EVE, NEXT, Site

HEADING = "device_id,home_id,capacity_kwh,charge_kw,leaves_on\n"


def batteries(numbers, leaves_on=""):
    return HEADING + "".join(f"b{number},h,1,0.5,{leaves_on}\n" for number in numbers)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """It has bid for DAY with 20 batteries."""
    site = Site.make(tmp_path_factory.mktemp("shrinking") / "site", "idle")
    (site.root / "portfolio/batteries.csv").write_text(batteries(range(20)))
    site.call("run", EVE, "09:00")
    return site


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (HEADING, "batteries.csv has lost 20 of 20 rows"),
        (None, "batteries.csv has lost 20 of 20 rows"),
        (batteries(range(18)), "batteries.csv has lost 2 of 20 rows"),
        (batteries(range(19)), None),
        (batteries(range(10, 30)), None),
        (batteries(range(20), leaves_on=NEXT), None),
    ],
)
def test_a_sudden_drop_is_a_warning_but_a_replacement_or_a_dated_departure_is_not(site, text, expected):
    path = site.root / "portfolio/batteries.csv"
    path.unlink(missing_ok=True)
    if text is not None:
        path.write_text(text)
    warnings = shrinkage_warnings(open_workspace(site.root), "live", NEXT)
    assert [expected in warning.text for warning in warnings] == ([True] if expected else [])


def test_an_emptied_portfolio_file_is_noticed_by_the_daily_run_and_with_no_earlier_bid(site):
    (site.root / "portfolio/batteries.csv").write_text("")
    assert "batteries.csv is empty" in shrinkage_warnings(open_workspace(site.root), "backfill", DAY)[0].text
    assert "batteries.csv has lost 20 of 20 rows" in site.call("run", EVE, "09:30").out
