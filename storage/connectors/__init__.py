"""Fetches the inputs that the lake lacks from the configured web services."""

from storage.connectors.feeds import token_variables
from storage.connectors.fetching import Fetched, fetch_missing

__all__ = ["Fetched", "fetch_missing", "token_variables"]
