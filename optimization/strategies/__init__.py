"""Strategies decide a bid, a plan and a policy for delivery. One simulator delivers and settles for all of them."""
