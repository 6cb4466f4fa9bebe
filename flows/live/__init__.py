"""A live day: bid, plan, dispatch, settle."""
