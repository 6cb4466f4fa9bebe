"""Synthetic replies in the form of each service's."""

import io
import json
import zipfile

import pandas as pd

NO_DATA = "No matching data found"


def price_at(moment):
    return float(moment.day * 100 + moment.hour)


def acknowledgement(reason):
    return f"<Acknowledgement_MarketDocument><Reason><text>{reason}</text></Reason></Acknowledgement_MarketDocument>"


def series(start, end, points, minutes=60, extra="", currency="EUR"):
    """`points` are (position, price), or (position, price, category) for imbalance."""
    body = "".join(
        f"<Point><position>{position}</position>"
        + (
            f"<imbalance_Price.amount>{price}</imbalance_Price.amount>"
            f"<imbalance_Price.category>{category[0]}</imbalance_Price.category>"
            if category
            else f"<price.amount>{price}</price.amount>"
        )
        + "</Point>"
        for position, price, *category in points
    )
    return (
        f"<TimeSeries>{extra}<currency_Unit.name>{currency}</currency_Unit.name><curveType>A03</curveType><Period>"
        f"<timeInterval><start>{start:%Y-%m-%dT%H:%MZ}</start><end>{end:%Y-%m-%dT%H:%MZ}</end></timeInterval>"
        f"<resolution>PT{minutes}M</resolution>{body}</Period></TimeSeries>"
    )


def document(*all_series, kind="A44", status=""):
    root = "Publication_MarketDocument"
    status = status and f"<docStatus><value>{status}</value></docStatus>"
    return f'<{root} xmlns="urn:example"><type>{kind}</type>{status}{"".join(all_series)}</{root}>'


def entsoe(query, share=1.0):
    """A series a day and a hundred a page; imbalance comes zipped. `share` of each day has prices."""
    days = pd.date_range(query["periodStart"], query["periodEnd"], tz="UTC", inclusive="left")
    days = days[int(query.get("offset", 0)) :][:100]
    if days.empty:
        return acknowledgement(NO_DATA)
    hours = int(24 * share)
    if query["documentType"] == "A44":
        return document(
            *(
                series(
                    day,
                    day + pd.Timedelta(hours=hours),
                    [(n + 1, price_at(day + pd.Timedelta(hours=n))) for n in range(hours)],
                )
                for day in days
            )
        )
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for day in days:
            both = series(day, day + pd.Timedelta(hours=hours), [(1, 10, "A04"), (1, 90, "A05")], minutes=15)
            archive.writestr(f"{day:%F}.xml", document(both, kind="A85"))
    return buffer.getvalue()


def energy_charts(query, share=1.0):
    end = pd.Timestamp(query["end"]) + pd.Timedelta(days=share)
    hours = pd.date_range(query["start"], end, freq="h", tz="Europe/Berlin", inclusive="left").tz_convert("UTC")
    return json.dumps(
        {
            "license_info": "for private use only",
            "unix_seconds": [int(hour.timestamp()) for hour in hours],
            "price": [price_at(hour) for hour in hours],
            "unit": "EUR / MWh",
        }
    )


def open_meteo(query, today, share=1.0):
    """Radiation is the hour of its label plus 100 for each day of lead. Other variables are the hour."""
    first = pd.Timestamp(query.get("start_date", today))
    days = (
        int(query["forecast_days"]) if "forecast_days" in query else (pd.Timestamp(query["end_date"]) - first).days + 1
    )
    hours = pd.date_range(first, periods=24 * days, freq="h")
    hourly = {"time": list(hours.strftime("%Y-%m-%dT%H:%M"))}
    for name in query["hourly"].split(","):
        lead = int(name[-1]) if "radiation_previous" in name else 0
        hourly[name] = [hour + 100 * lead if hour < 24 * share else None for hour in hours.hour]
    return json.dumps({"utc_offset_seconds": 0, "hourly": hourly})
