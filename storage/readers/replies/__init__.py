"""Parsers for the replies of data services, whether a connector fetched them or a user saved them as files."""
