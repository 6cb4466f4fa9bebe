"""Fetches from the configured services what the lake lacks."""

from storage.connectors.feeds import token_variables
from storage.connectors.fetching import Fetched, fetch_missing

__all__ = ["Fetched", "fetch_missing", "token_variables"]
