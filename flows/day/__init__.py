"""A trading day, and what live runs and backtests share about it: its state, ledger and settlement."""
