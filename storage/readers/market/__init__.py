"""The formats in which grid operators and markets exchange data, each turned into a plain table."""
