"""What live and past days share: inputs, forecasts, terms, levels, settlement and the ledger that keeps them."""
