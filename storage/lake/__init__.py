"""The lake: the folder of Parquet files that flexbid writes. `commit` explains how changes are made safely."""

from storage.lake.results import Lake

__all__ = ["Lake"]
