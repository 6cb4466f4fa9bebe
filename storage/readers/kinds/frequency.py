"""The grid's frequency: a reading every few seconds."""

import pandas as pd

from storage.readers.kinds.common import build_table, has_any_value, row_contents
from storage.readers.numbers import read_in_heading_unit
from storage.readers.sheet import Sheet
from storage.readers.times.columns import find_time_columns
from storage.readers.times.intervals import TimeDefaults, read_instants


def read_frequency(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    values = {"frequency_hz": read_in_heading_unit(sheet, sheet.required_heading("frequency_hz"))}
    times = read_instants(sheet, find_time_columns(sheet), row_contents(values))
    return build_table(sheet, {"start": times.pop("time"), **times}, values, has_any_value(values.values()))
