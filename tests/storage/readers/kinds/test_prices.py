"""Day-ahead and imbalance prices: the right zone, auction, column and unit."""

import pandas as pd
import pytest

from storage.errors import InputError
from tests.storage.readers.builders import clocks, lines, minutes, twice


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("price_eur_per_mwh", "85"),
        ("Preis (ct/kWh)", "8,5"),
        ("GER Price (EUR);NL Price (EUR)", "85;1"),
        ("Prijs €/kWh", "0,085"),
        ("Frankreich [€/MWh];Deutschland/Luxemburg [€/MWh];Ø Anrainer DE/LU [€/MWh]", "1;85;2"),
        ("Deutschland/Luxemburg [€/MWh];DE/AT/LU [€/MWh];Polen [€/MWh]", "-;85;1"),
        ("Day-ahead (EUR/MWh);Intraday (EUR/MWh);Volume (MWh)", "85;1;2"),
        ("Price (DKK/MWh);Price (EUR/MWh)", "600;85"),
    ],
)
def test_the_markets_day_ahead_price_is_found_and_converted(read, headings, row):
    assert list(read(twice(headings, row), "prices", zone="DE-LU").table.price_eur_per_mwh) == [85, 85]


@pytest.mark.parametrize(
    ("headings", "row", "cause"),
    [
        ("price", "85", "--unit"),
        ("Price (GBP/MWh)", "85", "not in euros"),
        ("Price;Currency", "85;SEK", "not in euros"),
        ("Area;Price (EUR/MWh)", "BZN|FR;85", "but the market is DE-LU.*--zone"),
        ("Price (EUR/MWh);BZN|FR", "85;", "but the market is DE-LU.*--zone"),
        ("Sequence;Price (EUR/MWh)", "Sequence 2;85", "coupled auction"),
        ("A (EUR/MWh);B (EUR/MWh)", "85;86", "--column price_eur_per_mwh="),
    ],
)
def test_prices_that_may_not_be_the_markets_are_refused(read, headings, row, cause):
    with pytest.raises(InputError, match=cause):
        read(twice(headings, row), "prices", zone="DE-LU")


def test_only_the_markets_rows_of_the_first_sequence_are_taken(read):
    rows = ["BZN|AT,Sequence 1,1", "BZN|DE-LU,Sequence 2,2", "BZN|DE-LU,Sequence 1,3"]
    text = lines("MTU (UTC),Area,Sequence,Price (EUR/MWh)", (f"14/01/2024 10:00 - 14/01/2024 11:00,{r}" for r in rows))
    assert list(read(text, "prices", zone="DE-LU").table.price_eur_per_mwh) == [3]


def test_prices_go_from_hours_to_quarters_at_midnight(read):
    starts = [
        *pd.date_range("2025-09-30", periods=24, freq="h"),
        *pd.date_range("2025-10-01", periods=96, freq="15min"),
    ]
    table = read(lines("start,price_eur_per_mwh", (f"{start},50" for start in starts)), "prices").table
    assert minutes(table) == [60] * 24 + [15] * 96


def test_the_empty_hour_of_spring_and_unpublished_prices_give_no_rows(read):
    rows = [f"31.03.2024 0{h}:00 - 31.03.2024 0{h + 1}:00,{price}" for h, price in enumerate([1, 2, "", 3, "n/e"])]
    table = read(lines("MTU (CET/CEST),Price [EUR/MWh]", rows), "prices").table
    assert (clocks(table.start), minutes(table)) == (["23:00", "00:00", "01:00"], [60] * 3)


@pytest.mark.parametrize(
    ("headings", "row", "short", "long"),
    [
        ("Price Surplus (EUR/MWh);Price Shortage (EUR/MWh)", "1;9", 9, 1),
        ("+ Imbalance Price [EUR/MWh];- Imbalance Price [EUR/MWh]", "1;9", 9, 1),
        ("System imbalance (MW);Imbalance price (€/MWh)", "300;5", 5, 5),
    ],
)
def test_imbalance_has_two_prices_or_one_for_both(read, headings, row, short, long):
    first = read(twice(headings, row), "imbalance").table.iloc[0]
    assert (first.short_price_eur_per_mwh, first.long_price_eur_per_mwh) == (short, long)


def test_a_short_price_alone_does_not_stand_in_for_the_long_one(read):
    with pytest.raises(InputError, match="no column holds long_price_eur_per_mwh"):
        read(twice("short_price_eur_per_mwh", 5), "imbalance")
