from datetime import date

import pandas as pd
import pytest

from flexbid import InputError, Workspace
from tests.flows.billing.books import APRIL_1, FIXED, MARCH_31, Books
from tests.flows.commands import flexbid, replace_in

# At 0.10 EUR/kWh, `a` costs the portfolio 0.40 and 0.10 of wear, against 1.00. Its bill is 4.20 − 0.50, against 3.00.
STEERED = {"a": [14, -10], "b": [2]}
OWN_RULE = {"a": [10], "b": [2]}
MAIN = ["bill_eur", "own_rule_bill_eur", "wear_eur", "payout_eur", "gain_eur"]


@pytest.fixture
def books(tmp_path):
    books = Books.make(tmp_path)
    books.settle(MARCH_31, STEERED, OWN_RULE, aging_eur=[0.1, 0])
    return books


def test_a_payout_makes_the_customer_whole_and_adds_half_the_saving(books):
    rows = books.statements()
    assert rows.loc["a", MAIN].tolist() == [3.70, 3.00, 0.10, 1.05, 0.25]
    assert rows.loc["a", ["saving_eur", "supplier_gain_eur", "margin_eur", "due_eur"]].tolist() == [
        0.5,
        0.25,
        2.25,
        2.65,
    ]
    assert rows.loc["b", MAIN].tolist() == [0.60, 0.60, 0, 0, 0]
    assert all(
        text in books.page(rows.loc["a"]) for text in ("€1.05", "€0.25", "€2.65", "not a tax invoice", "preview")
    )


def test_a_loss_is_paid_out_and_a_larger_gain_is_kept(tmp_path):
    books = Books.make(tmp_path)
    books.settle(MARCH_31, {"a": [5], "b": [0]}, {"a": [4], "b": [4, -4]})
    assert books.statements()[["payout_eur", "gain_eur", "supplier_gain_eur"]].to_numpy().tolist() == [
        [0.30, 0, -0.10],
        [0, 1.00, -1.00],
    ]


def test_a_home_with_no_contract_pays_the_day_ahead_price_and_vat_is_on_the_retail_rate(tmp_path):
    books = Books.make(tmp_path, FIXED + "[charges.taxed]\nvat = 0.2\n", retail=["", "fixed"], charges="taxed")
    books.settle(MARCH_31, {"a": [10, -4], "b": [10]}, fees_eur=0.2)
    rows = books.statements()
    assert rows.bill_eur.tolist() == [0.80, 3.60]
    assert rows.margin_eur.tolist() == [0, 2.00]


@pytest.mark.slow
def test_each_day_is_billed_on_the_contract_that_it_was_bid_with(tmp_path, caplog):
    night = '[[retail.night.periods]]\nhours = ["00:00-01:00"]\nimport_eur_per_kwh = 0.02\n'
    books = Books.make(tmp_path, f"{FIXED}[retail.night]\nimport_eur_per_kwh = 0.1\ndynamic = true\n{night}")
    books.settle(date(2025, 3, 30), {"a": [1, 1], "b": [0]})  # A day of 23 hours.
    books.homes(retail="night")
    books.settle(MARCH_31, {"a": [1, 1], "b": [0]})
    books.homes(retail="")
    assert books.statements().bill_eur["a"] == 0.92  # 2 × 0.30, and then 0.12 + 0.20.
    assert "contract in portfolio/homes.csv has changed" in caplog.text


@pytest.mark.slow
def test_a_strategy_that_only_bid_beside_the_driver_is_not_billed(books):
    books.settle(MARCH_31, {"a": [99], "b": [99]}, strategy="idle", shadow=True)
    assert books.statements().bill_eur.tolist() == [3.70, 0.60]


