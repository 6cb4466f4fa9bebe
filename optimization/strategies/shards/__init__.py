"""Solves and delivers a large portfolio's day in shards, so that memory does not grow with the number of homes.

A shard is a subset of the homes. Shards share only totals and prices. See docs/scale.md.

- `partition`: how many shards a day needs, and each shard's situation.
- `forecasts`: the forecast of one shard's homes.
- `solving`: the shards' solves, and the proven gap of the whole.
- `plans`: merging the shards' plans, and splitting a plan again for delivery.
"""
