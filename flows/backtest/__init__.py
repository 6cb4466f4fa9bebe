"""Past days: backfill, tune, and the demo. A backfill takes the steps of a live day, with another clock."""