@pytest.mark.slow
def test_late_data_leaves_a_closed_month_as_it_was_and_is_billed_once_in_the_next(books):
    closed = books.statements(close=True)
    files = {path: path.read_bytes() for path in (books.root / "statements/2025-03").iterdir()}
    books.settle(MARCH_31, STEERED | {"b": [5]}, OWN_RULE | {"b": [5]}, aging_eur=[0.1, 0])
    books.homes(leaves_on=["2025-04-02", "2025-04-01"])
    books.settle(APRIL_1, {"a": [1]})
    pd.testing.assert_frame_equal(books.statements(), closed)
    assert all(path.read_bytes() == content for path, content in files.items())

    # b has left, and still gets a statement for 3 kWh more.
    april = books.statements("2025-04", close=True)
    assert april[["correction_eur", "due_eur", "days"]].to_numpy().tolist() == [[0, 0.30, 1], [0.90, 0.90, 0]]
    assert "Correction for March 2025" in books.page(april.loc["b"])

    books.homes(home_id=["a"])
    books.settle(date(2025, 5, 1), {"a": [1]})
    assert books.statements("2025-05").correction_eur.tolist() == [0]
    books.homes()
    books.settle(MARCH_31, STEERED | {"b": [4]}, OWN_RULE | {"b": [4]}, aging_eur=[0.1, 0])
    assert books.statements("2025-05").correction_eur.tolist() == [0, -0.30]


@pytest.mark.slow
def test_two_open_months_do_not_both_bill_a_correction(books):
    books.statements(close=True)
    books.settle(MARCH_31, STEERED, OWN_RULE, aging_eur=[0.3, 0])  # 0.20 more wear, and 0.10 less to share.
    books.rest(APRIL_1, APRIL_1)
    books.rest(date(2025, 5, 1), date(2025, 5, 1))
    assert [books.statements(month).correction_eur["a"] for month in ("2025-04", "2025-05")] == [-0.10, 0]


@pytest.mark.slow
def test_a_day_that_is_withdrawn_from_a_closed_month_is_not_refunded(books, caplog):
    books.statements(close=True)
    books.rest(APRIL_1, APRIL_1)
    next((books.root / "lake/evaluations/live").rglob("2025-03-31.parquet")).unlink()
    assert not books.statements("2025-04").correction_eur.any()
    assert "2025-03 is closed, and was not corrected" in caplog.text


@pytest.mark.slow
def test_missing_and_estimated_days_are_stated_and_a_month_with_a_gap_is_not_closed(tmp_path):
    books = Books.make(tmp_path)
    books.settle(date(2025, 3, 29), STEERED, estimated=True)
    refusal = flexbid("-w", tmp_path, "statements", "2025-03", "--close", status=2).err
    assert "2 days (2025-03-30 to 2025-03-31)" in refusal
    assert not (tmp_path / "statements").exists()
    warnings = flexbid("-w", tmp_path, "statements", "2025-03").err
    assert "left out: 2 days" in warnings and "estimated on 1 day (2025-03-29)" in warnings
    page = (tmp_path / "statements/2025-03/a.html").read_text(encoding="utf-8")
    assert "Not included: 2 days" in page and "are estimates" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["March"], "Write it as 2026-03"),
        (["2025-13"], "Write it as 2026-03"),
        (["2025-02"], "no settled live day in 2025-02"),
        (["2025-03", "--mode", "backfill"], "--strategy self-consumption,stochastic"),
        (["2025-03", "--strategy", "idle"], "Leave out --strategy"),
    ],
)
def test_a_wrong_call_gets_its_remedy_and_writes_nothing(books, arguments, message):
    assert message in flexbid("-w", books.root, "statements", *arguments, status=2).err
    assert not (books.root / "statements").exists()


def test_a_month_is_not_closed_if_its_files_have_no_folder_to_go_to(books):
    with pytest.raises(InputError, match="is a file"):
        books.statements(out=books.root / "flexbid.toml" / "pages", close=True)
    assert not (books.root / "lake/statements").exists()


def test_a_day_with_no_result_under_the_own_rule_is_refused(books):
    books.settle(MARCH_31, STEERED, own_rule_eur=float("nan"))
    with pytest.raises(InputError, match="resettle 2025-03-31 2025-03-31 --apply"):
        books.statements()


