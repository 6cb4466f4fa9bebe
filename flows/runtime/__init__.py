"""Takes the tasks of a flow, with or without Prefect, on workers and within time limits."""
