"""Synthetic workspaces for the demo, tests and benchmarks. They look realistic, but say nothing about real savings.

The coefficients in this package are invented to give plausible shapes. The order of the random draws is part of the
result: the same seed must give the same data in every release.
"""

from flows.examples.synthetic.workspace import write_workspace

__all__ = ["write_workspace"]