def test_any_id_stays_text_and_a_page_shows_no_other_home(tmp_path):
    ids = ["../up", "<b>Ann</b>", "=1+1", "Flat", "flat", "con"]
    books = Books.make(tmp_path, home_id=ids)
    books.settle(MARCH_31, {home: [101 + 7 * number] for number, home in enumerate(ids)})
    rows = books.statements()
    folder = tmp_path / "statements/2025-03"
    assert len({path.name.lower() for path in folder.glob("*.html")}) == len(ids)
    assert "\n'=1+1," in (folder / "statements.csv").read_text()
    page = books.page(rows.loc["<b>Ann</b>"])
    assert "&lt;b&gt;Ann" in page and "<b>Ann" not in page
    others = rows.drop("<b>Ann</b>")
    assert not any(text in page for text in ["../up", "=1+1", "Flat", *others.bill_eur.map("{:.2f}".format)])


@pytest.mark.slow
def test_a_folder_that_is_used_again_keeps_no_page_of_an_earlier_month(books):
    out = books.root / "out"
    books.statements(out=out)
    (out / "letter.html").write_text("the user's own")
    books.homes(home_id=["a"])
    books.settle(APRIL_1, {"a": [1]})
    books.statements("2025-04", out=out)
    assert sorted(path.name for path in out.iterdir()) == ["a.html", "letter.html", "statements.csv"]


# Communities

COMMUNITY = FIXED + '[communities.c]\nprice_eur_per_kwh = 0.12\ncost_key = "equal"\n'


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "parts_eur"), [("equal", [-0.29, -0.29]), ("share", [-0.52, -0.06]), ("consumption", [-0.14, -0.44])]
)
def test_a_shared_roofs_earnings_go_to_the_members_by_the_key(tmp_path, key, parts_eur):
    """The roof gives 4 kWh at 0.12, and feeds in 2 at 0.05."""
    homes = {"home_id": ["a", "b", "roof"], "has_load": [True, True, False], "community_share": [0.9, 0.1, 0]}
    books = Books.make(tmp_path, COMMUNITY, community="c", **homes)
    replace_in(tmp_path / "flexbid.toml", "equal", key)
    books.settle(MARCH_31, {"a": [1], "b": [3], "roof": [-6]})
    rows = books.statements()
    assert rows.shared_sites_eur.tolist() == [*parts_eur, 0.58]
    assert rows.bill_eur.tolist() == [0.12, 0.36, -0.58]
    assert rows.no_community_bill_eur.tolist() == [0.30, 0.90, 0]
    assert rows.community_saving_eur["a"] == pytest.approx(0.18 - parts_eur[0])
    assert rows.loc["roof", ["due_eur", "given_kwh", "export_kwh"]].tolist() == [0, 4, 2]


@pytest.mark.slow
def test_members_are_compared_with_the_operators_quarter_hours_where_it_has_stated_them(tmp_path, caplog):
    books = Books.make(tmp_path, COMMUNITY, community="c", home_id=["a", "b", "p"])
    books.settle(MARCH_31, {"a": [1, 1], "b": [3, 0], "p": [-2, -1]})
    starts = pd.date_range("2025-03-31", periods=4, freq="15min", tz="Europe/Amsterdam")
    for home, stated in {"a": {"received_kwh": 0.2}, "p": {"given_kwh": 0.5}}.items():
        Workspace(tmp_path).ingest("allocations", pd.DataFrame({"start": starts, "home_id": home, **stated}))
    rows = books.statements()
    assert rows.loc["a", ["received_kwh", "operator_received_kwh", "received_difference_kwh"]].tolist() == [
        1.5,
        0.8,
        -0.3,
    ]
    assert rows.loc["p", ["operator_given_kwh", "given_difference_kwh"]].tolist() == [2, 0]
    assert rows.loc["b"].filter(like="operator").isna().all()
    assert 'differs for 1 of 2 members: "a"' in caplog.text
    assert "0.3\N{NO-BREAK SPACE}kWh less" in books.page(rows.loc["a"])
