"""Runs a flow's tasks, with or without Prefect, on threads, worker processes or Dask, and within time limits."""
