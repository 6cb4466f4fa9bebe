"""Single homes: their part in the portfolio, and their own past days as paths of the coming one."""
