"""A bid with an exclusive group of blocks, each a schedule for one kind of day. docs/blocks.md explains the method."""

from optimization.strategies.blocks.orders import BlockBid, block_bid

__all__ = ["BlockBid", "block_bid"]
