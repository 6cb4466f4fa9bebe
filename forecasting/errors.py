"""The exception of the forecasting package. It has no imports, so that callers can catch it cheaply."""


class ForecastError(Exception):
    """No forecast can be made from what is known. The message gives the cause and the remedy."""
