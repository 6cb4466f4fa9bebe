"""A day in shards: a bounded number of homes at a time, which share only totals and prices. See docs/scale.md."""
